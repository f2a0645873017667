"""Forces in wind axes, on walls that meet other boundaries, and on bodies that a plane cuts."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import plates
import pytest
import solid_flows
from commands import ROOT, python
from hypothesis import given
from hypothesis import strategies as st
from mesh_writers import write_msh
from plates import BODY, STREAM
from small_flows import WALL, disc, duct, forces, linearized, meshed, said
from solid_flows import SLIP, solid
from walls_on_ranks import findings

import stillwake as sw
from stillwake.case.meshed_flow import MeshedFlow
from stillwake.flow.boundaries.stream import wind_axes
from stillwake.flow.forces import body_forces
from stillwake.flow.linearization import linearize
from stillwake.mesh.files import read_mesh
from stillwake.reporting.verdict import headline

# In the duct at Re 10, each wall bears the shear 0.4 and the pressure 0.8 (3 − x).
FLOOR = np.array([2.4, -7.2])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("forces")


@pytest.mark.parametrize("angle", [0.0, 0.4, np.pi / 2, 3.0, -2.0])
def test_a_wall_at_an_inlet_bears_poiseuille_s_stress_in_any_frame(folder, angle):
    assert forces(duct(folder, angle, boundaries={"Floor": BODY})) == pytest.approx(FLOOR, abs=1e-8)


@pytest.mark.parametrize("turn", [0.0, 0.9])
def test_the_same_in_3d_beside_slip_ends(folder, turn):
    case = solid_flows.duct(folder, BODY, geometry=solid_flows.brick(turn=turn))
    assert forces(case) == pytest.approx([3.2, 0, 0], abs=1e-8)


def test_a_pipe_that_meets_its_inlet_bears_poiseuille_s_stress(folder):
    sides = {"Inlet": solid_flows.PARABOLIC, "Outlet": solid_flows.OUTFLOW, "Pipe": BODY}
    # The shear 0.4 acts on the area 2π.
    found = forces(solid(folder, solid_flows.PIPE, sides))
    assert found == pytest.approx([1.6 * np.pi, 0, 0], abs=1e-3)


def test_the_forces_on_the_parts_of_a_wall_add_up(folder):
    front = {"box": [(-1, -1), (0, 1)]}
    parts = [
        forces(disc(folder, {"Rim": {"type": "far-field"}, "Front": own | front, "Body": rest}))
        for own, rest in ((BODY, WALL), (WALL, BODY), (BODY, BODY))
    ]
    assert parts[0] + parts[1] == pytest.approx(parts[2], abs=1e-10)
    assert min(parts[0][0], parts[1][0]) > 0.2 * parts[2][0]


def test_a_stretch_of_a_wall_leaves_the_rest_of_it_out(folder):
    case = duct(folder, boundaries={"Stretch": BODY | {"box": [(0, 0), (1.0, 0)]}})
    assert forces(case) == pytest.approx([0.8, -4.0], abs=1e-8)


def test_sensors_and_time_steps_leave_the_inlet_s_traction_out(folder):
    """A slot over the whole inlet scales Poiseuille's flow."""
    c, s = np.cos(0.5), np.sin(0.5)
    slot = {"type": "slot", "boundary": "Left", "between": [(0, 0), (-s, c)]}
    devices = {"actuators": [slot], "sensors": [{"type": "drag"}, {"type": "lift"}]}
    linear = linearized(duct(folder, 0.5, boundaries={"Floor": BODY}, **devices))
    assert sw.frequency_response(linear.system, 0.0).ravel() == pytest.approx(FLOOR, abs=1e-7)
    flow = sw.Simulation(linear, 0.1, np.zeros(linear.domain.space.size))
    assert flow.forces == pytest.approx(FLOOR, abs=1e-8)
    for _ in range(150):
        flow.step([0.25])
    assert flow.forces == pytest.approx(1.25 * FLOOR, abs=1e-6)
    assert flow.y == pytest.approx(0.25 * FLOOR, abs=1e-6)


