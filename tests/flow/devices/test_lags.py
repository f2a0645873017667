"""Jets beside pressure taps and a force balance."""

import numpy as np
import pytest
from commands import ROOT, python
from dense_reference import relative
from small_flows import duct, linearized

import stillwake as sw
from stillwake.control.loop import close_loop
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain

TAPS = sw.load_case(ROOT / "examples" / "taps.toml", {"mesh.level": 0})
SLOT = {"type": "slot", "boundary": "Floor", "between": ((1, 0), (1.6, 0))}
PUSH = {"type": "body-force", "at": (1, 0.5), "radius": 0.2}


def test_pressure_and_lift_of_the_nonlinear_flow_follow_the_linear_model(tmp_path):
    """A small sine, in a flow that is stable. At this frequency the jet's rate dominates."""
    study, omega = sw.Study(TAPS.updated({"actuators.2.lag": 0.02}, reynolds=10), tmp_path), 40.0
    flow, rows = study.simulation(dt=2 * np.pi / omega / 150, disturbance=0), []
    for _ in range(900):
        u = 1e-3 * np.sin(omega * (flow.t + flow.dt)) * np.array([1, -0.5])
        rows.append([*flow.step(u), flow.lift] * np.array(np.exp(-1j * omega * flow.t)))
    found = 2j * np.mean(rows[-150:], axis=0) / 1e-3
    right = sw.frequency_response(study.system, omega)[0] @ [1, -0.5]
    np.testing.assert_allclose(found, [*right, right[2]], rtol=0.01)
    without_rate = sw.frequency_response(flow.linear.fluid, omega)[0] @ [1, -0.5]
    assert relative(without_rate, found[:3]) > 0.3


def test_a_lag_is_a_first_order_filter_before_the_actuator(tmp_path):
    sensors = [{"type": "velocity-y", "at": (2, 0.3)}]
    responses = [
        sw.frequency_response(
            linearized(duct(tmp_path, actuators=devices, sensors=sensors)).system, 3.0
        )
        for devices in ([SLOT, PUSH, SLOT], [SLOT | {"lag": 0.2}, PUSH | {"lag": 0.5}, SLOT])
    ]
    assert relative(responses[1], responses[0] / (1 + 3j * np.array([0.2, 0.5, 0]))) < 1e-10


def test_state_feedback_through_a_lag_is_implicit_and_restarts_exactly(tmp_path):
    sensors = [{"type": "pressure", "at": (2, 0.3)}]
    linear = linearized(duct(tmp_path, actuators=[SLOT, PUSH], sensors=sensors))
    K = sw.solve_riccati(linear.system).K
    law = close_loop(linear.domain.comm, Schedule.fixed(K), SignalChain(0.02), 2)
    flow = sw.Simulation(linear, 0.02, np.zeros(linear.domain.space.size))
    flow.step([0.1, 0.1])
    flow.step(law)
    assert flow.u == pytest.approx(-K @ flow.own_state) and flow.u.all()
    snapshot, readings = flow.state(), [flow.step(law) for _ in range(3)]
    flow.restore(**snapshot)
    assert np.array_equal([flow.step(law) for _ in range(3)], readings)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_adjoint_modes_include_the_lags(tmp_path, ranks):
    python(ROOT / "tests" / "support" / "adjoint_on_ranks.py", tmp_path, ranks=ranks, timeout=90)


@pytest.mark.slow
def test_wall_taps_and_lift_alone_still_the_shedding(tmp_path, capsys):
    run = sw.run(TAPS, tmp_path, until="simulate", skip="reduce", verbose=True).simulation
    assert "actuators.1: pressure and forces follow the rate" in capsys.readouterr().out
    assert run.verdict == "stabilised" and run.strouhal is not None
