"""3D flows that are known exactly, and the devices in them."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
from any_size_in_threads import on_threads
from dense_reference import relative
from scipy.spatial.transform import Rotation
from small_flows import forces, linearized, meshed, node_points, said, steady_readings
from solid_flows import OUTFLOW, PARABOLIC, PIPE, SHELL, SLIP, WALL, brick, duct, solid

import stillwake as sw
from stillwake.core.runtime import processor
from stillwake.core.sparse import multiply
from stillwake.flow import convection
from stillwake.flow.convection import Convection


def velocity_of(linear):
    return linear.domain.space.by_node(linear.steady.velocity)


def twisted(points, viscosity=0.1):
    """Kovasznay's flow, in coordinates that are slanted to all three axes."""
    turn = Rotation.from_rotvec([0.3, -0.4, 0.5]).as_matrix()
    (x, y, _), k = (points @ turn).T, np.pi
    rate = 0.5 / viscosity - np.sqrt(0.25 / viscosity**2 + k**2)
    wave = np.exp(rate * x + 1j * k * y)
    return np.column_stack([1 - wave.real, rate / k * wave.imag, 0 * x]) @ turn.T


class Exact(sw.Boundary):
    def values(self, curve, speed):
        # The interpolant's tiny net flux is taken out, since the flow is enclosed.
        velocity = twisted(curve.points)
        return velocity - curve.flux(velocity) / curve.flux(curve.normals) * curve.normals


def test_a_manufactured_solution_converges_with_order_three(tmp_path):
    errors = []
    for cells in (3, 6):
        lattice = f"Transfinite Curve{{:}} = {cells + 1};\n"
        lattice += "Transfinite Surface{:}; Transfinite Volume{1};\n"
        everywhere = {"All": Exact(box=((-1, -1, -1), (2, 2, 2)))}
        linear = linearized(solid(tmp_path, brick(length=1) + lattice, everywhere))
        space = linear.domain.space
        shapes, weights = space._rule(7)
        points = np.einsum("qa,cax->qcx", shapes[0], space.cell_points)
        found = np.einsum("qa,xac->qcx", shapes[0], space.by_cell(linear.steady.velocity))
        misses = found - twisted(points.reshape(-1, 3)).reshape(points.shape)
        errors.append(np.sqrt(np.sum(weights[..., None] * misses**2)))
    assert errors[1] < 2e-3 and 2.8 < np.log2(errors[0] / errors[1]) < 3.6


def test_a_plane_channel_between_slip_walls_is_exact_and_so_are_its_sensors(tmp_path):
    at = (1.0, 0.25, 0.4)
    sensors = [{"type": f"velocity-{axis}", "at": at} for axis in "xyz"]
    sensors += [
        {"type": "pressure", "at": at},
        {"type": "wall-shear", "boundary": "Floors", "at": (1, 0, 0.5)},
        {"type": "wall-shear", "boundary": "Floors", "at": (1, 0, 0.5), "direction": (1, 5, 1)},
        {"type": "velocity-x", "box": ((-1, -1, -1), (3, 2, 2))},
    ]
    linear = linearized(duct(tmp_path, sensors=sensors))
    y = node_points(linear)[:, 1]
    np.testing.assert_allclose(
        velocity_of(linear), np.outer(4 * y * (1 - y), [1, 0, 0]), atol=1e-10
    )
    right = [0.75, 0, 0, 0.8, 0.4, 0.4 / np.sqrt(2), 2 / 3]
    np.testing.assert_allclose(steady_readings(linear), right, atol=1e-10)
    vorticity = linear.domain.space.vorticity(linear.steady.velocity)
    np.testing.assert_allclose(vorticity, np.outer(8 * y - 4, [0, 0, 1]), atol=1e-9)