def test_turning_the_stream_is_turning_the_body(folder):
    def ellipse(tilt, velocity):
        geometry = f"""SetFactory("OpenCASCADE");
Disk(1) = {{0, 0, 0, 15}}; Disk(2) = {{0, 0, 0, 0.5, 0.125}};
Rotate {{{{0, 0, 1}}, {{0, 0, 0}}, {-tilt}}} {{ Surface{{2}}; }}
BooleanDifference(3) = {{ Surface{{1}}; Delete; }}{{ Surface{{2}}; Delete; }};
Field[1] = MathEval; Field[1].F = "0.04 + 0.25 * Max(Sqrt(x * x + y * y) - 0.5, 0)";
Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;
"""
        far = {"type": "far-field", "velocity": velocity, "box": [(-16, -16), (16, 16)]}
        sides = {"Far": far, "Foil": BODY | {"box": [(-1, -1), (1, 1)]}}
        return solid(folder, geometry, sides, reynolds=100)

    angle = np.radians(15)
    across = np.hypot(np.sin(angle), 0.25 * np.cos(angle))
    for case in (ellipse(angle, (1, 0)), ellipse(0, (np.cos(angle), np.sin(angle)))):
        assert forces(case) == pytest.approx([0.5695, 0.5059], rel=5e-3)
        assert f"{across:.3f} across" in said(case, "fact")


def test_a_turned_flow_in_3d_has_the_same_forces_and_force_sensors(folder):
    """The mesh and an oblique stream are turned about z together."""

    def figures(turn, velocity):
        geometry = plates.tunnel(plates.SHEET, fine=0.5)
        mesh = meshed(solid(folder, geometry, STREAM | {"Body": BODY})).mesh_as_read
        c, s = np.cos(turn), np.sin(turn)
        rotation = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])
        far = {"type": "far-field", "velocity": tuple(velocity @ rotation)}
        push = {"type": "body-force", "at": (0, 0, 0.7), "radius": 0.5, "direction": (0, 0, 1)}
        sensors = [{"type": kind} for kind in ("drag", "lift", "side-force")]
        sides = dict.fromkeys(STREAM, far) | {"Body": BODY}
        case = solid(folder, geometry, sides, actuators=[push], sensors=sensors)
        flow = MeshedFlow(case, MPI.COMM_WORLD, replace(mesh, points=mesh.points @ rotation), "")
        linear = linearize(flow.domain, flow.instruments(case), flow.steady_state(case))
        steady = body_forces(flow.domain, linear.steady, linear.instruments.drag_and_lift)
        return steady, sw.frequency_response(linear.system, 0.5).ravel()

    stream = np.array([0.8, 0, 0.6])
    (drag, lift, side), response = figures(0.0, stream)
    turned = figures(2.0, stream)
    assert turned[0] == pytest.approx([drag, lift, side], abs=1e-8)
    assert turned[1] == pytest.approx(response, abs=1e-8)
    # A sheet at incidence is pushed across the stream, towards its own normal.
    assert drag > side > 5 * abs(lift)


def test_an_environment_reads_drag_and_lift_in_wind_axes(tmp_path):
    post = ROOT / "tests" / "data" / "release-162e6da" / "post.toml"
    mesh = read_mesh(post.with_suffix(".geo"))
    infos = []
    for turn in (0.0, 1.0):
        c, s = np.cos(turn), np.sin(turn)
        turned = replace(mesh, points=mesh.points @ [[c, s], [-s, c]])
        file = write_msh(turned, tmp_path / f"post{turn}.msh")
        case = sw.load_case(post, {"mesh.file": file}, sensors=[{"type": "lift"}])
        env = sw.environment(case, tmp_path / str(turn), reward="drag", sample_time=0.16)
        env.reset(options={"phase": 0})
        steps = [env.step([0, 0]) for _ in range(round(env.unwrapped.period / 0.16))]
        infos.append([[step[4]["drag"], step[4]["lift"], *step[0]] for step in steps])
        env.close()
    for measure in (np.mean, np.std):
        assert measure(infos[1], axis=0) == pytest.approx(measure(infos[0], axis=0), abs=0.02)


