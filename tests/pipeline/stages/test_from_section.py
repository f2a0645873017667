"""A design on a section, tried on a 3D mesh of the same body."""

import json
import tomllib
from contextlib import closing

import numpy as np
import pytest
import scipy.io
import tomli_w
from commands import ROOT, stillwake
from dense_reference import relative
from revolved_flows import SLOT, ball, case_on, half_plane, moved, section_case
from small_flows import linearized, meshed

import stillwake as sw
from stillwake.case.changes import plain
from stillwake.store.gains import read_carried_gain

OMEGA = 1.0
ON_AXIS = {"type": "velocity-y", "at": [1.0, 0.0]}
RING = SLOT | {"type": "ring", "wavenumber": 1}
PAIR = [RING, RING | {"phase": 90}]


def written_section(folder, wavenumber=1, radial=(0, 1), origin=(0, 1e-17), **tables):
    """All that a case reads of a section's run."""
    tree = {
        "flow": {"wavenumber": wavenumber, "length": 1},
        "actuators": [SLOT],
        "sensors": [ON_AXIS],
    } | tables
    (folder / "case.toml").write_text(tomli_w.dumps(tree))
    (folder / "summary.json").write_text(json.dumps({"axis": {"origin": origin, "radial": radial}}))
    return folder


def devices(case):
    return plain(case.actuators), plain(case.sensors)


def test_a_case_takes_the_devices_that_it_leaves_out(tmp_path):
    borrow = {"control.gain_file": written_section(tmp_path)}
    probes = [{"type": f"velocity-{axis}", "at": [1, 0, 0]} for axis in "yz"]
    right = sw.load_case("sphere", actuators=PAIR, sensors=probes)
    for source in ("sphere", ROOT / "examples" / "sphere-from-section.toml"):
        assert devices(sw.load_case(source, borrow)) == devices(right)
    assert sw.load_case("sphere", borrow | {"actuators.2.lag": 0.1}).actuators[1].lag == 0.1
    own = sw.load_case(ROOT / "examples" / "sphere.toml", borrow | {"control.feedback": "state"})
    assert (own.actuators, len(own.sensors)) == (right.actuators, 2)
    assert sw.load_case("sphere-section", borrow).actuators[0].type == "slot"


@pytest.mark.parametrize(
    ("radial", "angles", "axis"),
    [
        ((0, -1), [270, 300], (1, 0, 0)),
        ((1, 0), [0, 30], (0, 1, 0)),
        ((-1, 0), [180, 150], (0, 1, 0)),
    ],
)
def test_angles_are_taken_from_the_axis(tmp_path, radial, angles, axis):
    written_section(tmp_path, 0, radial, actuators=[SLOT | {"angles": angles}])
    (ring,) = sw.load_case("sphere", {"control.gain_file": tmp_path}).actuators
    assert (ring.angles, ring.axis, ring.wavenumber) == ((60, 90), axis, 0)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"actuators": [RING]}, "the case has 1 actuators"),
        ({"actuators": sw.load_case("sphere").actuators}, "actuators.1.type differs"),
        ({"actuators.2.angles": [45, 120]}, "actuators.2.angles differs"),
        ({"actuators": PAIR[::-1]}, "actuators.1.phase differs"),
        ({"actuators.2.origin": [1, 0, 0]}, "actuators.2.origin differs"),
        ({"sensors.2.type": "velocity-y"}, "sensors.2.type differs"),
        ({"sensors.1.at": [2, 0, 0]}, "sensors.1.at differs"),
    ],
)
def test_a_device_that_differs_is_named_with_lines_that_mend_it(tmp_path, changes, fault):
    case = sw.load_case("sphere", {"control.file": written_section(tmp_path) / "controller.mat"})
    with pytest.raises(sw.InputError, match=fault) as caught:
        sw.Study(case.updated(changes), tmp_path / "out")
    mend = tomllib.loads(str(caught.value).partition("\n")[2])
    assert case.updated(changes).updated(mend) == case


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"actuators": [{"type": "body-force", "at": [1, 1], "radius": 1}]}, "actuators.1"),
        ({"radial": (0.6, 0.8)}, "actuators.1"),
        ({"sensors": [ON_AXIS, {"type": "lift"}]}, "sensors.2"),
        ({"sensors": [ON_AXIS | {"radius": 0.1}]}, "sensors.1"),
        ({"sensors": [ON_AXIS | {"at": [1, 1]}], "wavenumber": 2}, "sensors.1"),
    ],
)
def test_a_device_without_a_form_in_3d_is_named(tmp_path, keys, name):
    file = written_section(tmp_path, **keys) / "controller.mat"
    with pytest.raises(sw.InputError, match=f"{name} of the section"):
        sw.Study(sw.load_case("sphere", {"control.file": file}), tmp_path / "out")


def test_a_reading_that_changes_its_sign_in_3d_takes_its_set_point_along(tmp_path):
    below = {"type": "velocity-y", "at": [1, -0.5]}
    written_section(
        tmp_path, 0, (0, -1), actuators=[SLOT | {"angles": [-90, -60]}], sensors=[below]
    )
    file = tmp_path / "controller.mat"
    sw.Controller([[0]], [[2]], [[3]], [[4]], set_points=[[1, 0.1]]).save(file)
    case = sw.load_case("sphere", {"control.file": file})
    law = sw.Study(case, tmp_path / "out")._run.given
    assert case.sensors[0].at == (1, 0.5, 0)
    assert (law.B.item(), law.C.item(), law.D.item(), law.set_points[0, 1]) == (-2, 3, -4, -0.1)


