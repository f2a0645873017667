"""A duct with terms in the fluid and on a wall. As a script, it stores their figures."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl

sys.path.insert(0, str(Path(__file__).parent))
from small_flows import duct, linearized
from twins_on_ranks import DEVICES, at_rest

import stillwake as sw
from stillwake.simulation.time_scales import stiff_step

SPONGE = {"type": "sponge", "box": ((1.2, 0), (3, 1)), "rate": 2.0}


class Cubic(sw.Term):
    def form(self, flow, v):
        u = flow.velocity
        return -ufl.inner(u, u) * ufl.inner(u, v) * flow.dx


class RoughLid(sw.Term):
    """Quadratic friction, whose coefficient is a Function."""

    def form(self, flow, v):
        roughness = dolfinx.fem.Function(dolfinx.fem.functionspace(flow.mesh, ("Lagrange", 1)))
        roughness.interpolate(lambda x: 1 + x[0] ** 2)
        return -roughness * flow.velocity[0] ** 2 * v[0] * flow.ds("Lid")


def damped(folder):
    return linearized(duct(folder, terms=[SPONGE, Cubic()], **DEVICES))


def figures(folder):
    """Numbers, and what the fingerprint takes from the forms."""
    sides = DEVICES["boundaries"] | {"Lid": {"type": "slip", "forces": True}}
    sensors = [*DEVICES["sensors"][:3], {"type": "drag", "boundary": "Floor"}]
    keys = DEVICES | {"boundaries": sides, "sensors": sensors}
    linear = linearized(duct(folder, terms=[SPONGE, Cubic(), RoughLid()], **keys))
    flow = at_rest(linear)
    for _ in range(5):
        flow.step([0.2, 1.0])
    step = stiff_step(linear, [flow.deviation])
    forms = [term.identity() for term in linear.domain.equations.terms[1:]]
    return [flow.energy, *flow.forces, *flow.y, *flow.steady_y, step], forms


if __name__ == "__main__":
    found = figures(folder := Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        (folder / "found.json").write_text(json.dumps(found))