@given(st.lists(st.integers(-3, 3), min_size=3, max_size=3).filter(any))
def test_wind_axes_are_right_handed_and_keep_lift_out_of_z(velocity):
    stream = velocity / np.linalg.norm(velocity)
    axes = wind_axes(stream)
    assert axes @ axes.T == pytest.approx(np.eye(3)) and np.linalg.det(axes) == pytest.approx(1)
    assert (axes[0] == stream).all() and axes[1, 2] == 0
    if not velocity[2]:
        assert axes[:2, :2] == pytest.approx(wind_axes(stream[:2]))


def test_a_side_jet_does_not_turn_the_axes(folder):
    jet = {"type": "inflow", "speed": 0.4, "box": [(1, 0), (2, 0)]}
    assert (meshed(duct(folder, boundaries={"Jet": jet})).domain.wind_axes == np.eye(2)).all()


def test_half_a_body_has_its_whole_size_and_the_verdict_its_limit(folder):
    case = plates.half(folder, reynolds=60)
    assert "1 long, 1 across, own Re 60" in said(case, "fact")
    assert "flow.length" not in said(case) and "symmetric modes only" in said(case)
    result = sw.run(case.updated(reynolds=10), folder / "half", until="spectrum")
    assert result.symmetry_planes == ["Axis", "Plate"]
    assert "antisymmetric about Axis or Plate" in headline(result)


@pytest.mark.parametrize(
    ("inside", "low", "size"),
    [
        (plates.QUARTER_BALL, "-1.5, 0, 0", "4.5, 1.5, 1.5"),
        (plates.ROD, "-1.5, -1.5, -0.1", "4.5, 3, 0.2"),
    ],
    ids=["quarter of a ball", "slice of a rod"],
)
def test_the_same_in_3d_without_forces(folder, inside, low, size):
    case = solid(folder, plates.tunnel(inside, low, size, 0.2), STREAM | {"Body": WALL})
    assert "at [0, 0, 0], with its mirror image: 1 long, 1 across" in said(case, "fact")
    assert meshed(case).symmetry_planes == ["Sides"] and "flow.length" not in said(case)


@pytest.mark.parametrize(
    ("geometry", "across"),
    [
        (plates.tunnel(plates.FILLED_CUBE, fine=0.5), 1),
        (plates.tunnel(plates.SHEET, fine=0.5), 0),
        (plates.tunnel(plates.ROD, "-1.5, -1.5, -0.1", "4.5, 3, 0.2", 0.2), 1),
    ],
    ids=["cube", "sheet", "slice of a rod"],
)
def test_a_body_that_is_rolled_about_the_stream_keeps_its_size(folder, geometry, across):
    case = solid(folder, geometry, STREAM | {"Body": BODY})
    mesh = meshed(case).mesh_as_read
    rolled = replace(mesh, points=mesh.points @ [[1, 0, 0], [0, 0.6, 0.8], [0, -0.8, 0.6]])
    remarks = MeshedFlow(case, MPI.COMM_WORLD, rolled, "").remarks(case)
    text = "\n".join(remark.text for remark in remarks)
    assert f"1 long, {across} across, own Re 10 " in text and "flow.length" not in text


def test_a_slip_side_is_a_symmetry_plane_only_by_a_body_or_by_its_name(folder):
    assert not meshed(solid(folder, plates.splitter(), STREAM | {"Body": BODY})).symmetry_planes
    assert not meshed(sw.load_case(ROOT / "examples" / "cavity.toml")).symmetry_planes
    named = duct(folder, boundaries={"symmetry": SLIP | {"box": [(1, 1), (3, 1)]}})
    assert meshed(named).symmetry_planes == ["symmetry"]


@pytest.mark.slow
def test_two_ranks_find_the_same(folder):
    python(ROOT / "tests" / "support" / "walls_on_ranks.py", folder, ranks=2, timeout=240)
    found, right = np.load(folder / "found.npz"), findings(folder)
    assert str(found["said"]) == right.pop("said")
    for name, values in right.items():
        assert found[name] == pytest.approx(values, rel=1e-7, abs=1e-8), name
    assert found["su2"] == pytest.approx([6.4, 0], abs=1e-8)
