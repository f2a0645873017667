"""Functions of the state, and forcing in open loop, on the smallest wake."""

import csv
import functools

import numpy as np
import pytest
from commands import POST, SUPPORT, in_process, python
from own_laws_on_ranks import CASE, SIMULATE, results

import stillwake as sw
from stillwake.control.user_law import argument_count
from stillwake.reporting.verdict import headline
from stillwake.rig import verification

FORCING = {"amplitude": 0.1, "strouhal": 0.21, "phase": [0, 180]}


def test_whatever_can_take_the_time_and_the_reading_gets_those_alone():
    def law(t, y, v):
        pass

    @functools.wraps(law)
    def decorated(*arguments):
        return law(*arguments, 2.0)

    class Agent:
        def __call__(self, t, y):
            pass

    released = [lambda t, y, v=1: 0, lambda t, y=0: 0, lambda *a: 0, decorated, Agent(), max]
    assert set(map(argument_count, [*released, functools.partial(law, v=2)])) == {2}
    assert argument_count(law) == argument_count(lambda t, y, v, k=1: 0) == 3
    assert argument_count(lambda t: 0) == argument_count(lambda t, *, size=1: 0) == 1
    for unfit in (lambda: 0, lambda t, y, v, w: 0, lambda t, y, *, v: 0):
        with pytest.raises(sw.InputError, match=r"must take \(t, y\)"):
            argument_count(unfit)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"forcing.amplitude": [1, 2, 3]}, "forcing.amplitude: give one number, or a list of 2"),
        ({"forcing.phase": []}, "forcing.phase: give one number"),
        ({"actuators": []}, r"needs \[\[actuators"),
        ({"control.feedback": "none"}, "Drop one of the two"),
        ({"control.file": "other.mat"}, "Keep one"),
        ({"flow.wavenumber": 1}, "forcing: its verdict"),
    ],
)
def test_forcing_that_does_not_fit_is_named(changes, words):
    with pytest.raises(sw.InputError, match=words):
        CASE.updated(forcing=FORCING).updated(changes)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return sw.Study(CASE, tmp_path_factory.mktemp("own"))


@pytest.mark.slow
def test_a_function_of_the_state_is_a_loop_by_hand_behind_the_chain(study, tmp_path, many):
    found = results(tmp_path / "one")
    flow, commands = study.simulation(disturbance=1e-3), [np.zeros(2)]
    for step in range(50):
        commands.append(commands[-1] if step % 2 else -study.gain @ flow.v)
        flow.step(commands[-2])
    np.testing.assert_allclose(found[1:51], np.array(commands)[:-1, 0], rtol=1e-7, atol=1e-14)
    python(SUPPORT / "own_laws_on_ranks.py", tmp_path, ranks=many)
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), found, rtol=1e-5, atol=1e-10)


@pytest.mark.slow
def test_verify_gives_a_function_the_state_that_a_gain_acts_on(study, monkeypatch):
    plan = verification._plan
    monkeypatch.setattr(verification, "_plan", lambda *arguments: plan(*arguments)[-2:-1])
    monkeypatch.setattr(verification, "report", lambda *arguments: None)
    envelope = {"reynolds": [70, 90], "delay": 0, "gain": [1, 1]}
    K, seen = study.gain, []

    def law(t, y, v):
        seen.append(v)
        return -K @ v

    (right,) = sw.verify(study.folder, envelope=envelope, refine=False).verification.rows
    sw.run(CASE.updated({"simulation.end": 1}), study.folder, controller=law, **SIMULATE)
    with pytest.raises(sw.InputError, match="reads the state"):
        sw.verify(study.folder, controller=law)
    options = {"envelope": envelope, "refine": False, "controller": law}
    (row,) = sw.verify(study.folder, **options).verification.rows
    assert row.reynolds == 70 and row.outcome == right.outcome == "steady elsewhere"
    assert not (seen[0].flags.writeable or seen[-1].flags.writeable)
    # The two base flows differ, so both laws hold the flow at the same distance from this one.
    assert row.energy == pytest.approx(right.energy, rel=1e-6)


@pytest.mark.slow
def test_the_wake_locks_on_near_its_own_frequency_and_not_far_from_it(tmp_path):
    case = sw.load_case(POST, forcing=FORCING)
    over = {"forcing.strouhal": [0.12, 0.21]}
    found = sw.sweep(case, over=over, skip="reduce", until="simulate", output=tmp_path)
    far, near = found.points
    with (tmp_path / "sweep.csv").open() as table:
        cells = [(row["response"], row["stabilised"]) for row in csv.DictReader(table)]
    assert cells == [("not locked on", ""), ("locked on", "")]
    assert "not locked on at 1, locked on at 1" in (tmp_path / "report.html").read_text()
    assert far.strouhal_controlled == pytest.approx(far.strouhal, rel=0.02)
    assert near.strouhal_controlled == pytest.approx(0.21, rel=1e-4)

    folder = tmp_path / near.folder
    assert "simulate    kept" in (said := in_process("run", folder / "case.toml", "-o", folder))
    assert "It locks on" in said and "stabilised" not in said
    for command in ("verify", "export"):
        assert "is no feedback" in in_process(command, folder, status=2)
    for point in found.points:
        longer = case.updated(point.settings | {"simulation.end": 600})
        series = sw.run(longer, tmp_path / point.folder, **SIMULATE).timeseries()
        late = series["drag"][series["t"] > 300]
        assert point.mean_drag_controlled == pytest.approx(late.mean(), rel=3e-4)


@pytest.mark.slow
def test_a_stable_flow_answers_weak_forcing_as_its_linear_system_does(tmp_path):
    case = sw.load_case(
        POST, {"simulation.disturbance": "auto", "flow.force_length": 2}, reynolds=30
    )
    omega, size = 0.9, 1e-3
    study = sw.Study(case, tmp_path, controller=lambda t: [size * np.cos(omega * t), 0])
    result = study.run(**SIMULATE)
    run, series = result.simulation, result.timeseries()
    assert (run.verdict, run.response) == ("forced", "locked on")
    assert run.strouhal_controlled == pytest.approx(omega / np.pi, rel=1e-4)
    assert run.mean_drag_controlled == pytest.approx(result.steady.drag, rel=1e-5)
    t, y = series["t"][-300:], series["y1"][-300:]
    a, b = np.linalg.lstsq(np.column_stack([np.cos(omega * t), -np.sin(omega * t)]), y)[0]
    right = sw.frequency_response(study.system, [omega])[0, 0, 0]
    assert (a + 1j * b) / size == pytest.approx(right, rel=0.01)

    short = case.updated({"simulation.end": 0.3})
    result = sw.run(short, tmp_path, controller=lambda t: [0.1, 0], **SIMULATE)
    assert "neither locked on nor settled" in headline(result)
    result = sw.run(case, tmp_path, controller=lambda t: [0.1, 0], **SIMULATE)
    assert result.simulation.response == "steady"
    gust = {"simulation.inflow": [[0, 1], [5, 1.1]]}
    for changes, function, words in (
        (gust, lambda t: [0, 0], "Drop simulation.inflow"),
        ({"forcing": FORCING}, lambda t: [0, 0], r"has \[forcing\]"),
        ({"forcing": FORCING | {"strouhal": 25}}, None, "fewer than 4 samples"),
    ):
        with pytest.raises(sw.InputError, match=words):
            sw.run(case.updated(changes), tmp_path, controller=function, **SIMULATE)