def test_a_stream_slips_along_slanted_sides_and_their_ridges(tmp_path):
    linear = linearized(duct(tmp_path, SLIP, SLIP, {"type": "inflow"}, brick(turn=0.7)))
    axis = Rotation.from_rotvec(0.7 * np.array([1, 2, 3]) / np.sqrt(14)).apply([1, 0, 0])
    np.testing.assert_allclose(velocity_of(linear) - axis, 0, atol=1e-10)


def test_a_square_inlet_gets_the_benchmark_s_product_of_parabolas(tmp_path):
    domain = meshed(duct(tmp_path, ends=WALL)).domain
    _, y, z = domain.curves["Inlet"].points.T
    right = np.outer(16 * y * (1 - y) * z * (1 - z), [1, 0, 0])
    np.testing.assert_allclose(domain.dirichlet.asked["Inlet"], right, atol=1e-12)


@pytest.mark.parametrize("wall", [WALL, SLIP])
def test_a_round_pipe_has_its_paraboloid_or_its_plug(tmp_path, wall):
    inlet = PARABOLIC if wall is WALL else {"type": "inflow"}
    linear = linearized(solid(tmp_path, PIPE, {"Inlet": inlet, "Outlet": OUTFLOW, "Pipe": wall}))
    squares = np.sum(node_points(linear)[:, 1:] ** 2, axis=1)
    right = np.outer(1 - 4 * squares * (wall is WALL), [1, 0, 0])
    np.testing.assert_allclose(velocity_of(linear), right, atol=0.02)


def test_a_turning_sphere_drives_stokes_s_flow_in_a_shell(tmp_path):
    axis = np.array([1.0, 2.0, 2.0]) / 3
    inner = {"type": "moving-wall", "rotation": 1.0, "axis": tuple(3 * axis)}
    turner = {"type": "rotation", "boundary": "Inner", "axis": tuple(axis)}
    case = solid(tmp_path, SHELL, {"Inner": inner, "Outer": WALL}, reynolds=1e-3, actuators=turner)
    linear = linearized(case)
    points = node_points(linear)
    rate = (8 / np.linalg.norm(points, axis=1, keepdims=True) ** 3 - 1) / 7
    assert relative(velocity_of(linear), rate * np.cross(axis, points)) < 0.03
    assert relative(linear.instruments.wall[:, 0], linear.domain.boundary_values) < 0.02


def test_the_force_on_a_channel_s_walls_has_three_parts(tmp_path):
    """The part of the inlet's pressure that the shared nodes carry shrinks with the cells."""
    case = duct(tmp_path, WALL | {"forces": True}, geometry=brick(0.25), flow={"force_area": 4})
    drag, lift, side = forces(case)
    assert (
        drag == pytest.approx(2 * (2 * 2 * 0.4) / 4, rel=0.12) and max(abs(lift), abs(side)) < 0.01
    )


JETS = [
    ({"type": "patch", "at": (1, 0, 0.5), "radius": 0.4}, np.pi * 0.4**2 / 2),
    ({"type": "patch", "at": (1, 1, 0.5), "size": (0.9, 0.6), "along": (1, 0, 0.2)}, 0.24),
    ({"type": "patch", "at": (1, 0, 0.5), "radius": 0.08}, np.pi * 0.08**2 / 2),
    ({"type": "slot", "between": ((0.5, 0, 0), (1.4, 0, 0))}, 0.6),
    ({"type": "slot", "between": ((0.5, 1, 0), (1.4, 1, 0)), "span": (0.5, 1)}, 0.3),
]


@pytest.mark.parametrize(("jet", "flux"), JETS)
def test_a_jet_carries_its_flux_through_its_own_side(tmp_path, jet, flux):
    case = duct(tmp_path, geometry=brick(0.25), actuators=jet | {"boundary": "Floors"})
    flow = meshed(case)
    Phi = flow.instruments(case).wall[:, 0]
    assert flow.domain.flux_weights @ Phi == pytest.approx(flux, rel=0.01)
    assert len(np.unique(np.sign(Phi[np.abs(Phi) > 1e-12]))) == 1
    assert ("does not resolve" in said(case)) == (jet.get("radius") == 0.08)


