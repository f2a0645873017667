"""One fixed controller over an envelope: on the coarsest `dfg`, and on the smallest wake."""

import json
import re
import shutil

import numpy as np
import pytest
import scipy.io
from commands import BIN, DUCT, POST, in_process, kill, started, stillwake, wait_for
from compiled_controller import CompiledController
from rig_on_ranks import keep_trials

import stillwake as sw
from stillwake.simulation.robust import tuning

SIMULATE = {"until": "simulate", "skip": "reduce"}
ROBUST = {"control.feedback": "robust"}
NOMINAL = {"reynolds": [90, 90], "delay": 0, "gain": [1, 1]}
RELEASED = POST.parent.with_name("release-e2ce387")


@pytest.mark.slow
def test_dfg_gets_one_controller_whose_c_code_stabilises_it_from_raw_readings(tmp_path):
    envelope = {"reynolds": [100, 105], "delay": 0.004, "gain": [1, 1]}
    case = sw.load_case("dfg", ROBUST | {"mesh.level": 0}, envelope=envelope)
    result = sw.run(case, tmp_path, **SIMULATE)
    assert result.simulation.stabilised and result.capture is None and result.controller.order <= 16
    file = scipy.io.loadmat(tmp_path / "controller.mat")
    A, B, C, D = (file[name] for name in "ABCD")
    assert "W" not in file and np.linalg.eigvals(A).real.max() < 0
    assert np.abs(D - C @ np.linalg.solve(A, B)).max() < 1e-10

    code = CompiledController(sw.export(tmp_path), single=True)
    other = sw.Study(case.updated(reynolds=103), tmp_path / "other")
    flow = other.simulation(phase=0.45, dt=code.defined["SAMPLE_TIME"])
    start = flow.energy
    while flow.energy > 1e-6 * start:
        u = code(flow.steady_y + flow.y + [3, -2])
        flow.step(u)
        assert flow.t < 25 and np.abs(u).max() <= case.control.limit


@pytest.mark.slow
def test_a_killed_design_with_lags_and_forces_goes_on_with_two_ranks_and_holds(tmp_path, many):
    keys = ["control.feedback=robust", "control.order=8", "control.delay=0.1"]
    keys += ["envelope.reynolds=[90, 94]", "envelope.gain=[1, 1]"]
    keys += ["actuators.1.lag=0.1", "actuators.2.lag=0.1", 'sensors.2={type="lift"}']
    command = ["run", POST, *(f"--set={key}" for key in keys), "--skip=reduce", "-o", tmp_path]
    with started([BIN / "stillwake", *command]) as process:
        wait_for(tmp_path / "stages" / "tuning_checkpoint.npz", process)
        kill(process)
    said = stillwake(*command, "-n", many)
    assert "goes on after" in said and "one fixed controller of order 8" in said
    found = sw.verify(tmp_path, refine=False, span=False).verification
    assert found.passed == found.trials == 11


