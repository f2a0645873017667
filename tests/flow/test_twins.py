"""Flows that share a factorisation and step together, and what a snapshot restores."""

import numpy as np
import pytest
from commands import ROOT, python
from dense_reference import relative
from small_flows import duct, linearized
from twins_on_ranks import DEVICES, at_rest, together_and_alone

import stillwake as sw
from stillwake.core.solvers.saddle import SaddleSolver
from stillwake.flow.stepper import step_together


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("twins")


@pytest.fixture(scope="module")
def linear(folder):
    return linearized(duct(folder, **DEVICES))


@pytest.mark.parametrize(("count", "solver"), [(2, "direct"), (11, "direct"), (3, "iterative")])
def test_flows_that_step_together_go_as_each_does_alone(folder, count, solver):
    linear = linearized(duct(folder, **DEVICES, solver={"step": solver}))
    together, alone = together_and_alone(linear, count)
    assert together == pytest.approx(alone, rel=1e-11, abs=1e-12)
    assert len(np.unique(together[:, 1])) == count


def test_two_ranks_find_the_same(folder, linear):
    python(ROOT / "tests" / "support" / "twins_on_ranks.py", folder, ranks=2, timeout=120)
    together, alone = np.load(folder / "found.npy")
    assert together == pytest.approx(alone, rel=1e-10, abs=1e-11)
    assert together == pytest.approx(together_and_alone(linear, 7)[1], rel=1e-8, abs=1e-9)


def test_twins_with_one_time_step_share_a_factorisation_and_a_solve(linear, monkeypatch):
    calls = []

    def count_calls(name):
        method = getattr(SaddleSolver, name)
        monkeypatch.setattr(SaddleSolver, name, lambda *given: calls.append(name) or method(*given))

    for name in ("factor", "solve_with_pressure", "close"):
        count_calls(name)
    first = at_rest(linear)
    flows = [first, first.twin(), first.twin()]
    for flow in flows:
        flow.change_step(0.01)
    assert calls.count("factor") == 2 and calls.count("close") == 1
    calls.clear()
    step_together(flows)
    for flow in (first, *flows[:2]):
        flow.close()
    flows[2].step()
    flows[2].close()
    assert calls == ["solve_with_pressure", "solve_with_pressure", "close"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_flow_that_blows_up_leaves_the_others_alone(linear):
    calm = at_rest(linear)
    wild = calm.twin()
    alone = calm.twin()
    failures = step_together([wild, calm], [[0, 1e200], [0.1, 0]])
    assert isinstance(failures[0], sw.ComputationError) and failures[1] is None
    assert step_together([wild, calm], [None, [0.1, 0]])[1] is None
    assert calm.y == pytest.approx([alone.step([0.1, 0]) for _ in range(2)][-1], rel=1e-12)


def test_a_wrong_call_moves_no_flow(linear):
    flow = at_rest(linear)
    twin = flow.twin()
    closed = flow.twin()
    closed.close()
    for flows, inputs, cause in [
        ([flow, twin], [None], "one input for each of the 2"),
        ([flow, twin], [None, [1.0]], "2 finite numbers"),
        ([flow, flow], None, "listed twice"),
        ([flow, closed], None, "has been closed"),
    ]:
        with pytest.raises(sw.InputError, match=cause):
            step_together(flows, inputs)
    assert flow.t == twin.t == 0 and step_together([]) == []


def test_the_sensors_read_poiseuille_s_flow_as_the_base_flow(linear):
    assert at_rest(linear).steady_y == pytest.approx([0.8, 0.84, 0.4, 2.4], abs=1e-8)


def test_a_snapshot_restores_the_pressure(linear):
    """One that lacks it, as in stored folders, gets it to second order in the time step."""
    errors = []
    for steps in (40, 80):
        flow = at_rest(linear, 0.4 / steps)
        for _ in range(steps):
            flow.step([0, 5 * np.sin(5 * (flow.t + flow.dt))])
        snapshot = flow.state()
        right = flow.pressure
        flow.step([1, 1])
        flow.restore(**snapshot)
        assert np.array_equal(flow.pressure, right)
        flow.step([1, 1])
        flow.restore(snapshot["fields"], snapshot["readings"])
        errors.append(relative(flow.pressure, right))
    assert errors[0] < 1e-3 and errors[1] < errors[0] / 3