@pytest.mark.parametrize(("threads", "length"), [(1, 8), (3, 4), (2, 2)])
def test_the_convection_kernel_agrees_with_the_form_on_curved_cells(
    tmp_path, monkeypatch, threads, length
):
    length = min(length, processor.vector_length(MPI.COMM_SELF))
    monkeypatch.setattr(processor, "vector_length", lambda comm: length)
    domain = meshed(
        solid(tmp_path, PIPE, {"Inlet": PARABOLIC, "Outlet": OUTFLOW, "Pipe": WALL})
    ).domain
    w = domain.space.unknowns.random(1)[:, 0]
    with on_threads(threads, convection):
        N, Mw = Convection(domain.space)(w)
    assert relative(N, domain.equations.remainder(domain.boundary_values, 0.1, w)) < 1e-12
    assert relative(Mw, multiply(domain.equations.M, w)) < 1e-12


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_time_steps_follow_the_linear_model(tmp_path, solver):
    actuators = [
        JETS[0][0] | {"boundary": "Floors"},
        {"type": "body-force", "at": (0.7, 0.5, 0.5), "radius": 0.4, "direction": (0, 0, 1)},
    ]
    sensors = [
        {"type": "velocity-z", "at": (1.2, 0.4, 0.3)},
        {"type": "side-force", "boundary": "Floors"},
    ]
    case = duct(
        tmp_path, actuators=actuators, sensors=sensors, solver={"mass": solver, "step": solver}
    )
    linear, omega, u = linearized(case), 2.0, 1e-6 * np.array([1.0, -3.0])
    flow = sw.Simulation(linear, 0.04, np.zeros(linear.domain.space.size))
    rows = [(flow.step(u * np.sin(omega * (flow.t + flow.dt))), flow.t) for _ in range(200)][120:]
    y, t = map(np.array, zip(*rows, strict=True))
    found = (
        np.array([1, 1j])
        @ scipy.linalg.lstsq(np.column_stack([np.sin(omega * t), np.cos(omega * t)]), y)[0]
    )
    np.testing.assert_allclose(found, sw.frequency_response(linear.system, omega)[0] @ u, rtol=0.02)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"sensors": {"type": "pressure", "at": (1, 0.5)}},
            r"sensors.1.at: the mesh is 3D, so three",
        ),
        (
            {"actuators": {"type": "rotation", "boundary": "Floors", "axis": (1, 0, 0)}},
            "no body of revolution",
        ),
        (
            {"actuators": JETS[0][0] | {"boundary": "Floors", "at": (1, 5, 0.5)}},
            "is not on 'Floors'",
        ),
        (
            {"actuators": JETS[1][0] | {"boundary": "Floors", "along": (0, 1, 0)}},
            "stand on the wall",
        ),
        ({"floors": SLIP}, "needs a wall beside it"),
    ],
)
def test_what_does_not_suit_a_3d_mesh_is_named(tmp_path, keys, words):
    with pytest.raises(sw.InputError, match=words):
        said(duct(tmp_path, **keys))


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("sensors.1.at", (1, 0.5, 0), "sensors.1.at: the mesh is 2D"),
        ("sensors.1.type", "velocity-z", "no z"),
        ("actuators.1.span", (0, 1), "actuators.1.span: it is for 3D"),
        ("flow.force_area", 2, "flow.force_area: it is for 3D"),
        (
            "actuators.1",
            {"type": "patch", "boundary": "Body", "at": (1, 0.6), "radius": 1},
            "use .slot",
        ),
    ],
)
def test_what_does_not_suit_a_2d_mesh_is_named(key, value, words):
    with pytest.raises(sw.InputError, match=words):
        sw.load_case("channel", {key: value})
