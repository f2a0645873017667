"""`stillwake place`, on the coarsest meshes."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from commands import DUCT, POST, in_process, stillwake, summary
from small_flows import annulus

import stillwake as sw

COARSE = ["dfg", "--level", "0", "--re", "70"]
BEHIND = "{devices='sensors', box=[[0.25, 0.1], [0.5, 0.3]]}"
AXIS = "{box=[[0.25, 0.19], [1, 0.21]]}"
RULES = ["--set", f"placement.allow={BEHIND}", "--set", f"placement.forbid={AXIS}"]


@pytest.fixture(scope="module")
def placed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("placed")
    said = in_process("place", *COARSE, *RULES, "-o", folder)
    return folder, said


@pytest.mark.slow
def test_the_default_is_cheaper_at_the_given_margin_and_keeps_the_rules(placed):
    folder, said = placed
    found, given = sw.load_result(folder).placement, sw.load_case("dfg")
    assert found.after.h2_cost < 0.9 * found.before.h2_cost
    assert found.after.disk_margin >= found.before.disk_margin
    case = sw.load_case(folder / "placed.toml")
    assert case.objectives == given.sensors and case.control.feedback == "output"
    assert [np.ptp(slot.angles) for slot in case.actuators] == pytest.approx([30, 30])
    assert [sensor.type for sensor in case.sensors] == ["velocity-y"] * 2
    for x, y in (sensor.at for sensor in case.sensors):
        assert 0.25 <= x <= 0.5 and 0.01 < abs(y - 0.2) <= 0.1 + 1e-9
    page = (folder / "report.html").read_text()
    for title in (
        "Cost against margin",
        "Before and after",
        "The wavemaker",
        "Controllability along Body",
    ):
        assert title in page
    assert "stillwake run" in said and "given places" in said


@pytest.mark.slow
def test_placed_toml_runs_and_has_the_figures_of_a_dense_design(placed, tmp_path):
    after = sw.load_result(placed[0]).placement.after
    quick = {"simulation.switch_on": 0, "simulation.dt": 0.004}
    result = sw.run(
        sw.load_case(placed[0] / "placed.toml", quick), tmp_path, until="simulate", skip="reduce"
    )
    assert result.simulation.verdict == "stabilised"
    assert result.controller.disk_margin == pytest.approx(after.disk_margin, rel=0.15)
    # The loop of the written controller with the written matrices, on the null space of Gᵀ.
    plant, law, cost = (
        scipy.io.loadmat(tmp_path / f"{n}.mat") for n in ("system", "controller", "objectives")
    )
    N = scipy.linalg.null_space(plant["G"].T.toarray())
    N = N @ np.linalg.inv(np.linalg.cholesky(N.T @ (plant["M"] @ N))).T
    A, B, C = N.T @ (plant["A"] @ N), N.T @ plant["B"], plant["C"] @ N
    model = sw.StateSpace(A, B, np.vstack([cost["C"] @ N, C]), np.zeros((4, 2)))
    omega = np.geomspace(1e-2, 2e3, 900)
    Fz, Fy = np.split(model.response(omega), 2, axis=1)
    K = sw.StateSpace(*(law[name] for name in "ABCD")).response(omega)
    noises = np.concatenate([Fy, np.broadcast_to(np.eye(2), Fy.shape)], axis=2)
    u = np.linalg.solve(np.eye(2) - K @ (Fy + plant["D"]), K @ noises)
    z = Fz @ (u + np.eye(2, 4))
    effort, state = (np.trapezoid(np.sum(np.abs(x) ** 2, (1, 2)), omega) / np.pi for x in (u, z))
    assert effort + state == pytest.approx(after.h2_cost, rel=0.03)
    assert effort == pytest.approx(after.input_effort, rel=0.05)


@pytest.mark.slow
def test_two_ranks_choose_as_one_does(tmp_path, many):
    command = ["place", DUCT, "--aim", "cost", "--sensors", 2]
    in_process(*command, "-o", tmp_path / "one")
    stillwake(*command, "-n", many, "-o", tmp_path / "many")
    one, more = (summary(tmp_path / name)["placement"] for name in ("one", "many"))
    for when in ("before", "after"):
        assert more[when] == pytest.approx(one[when], rel=1e-4)
    texts = [(tmp_path / name / "placed.toml").read_text() for name in ("one", "many")]
    assert texts[0] == texts[1]


@pytest.mark.slow
def test_a_case_without_devices_gets_the_same_on_one_rank_and_two(tmp_path, many):
    case = sw.load_case(DUCT, actuators=[], sensors=[], placement={"sensor_type": "wall-shear"})
    result = sw.place(case, tmp_path / "one", actuators=1, sensors=1)
    stillwake("place", tmp_path / "one" / "case.toml", "-n", many, "-o", tmp_path / "many")
    case, same = (sw.load_case(tmp_path / name / "placed.toml") for name in ("one", "many"))
    assert (same.actuators, same.sensors) == (case.actuators, case.sensors)
    cost = summary(tmp_path / "many")["placement"]["after"]["h2_cost"]
    assert cost == pytest.approx(result.placement.after.h2_cost, rel=1e-4)
    assert result.placement.before is None and result.placement.after.decay_rate > 0
    assert [each.type for each in (*case.actuators, *case.sensors)] == ["slot", "wall-shear"]
    assert case.objectives and case.objectives != case.sensors


@pytest.mark.slow
def test_pairs_forces_and_taps_move_and_other_kinds_stay(tmp_path):
    pair = {
        side: {"boundary": "Inner", "angles": (a, a + 40)}
        for side, a in (("blowing", 0), ("suction", 90))
    }
    actuators = [
        {"type": "rotation", "boundary": "Inner"},
        {"type": "slot-pair", "label": "jet", **pair},
    ]
    actuators.append({"type": "body-force", "at": (0, 1.5), "radius": 0.2})
    sensors = [{"type": "pressure", "at": (2, 0)}, {"type": "lift", "boundary": "Inner"}]
    case = annulus(tmp_path, actuators=actuators, sensors=sensors, flow={"force_length": 2})
    result = sw.place(case, tmp_path / "out", aim="cost")
    found = sw.load_case(tmp_path / "out" / "placed.toml")
    assert [each.type for each in found.actuators] == [each.type for each in case.actuators]
    assert (found.actuators[0], found.sensors[1]) == (case.actuators[0], case.sensors[1])
    assert found.actuators[1].label == "jet" and found.actuators[2].radius == 0.2
    assert min(abs(np.hypot(*found.sensors[0].at) - radius) for radius in (1, 2)) < 1e-3
    assert result.placement.after.h2_cost < result.placement.before.h2_cost


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--aim=cheap", "placement.aim"),
        ("--sensors=400", "placement.sensors"),
        ("--set=placement.allow={boundary='Wall'}", "Did you mean 'Walls'"),
        ("--set=placement.forbid={at=[0, 0]}", "at and radius"),
        ("--set=placement.forbid={boundary='Walls'}", "No site is left for the actuators"),
    ],
)
def test_bad_requests_are_named(option, words, tmp_path):
    assert words in in_process("place", DUCT, option, "-o", tmp_path, status=2)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("name", "reynolds", "margin"), [("cylinder", 100, 1.3), ("channel", 400, 2.0)]
)
def test_the_built_in_places_are_beaten(name, reynolds, margin, tmp_path):
    case = sw.load_case(name, reynolds=reynolds)
    found = {
        aim: sw.place(case, tmp_path, aim=aim).placement for aim in ("cost", "margin", "balanced")
    }
    print(found)
    before = found["cost"].before
    assert found["cost"].after.h2_cost <= 0.65 * before.h2_cost
    assert found["margin"].after.disk_margin >= margin * before.disk_margin
    assert found["balanced"].after.disk_margin >= before.disk_margin
    assert found["balanced"].after.h2_cost < before.h2_cost


BOX = POST.parent / "box.toml"


@pytest.mark.validation
def test_patches_and_probes_move_in_3d_and_two_ranks_agree(tmp_path, many):
    keys = ["--aim=cost", "--set=control.sensor_weight=1e-3", "--set=control.input_weight=1e-3"]
    keys += ['--set=placement.forbid={devices="sensors", box=[[1.6, -1, -1], [9, 2, 2]]}']
    in_process("place", BOX, *keys, "-o", tmp_path / "one")
    stillwake("place", BOX, *keys, "-o", tmp_path / "two", "-n", many)
    one, two = (sw.load_result(tmp_path / name).placement for name in ("one", "two"))
    assert one.after.h2_cost < 0.9 * one.before.h2_cost
    assert two.after.h2_cost == pytest.approx(one.after.h2_cost, rel=1e-4)
    given, placed = sw.load_case(BOX), sw.load_case(tmp_path / "one" / "placed.toml")
    (patch,), (probe,) = placed.actuators, placed.sensors
    assert patch.radius == 0.45 and patch.at[1] in (0, 1) and patch.at != given.actuators[0].at
    assert probe.type == "velocity-z" and probe.at[0] < 1.6


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(None, marks=pytest.mark.slow),
        *(pytest.param(k, marks=pytest.mark.validation) for k in ("wall-shear", "pressure")),
    ],
)
def test_a_3d_case_without_devices_gets_patches_and_sensors(tmp_path, kind):
    case = sw.load_case(BOX, {"placement.sensor_type": kind}, actuators=[], sensors=[])
    sw.place(case, tmp_path, actuators=1, sensors=2, aim="cost")
    placed = sw.load_case(tmp_path / "placed.toml")
    assert [each.type for each in placed.actuators] == ["patch"]
    assert [each.type for each in placed.sensors] == [kind or f"velocity-{x}" for x in "yz"]
    assert not kind or all(each.at[1] in (0, 1) for each in placed.sensors)