@pytest.mark.slow
def test_an_envelope_that_is_too_wide_leaves_no_controller_and_names_one_that_holds(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(tuning, "_MOST_TRIES", 1)
    keys = ROBUST | {"control.order": 6, "control.limit": 0.3}
    case = sw.load_case(POST, keys, envelope=NOMINAL | {"gain": [0.01, 1]})
    with pytest.raises(sw.ComputationError, match="held back at Re 90") as failure:
        sw.run(case, tmp_path, **SIMULATE)
    assert not (tmp_path / "controller.mat").exists() and not sw.load_result(tmp_path).controller
    least = float(re.search(r"that held is .*envelope.gain = \[(\S+), 1", str(failure.value))[1])
    assert 0.01 < least < 1
    found = sw.run(case.updated({"envelope.gain": [least, 1]}), tmp_path, **SIMULATE)
    assert found.robust.rounds == 1 and found.simulation.stabilised


@pytest.mark.slow
def test_a_nominal_point_that_fails_gets_places_with_the_margin_that_is_quoted(
    tmp_path, many, monkeypatch
):
    monkeypatch.setattr(tuning, "_MOST_TRIES", 1)
    upstream = {"sensors": [{"type": "velocity-y", "at": [-1.2, 1.0]}], "control.limit": 1e-3}
    case = sw.load_case(POST, ROBUST | upstream | {"control.order": 3})
    with pytest.raises(sw.ComputationError, match="even for the nominal point") as failure:
        sw.run(case, tmp_path, **SIMULATE)
    advice = re.search(
        r"sensors.1.at = (\[.*?\]) would .* margin from \S+ to (\S+)\. ", str(failure.value)
    )
    assert advice[0] in stillwake(
        "run", tmp_path / "case.toml", "-o", tmp_path, "-n", many, status=1
    )
    keys = {
        "sensors.1.at": json.loads(advice[1]),
        "control.feedback": "output",
        "control.order": 20,
    }
    moved = sw.run(case.updated(keys, objectives=case.sensors), tmp_path, until="controller")
    assert moved.controller.disk_margin == pytest.approx(float(advice[2]), rel=0.05)


@pytest.mark.slow
def test_the_c_code_keeps_the_bound_on_the_load_as_the_trials_say(tmp_path, monkeypatch):
    keys = ROBUST | {"control.order": 4, "control.ramp": 1}
    case = sw.load_case(POST, keys, envelope=NOMINAL | {"load_ratio": 1.2})
    result = sw.run(case, tmp_path, **SIMULATE)
    assert result.simulation.stabilised and result.simulation.load_ratio <= 1.2
    assert 0.9 < result.robust.largest_load_ratio <= result.robust.load_ratio == 1.2
    keep_trials(monkeypatch, slice(1))
    (row,) = sw.verify(tmp_path, refine=False).verification.rows
    code = CompiledController(sw.export(tmp_path))
    flow = sw.Study(case, tmp_path).simulation(phase=row.phase)
    lifts, used = [], 0.0
    for _ in range(2500):
        flow.step(code(flow.steady_y + flow.y + 3))
        lifts.append(abs(flow.lift))
        used += flow.u @ flow.u * flow.dt
    assert row.outcome == "stabilised" and row.input_energy == pytest.approx(used, rel=0.02)
    assert row.peak_load == pytest.approx(max(lifts), rel=0.02)
    tight = sw.verify(tmp_path, envelope={"load_ratio": (1 + row.load_ratio) / 2}, refine=False)
    assert tight.verification.rows[0].outcome == "overloaded"


@pytest.mark.slow
@pytest.mark.parametrize("is_finished", [True, False])
def test_the_checkpoint_of_a_release_leads_to_its_controller(tmp_path, is_finished):
    folder = shutil.copytree(RELEASED, tmp_path / "copy") / "robust"
    right = scipy.io.loadmat(folder / "controller.mat")["A"]
    (folder / "stages" / "controller.npz").unlink()
    if not is_finished:
        arrays = dict(np.load(path := folder / "stages" / "tuning_checkpoint.npz"))
        about = json.loads(str(arrays["about"]))
        about["figures"]["tuning"] |= {"periods": [], "rounds": 0}
        np.savez(path, **arrays | {"about": json.dumps(about)})
    found = sw.run(sw.load_case(folder / "case.toml"), folder, until="controller").robust
    assert found.rounds == 1 and (found.largest_load_ratio is None) == is_finished
    np.testing.assert_allclose(scipy.io.loadmat(folder / "controller.mat")["A"], right, rtol=1e-9)


@pytest.mark.slow
def test_a_full_linear_loop_that_grows_starts_another_round(tmp_path, many):
    case = sw.load_case(POST, ROBUST | {"control.order": 4}, envelope=NOMINAL)
    first = sw.run(case, tmp_path, until="controller")
    # The checkpoint still says that the trials held, but its controller is too weak.
    (tmp_path / "stages" / "controller.npz").unlink()
    arrays = dict(np.load(path := tmp_path / "stages" / "tuning_checkpoint.npz"))
    np.savez(path, **arrays | {"core_C": 0.01 * arrays["core_C"]})
    stillwake("run", tmp_path / "case.toml", "-o", tmp_path, "--until=controller", "-n", many)
    found = sw.load_result(tmp_path)
    assert found.robust.rounds == first.robust.rounds + 1
    assert found.robust.plants == first.robust.plants + 1
    assert found.closed_loop[0] == pytest.approx(first.closed_loop[0], rel=0.2)


@pytest.mark.slow
def test_two_ranks_tune_the_controller_of_one(tmp_path, many):
    envelope = {"reynolds": [20, 20], "delay": 0, "gain": [1, 1]}
    case = sw.load_case(DUCT, ROBUST | {"control.order": 3}, envelope=envelope)
    one = sw.run(case, tmp_path / "one", until="controller")
    command = "run", one.folder / "case.toml", "--until=controller"
    stillwake(*command, "-o", tmp_path / "two", "-n", many)
    two = sw.load_result(tmp_path / "two")
    assert two.robust.periods == pytest.approx(one.robust.periods, rel=1e-2)
    assert two.closed_loop[0] == pytest.approx(one.closed_loop[0], rel=1e-2)


@pytest.mark.slow
def test_a_sweep_of_a_stable_flow_tunes_at_each_point(tmp_path):
    case = sw.load_case(DUCT, ROBUST | {"control.order": 3}, envelope={"delay": 0, "gain": [1, 1]})
    found = sw.sweep(case, [15, 25], until="controller", output=tmp_path)
    ranges = [sw.load_result(tmp_path / point.folder).robust.reynolds for point in found.points]
    assert ranges == [(14.25, 15.75), (23.75, 26.25)]


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("envelope.reynolds=[95, 105]", "nominal 90 between"),
        ("envelope.gain=0.9", "two numbers"),
        ("envelope.delay=-1", "envelope.delay"),
        ("envelope.load_ratio=1", "envelope.load_ratio"),
        ("control.tuning_seed=-1", "control.tuning_seed"),
        ("control.order=3", "4 states at least"),
        ("control.capture=always", "gain schedule"),
    ],
)
def test_what_does_not_fit_is_refused(tmp_path, key, words):
    command = "run", POST, "--set=control.feedback=robust", f"--set={key}", "-o", tmp_path
    assert words in in_process(*command, status=2)


def test_a_bound_on_the_load_needs_a_body(tmp_path):
    keys = ROBUST | {"envelope.load_ratio": 2, "boundaries.Post.forces": False}
    with pytest.raises(sw.InputError, match="no boundary has forces"):
        sw.run(sw.load_case(POST, keys), tmp_path)