def state_response(system):
    with system.solver(complex_shifts=True) as solver:
        solver.factor(1j * OMEGA)
        return solver.solve(system.B.astype(complex))


def loops(system, K, controller):
    """From the inputs back to them, through the gain and through the controller."""
    X = state_response(system)
    return K @ X, controller.response(OMEGA)[0] @ (system.C @ X + system.D)


@pytest.fixture(scope="module")
def upright(tmp_path_factory):
    """For m = 1, with the stream along y, and the fluid to the left of the axis x = 2."""
    ends = [[2 - 0.5 * np.sin(angle), 0.5 * np.cos(angle)] for angle in (0.8, 2.2)]
    slot = {"type": "slot", "boundary": "Body", "between": ends, "lag": 0.3}
    places = {"velocity-x": [2, 1], "velocity-y": [1.5, 0.9], "velocity-z": [1.5, 0.9]}
    probes = [{"type": kind, "at": at} for kind, at in (places | {"pressure": [1.5, 0.7]}).items()]
    mesh = moved(half_plane(), (0, 0, np.pi / 2), (2, 0))
    control = {"feedback": "output", "order": 4, "input_weight": 0.01, "sensor_weight": 0.01}
    case = section_case(1, mesh, actuators=[slot], sensors=probes, control=control)
    study = sw.Study(case, tmp_path_factory.mktemp("upright"))
    study.run("controller")
    return study


@pytest.mark.slow
def test_the_pair_closes_the_loop_of_the_section_twice_in_any_frame(upright, tmp_path):
    # Here the stream runs along z.
    mesh = moved(ball(), (0, -np.pi / 2, 0), (0, 0, 5))
    case = case_on(mesh, changes={"control.file": upright.folder / "controller.mat"})
    frame = {"axis": (0.0, 0.0, 1.0), "origin": (0.0, 0.0, 5.0)}
    case = case.updated(actuators=[ring.model_copy(update=frame) for ring in case.actuators])
    with pytest.raises(sw.InputError, match="sensors.1") as caught:
        sw.Study(case, tmp_path)
    case = case.updated(tomllib.loads(str(caught.value).partition("\n")[2]))
    controller = sw.Study(case, tmp_path)._run.given
    case = case.updated({"control.file": None, "control.gain_file": upright.folder})
    with closing(linearized(case)) as linear:
        whole = meshed(case).mesh
        K = read_carried_gain(case, tmp_path, whole, linear.domain, 2).on(linear)
        found = loops(linear.system, K, controller)
    for pair, single in zip(
        found, loops(upright.system, upright.gain, upright.controller), strict=True
    ):
        assert relative(pair, single * np.eye(2)) < 0.05
    moved_on = [ring.model_copy(update={"origin": (0.0, 0.0, 5.1)}) for ring in case.actuators]
    with pytest.raises(sw.InputError, match="another geometry"):
        read_carried_gain(case.updated(actuators=moved_on), tmp_path, whole, linear.domain, 2)


@pytest.mark.slow
def test_a_gain_goes_to_another_section_with_its_wavenumber(upright, tmp_path):
    case = upright.case.updated(control={"gain_file": upright.folder})
    assert relative(sw.Study(case, tmp_path).gain, upright.gain) < 1e-9
    with pytest.raises(sw.InputError, match="gain for m = 1, and this case has m = 2"):
        sw.run(case.updated({"flow.wavenumber": 2}, sensors=[]), tmp_path, until="gain")


@pytest.mark.slow
def test_two_ranks_revolve_a_gain_on_a_wider_and_shorter_mesh_as_one_does(upright, tmp_path, many):
    mesh = moved(ball(4, size=0.3, ends=(-0.9, 1.3), top=1.6), (0, 0, np.pi / 2), (2, 0, 0))
    case = case_on(mesh, changes={"control.gain_file": upright.folder})
    one = sw.run(case, tmp_path / "one", until="gain")
    stillwake("run", one.folder / "case.toml", "--until=gain", "-n", many, "-o", tmp_path / "two")
    gains = [scipy.io.loadmat(tmp_path / name / "gain.mat")["K"] for name in ("one", "two")]
    assert relative(*gains) < 1e-8 and one.closed_loop[0].real < 0


@pytest.mark.validation
def test_the_section_s_gain_stills_the_shedding_sphere(tmp_path):
    section = sw.run(
        sw.load_case("sphere-section", reynolds=300), tmp_path / "section", until="gain"
    )
    example = ROOT / "examples" / "sphere-from-section.toml"
    case = sw.load_case(example, {"control.gain_file": section.folder})
    print(found := sw.run(case, tmp_path / "sphere", skip="reduce"))
    run = found.simulation
    assert run.verdict == "stabilised" and run.strouhal and run.mean_drag_controlled < run.mean_drag


@pytest.mark.validation
def test_the_section_s_controller_stills_it_from_two_probes(tmp_path):
    section = sw.run(ROOT / "examples" / "section-probe.toml", tmp_path / "section", skip="reduce")
    changes = {"control.file": section.folder / "controller.mat", "control.limit": 0.1}
    case = sw.load_case("sphere", changes | {"simulation.dt": 0.04}, reynolds=300)
    print(found := sw.run(case, tmp_path / "sphere", skip="reduce"))
    assert found.sizes.outputs == 2
    assert found.simulation.verdict == "stabilised" and found.simulation.strouhal
