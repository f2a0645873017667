"""Each long design or experiment stops at a signal, and then goes on to the unbroken result."""

import shutil

import numpy as np
import pytest
from commands import DUCT, POST, ROOT, SUPPORT, python
from stopped_runs import NOISY, SIMULATE, TUNED, assert_same_records, reports, tune_with_a_stop

import stillwake as sw

RELEASED = ROOT / "tests" / "data" / "release-e2ce387"
NOISY_DUCT = sw.load_case(DUCT, NOISY).updated(TUNED | {"simulation.end": 6})


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    return sw.run(NOISY_DUCT, tmp_path_factory.mktemp("tuned"), **SIMULATE)


@pytest.mark.slow
def test_the_tuning_against_noise_goes_on_from_its_round(tuned, tmp_path):
    assert tune_with_a_stop(NOISY_DUCT, tmp_path).robust.rounds == tuned.robust.rounds > 1
    assert_same_records(tmp_path, tuned.folder, "controller")


@pytest.mark.slow
def test_a_signal_to_another_rank_stops_that_tuning_and_two_ranks_find_the_same(
    tuned, tmp_path, many
):
    python(SUPPORT / "stopped_runs.py", tuned.folder / "case.toml", tmp_path, ranks=many)
    found = sw.load_result(tmp_path).robust
    assert found.attenuation == pytest.approx(tuned.robust.attenuation, rel=1e-3)


def test_another_envelope_keeps_the_responses_and_tunes_afresh(tuned, tmp_path):
    folder = shutil.copytree(tuned.folder, tmp_path / "run")
    with reports() as seen:
        wider = sw.run(NOISY_DUCT.updated({"envelope.delay": 0.2}), folder, until="controller")
    assert seen[0].endswith("round 1") and not any("response" in text for text in seen)
    assert wider.robust.least_attenuation < tuned.robust.least_attenuation


def test_the_experiment_with_noise_goes_on(tuned, tmp_path):
    folder = shutil.copytree(tuned.folder, tmp_path / "run")
    for name in ("simulate", "checkpoint"):
        (folder / "stages" / f"{name}.npz").unlink()
    with reports("simulate: .*t = 4,"):
        sw.run(NOISY_DUCT, folder, **SIMULATE)
    with reports() as seen:
        sw.run(NOISY_DUCT, folder, **SIMULATE)
    assert "t = 4," in seen[0]
    assert_same_records(folder, tuned.folder, "simulate", "checkpoint")


@pytest.mark.slow
def test_the_search_for_places_goes_on(tmp_path):
    case = sw.load_case(DUCT)
    with reports() as unbroken:
        sw.place(case, tmp_path / "whole")
    with reports("place: .* layouts tried", 6):
        sw.place(case, tmp_path / "cut")
    with reports() as last:
        sw.place(case, tmp_path / "cut")
    models = [sum("a model for" in text for text in seen) for seen in (last, unbroken)]
    assert models[0] < models[1]
    assert_same_records(tmp_path / "cut", tmp_path / "whole", "place")


@pytest.mark.slow
def test_verify_keeps_each_trial_and_those_that_a_release_kept(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "copy") / "robust"
    right = sw.load_result(folder).verification.rows
    (folder / "stages" / "verification.npz").unlink()
    for path in folder.glob("stages/trials/*/*.json"):
        if '"corner"' in path.read_text():
            path.unlink()
    with reports("Re 94"):
        sw.verify(folder, refine=False, span=False)
    with reports() as seen:
        found = sw.verify(folder, refine=False, span=False).verification.rows
    assert {text.partition(":")[0] for text in seen} <= {"Re 94", "report"}
    assert (gust := found.pop(6)).trial == "gust" and gust.outcome == "stabilised"
    assert found[:-2] == right[:-2] and [row.outcome for row in found[-2:]] == ["stabilised"] * 2
    # The release did not take the first sample for the tare, so its corners had other inputs.
    assert [row.peak_load is None for row in found] == [True] * 6 + [False] * 2


def test_the_responses_and_the_flows_that_a_release_saved_under_noise_are_taken_up(tmp_path):
    copy = shutil.copytree(RELEASED, tmp_path / "copy")
    right = sw.load_result(copy / "noisy")
    series = right.timeseries()
    (copy / "noisy" / "stages" / "simulate.npz").unlink()
    with reports() as seen:
        found = sw.run(
            sw.load_case(copy / "noisy.toml", {"simulation.end": 21}), right.folder, **SIMULATE
        )
    assert [text for text in seen if "t = 20," not in text] == []
    assert np.array_equal(found.timeseries()["u1"][:401], series["u1"])
    predicted = found.simulation.predicted_attenuation
    assert predicted == pytest.approx(right.simulation.predicted_attenuation, rel=1e-9)


def test_a_run_with_an_end_does_not_go_on_from_steps_that_were_lengthened(tmp_path):
    case = sw.load_case(POST, {"simulation.switch_on": 0, "simulation.dt": None})
    free = sw.run(case, tmp_path, **SIMULATE).simulation
    fixed = sw.run(case.updated({"simulation.end": free.end + 1}), tmp_path, **SIMULATE)
    assert free.steps < 0.8 * free.end / free.dt
    np.testing.assert_allclose(np.diff(fixed.timeseries()["t"]), free.dt, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "stops", "records"),
    [
        (
            {"control.capture": "always", "control.feedback": "output", "control.order": 10},
            [("shedding", 9), ("capture: law 2.*energy", 2), ("simulate", 9)],
            ["shedding", "capture", "simulate", "replay_checkpoint"],
        ),
        (
            {"control.feedback": "robust", "control.order": 6, "control.limit": 0.3}
            | {"envelope": {"reynolds": [90, 90], "delay": 0, "gain": [1, 1.1]}},
            [("controller: round 1.*tuning", 3), ("controller: round 2.*energy", 3)],
            ["controller", "simulate", "checkpoint"],
        ),
    ],
    ids=["schedule", "robust"],
)
def test_the_designs_for_shedding_go_on(tmp_path, changes, stops, records):
    case = sw.load_case(POST, changes)
    sw.run(case, tmp_path / "whole", until="gain")
    shutil.copytree(tmp_path / "whole", tmp_path / "cut")
    with reports() as unbroken:
        sw.run(case, tmp_path / "whole", **SIMULATE)
    for stop in stops:
        with reports(*stop):
            sw.run(case, tmp_path / "cut", **SIMULATE)
    with reports() as last:
        sw.run(case, tmp_path / "cut", **SIMULATE)
    assert len(last) < len(unbroken) and not any("tuning" in text for text in last)
    assert_same_records(tmp_path / "cut", tmp_path / "whole", *records)
