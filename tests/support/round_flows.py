"""Axisymmetric flows in any frame. As a script, it stores the figures of one of them."""

import json
import sys
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parent))
import dolfinx
import numpy as np
import scipy.linalg
from small_flows import OUTFLOW, WALL, linearized

import stillwake as sw
from stillwake.flow.heat.nusselt import nusselt_numbers
from stillwake.flow.resolution import base_flow_resolution
from stillwake.flow.stepper import Simulation
from stillwake.simulation.time_scales import cfl_step

AXIS, SLIP = {"type": "axis"}, {"type": "slip"}
PARABOLIC = {"type": "inflow", "profile": "parabolic"}
PERIODIC = {"Front": {"type": "periodic"}, "Back": {"type": "periodic"}}
_TAGS = {"Front": 1, "Back": 2, "Inner": 3, "Outer": 4}


class Frame(NamedTuple):
    """Takes (place along the axis, radius) to the mesh. `side` is −1 for the mirror image."""

    angle: float = 0.0
    side: int = 1
    origin: tuple[float, float] = (0.0, 0.0)
    length: float = 1.0
    speed: float = 1.0

    @property
    def axes(self):
        c, s = np.cos(self.angle), np.sin(self.angle)
        return np.array([[c, s], [-self.side * s, self.side * c]]).round(15)

    def at(self, points):
        return self.length * (np.asarray(points) @ self.axes + self.origin)

    def back(self, points):
        return (points / self.length - self.origin) @ self.axes.T


USUAL = Frame()
HOSTILE = [
    Frame(np.pi / 2, -1),
    Frame(np.pi, 1, (7.0, -3.0), 1e-3, 50.0),
    Frame(2.0, -1, (-20.0, 5.0), 300.0, 0.01),
]


def cylinder(sides=None, span=2.0, radii=(0.0, 1.0), cells=(4, 4), frame=USUAL, bend=None, **keys):
    """A section from DOLFINx; by default with a pipe's flow. `bend` maps the rectangle's points."""
    corners = np.array([[0.0, radii[0]], [span, radii[1]]])
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, cells)
    mesh.topology.create_connectivity(1, 2)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    middles = dolfinx.mesh.compute_midpoints(mesh, 1, facets)
    on = [np.isclose(middles[:, k], end) for k in range(2) for end in corners[:, k]]
    tags = dolfinx.mesh.meshtags(mesh, 1, facets, np.select(on, [1, 2, 3, 4]).astype(np.int32))
    points = mesh.geometry.x[:, :2]
    points[:] = frame.at(bend(points) if bend else points)
    usual = {
        "Front": PARABOLIC,
        "Back": OUTFLOW,
        "Inner": WALL if radii[0] else AXIS,
        "Outer": WALL,
    }
    flow = {"axisymmetric": True, "length": frame.length, "speed": frame.speed}
    keys = {"reynolds": 20} | keys | {"flow": flow | keys.get("flow", {})}
    case = {"boundaries": usual | (sides or {})} | keys
    return sw.load_case(case, mesh=sw.from_dolfinx(mesh, tags, names=_TAGS))


def heated(radius, rayleigh, wall=WALL, frame=USUAL, cells=(6, 6), **keys):
    """A layer of depth 1 that is heated from below, within an insulated wall."""
    sides = {"Front": WALL | {"temperature": 0.5}, "Back": WALL | {"temperature": -0.5}}
    heat = {"prandtl": 1.0, "rayleigh": rayleigh, "gravity": tuple(-frame.axes[0])}
    keys |= {"temperature": heat, "reynolds": None}
    return cylinder(sides | {"Outer": wall}, 1.0, (0.0, radius), cells, frame, **keys)


def pipe_eigenvalue(reynolds, m, points=41):
    """The least stable of Poiseuille's flow at the axial wavenumber 1, by Chebyshev collocation.

    The points span the diameter, and each field's parity in r folds them onto the radius.
    """
    x = np.cos(np.pi * np.arange(points + 1) / points)
    c = np.r_[2, np.ones(points - 1), 2] * (-1) ** np.arange(points + 1)
    D = np.outer(c, 1 / c) / (x[:, None] - x + np.eye(points + 1))
    D -= np.diag(D.sum(axis=1))
    n = (points + 1) // 2
    r, eye, zero = x[:n], np.eye(n), np.zeros((n, n))
    R = np.diag(1 / r)

    def folded(matrix, order):
        return matrix[:n, :n] + (-1) ** order * matrix[:n, : n - 1 : -1]

    def transport(order, extra):
        laplacian = folded(D @ D, order) + R @ folded(D, order) - (m**2 + extra) * R**2 - eye
        return laplacian / reynolds - 1j * np.diag(1 - r**2)

    across, mixing = transport(m + 1, 1), 2j * m * R**2 / reynolds
    A = np.block([
        [transport(m, 0), np.diag(2 * r), zero, -1j * eye],
        [zero, across, -mixing, -folded(D, m)],
        [zero, mixing, across, -1j * m * R],
        [1j * eye, folded(D, m + 1) + R, 1j * m * R, zero],
    ])  # fmt: skip
    M = np.diag(np.repeat([1.0, 1.0, 1.0, 0.0], n))
    at_wall = n * np.arange(3)
    A[at_wall], M[at_wall] = np.eye(4 * n)[at_wall], 0.0
    values = scipy.linalg.eigvals(A, M)
    values = values[np.abs(values) < 2]
    return values[values.real.argmax()].conjugate()


def nozzle(frame=USUAL):
    """A warm, buoyant flow through a contraction, with a porous plug and a ring of force."""

    def narrowed(points):
        return points * np.c_[np.ones(len(points)), 1 - 0.15 * points[:, 0]]

    def at(*point):
        return tuple(frame.at(point))

    size, along = frame.length, tuple(frame.axes[0])
    plug = {"type": "porous", "permeability": 0.1 * size**2, "forchheimer": 0.5}
    return cylinder(
        {"Outer": WALL | {"temperature": 1.0, "forces": True}},
        frame=frame,
        bend=narrowed,
        temperature={"prandtl": 0.7, "richardson": 0.5, "gravity": along},
        terms=[plug | {"at": at(1.0, 0.0), "radius": 0.47 * size}],
        actuators=[
            {"type": "body-force", "at": at(0.7, 0.4), "radius": 0.3 * size, "direction": along}
        ],
        sensors=[{"type": "temperature", "at": at(1.3, 0.3)}],
    )


def figures(frame=USUAL):
    """Of the nozzle. None of them has a unit."""
    size, speed = frame.length, frame.speed
    with closing(linearized(nozzle(frame))) as linear:
        domain, base = linear.domain, linear.steady
        with closing(Simulation(linear, 0.05 * size / speed, np.zeros(domain.space.size))) as flow:
            for _ in range(10):
                flow.step([2 * speed**2 / size])
        return [
            *nusselt_numbers(domain, base.velocity + flow.deviation, base.viscosity).values(),
            base_flow_resolution(domain, base.velocity, size).error,
            cfl_step(linear) * speed / size,
            flow.energy / (speed**2 * size**3),
            flow.drag,
            *flow.y,
        ]


if __name__ == "__main__":
    found = figures(HOSTILE[-1])
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1], "figures.json").write_text(json.dumps(found))
