"""The time steps under an inflow that changes, against exact solutions and other routes."""

import numpy as np
import pytest
from changing_inflows import RAMP, busy_duct, following
from hypothesis import given
from hypothesis import strategies as st
from small_flows import OUTFLOW, annulus, disc, duct, linearized, meshed
from terms_on_ranks import SPONGE
from twins_on_ranks import DEVICES, Damper, at_rest, figures

import stillwake as sw
from stillwake.flow.inflow.base_flows import BaseFlows, require_changeable_inflow
from stillwake.flow.inflow.table import SpeedTable
from stillwake.simulation.driver import advance

STREAM = {"West": {"type": "inflow", "velocity": (1, 0)}, "East": OUTFLOW}
PROBES = [{"type": "velocity-x", "at": (1.5, 0.3)}, {"type": "velocity-y", "at": (-1, 0.4)}]


class Fan(sw.WallActuator):
    def velocity(self, wall):
        return np.array([1.0, 0.0])


@pytest.fixture(scope="module")
def cylinder(tmp_path_factory):
    """An actuator on its inlet can do what a change of the inflow does."""
    keys = {"reynolds": 20, "actuators": [Fan(boundary="West")], "sensors": PROBES}
    return linearized(disc(tmp_path_factory.mktemp("disc"), STREAM, **keys))


def raw(flow):
    return [*(flow.steady_y + flow.y), flow.drag * flow.inflow**2]


def test_pulsating_channel_flow_is_met_to_second_order(tmp_path):
    """Womersley's solution for a given flux, two widths behind the inlet."""
    taps = [{"type": "pressure", "at": (x, 0.5)} for x in (2.2, 2.8)]
    case = duct(tmp_path, reynolds=2, sensors=[{"type": "velocity-x", "at": (2.5, 0.5)}, *taps])
    linear, omega = linearized(case.updated({"mesh.refine": 1})), 4 * np.pi
    k = np.sqrt(1j * omega / case.viscosity) / 2
    shape = 1 - np.tanh(k) / k
    pulse = -0.5j * 2 / 3 / shape * np.array([1 - 1 / np.cosh(k), 0.6j * omega])
    mean = np.array([1, 0.6 * 8 * case.viscosity])
    times = np.linspace(0, 1, 161)
    pairs = list(zip(times, 1 + 0.5 * np.sin(omega * times), strict=True))
    errors = []
    for dt in (1 / 40, 1 / 80, 1 / 160):
        flow, misses = following(linear, pairs, dt), []
        while flow.t < 1 - dt / 2:
            y = flow.step() + flow.steady_y
            exact = mean + (pulse * np.exp(1j * omega * flow.t)).real
            misses.append(np.abs([y[0], y[1] - y[2]] - exact) / np.abs(pulse))
        errors.append(np.max(misses[len(misses) // 2 :], axis=0))
    assert len(flow._changing.anchors) > 2
    assert np.log2(errors[0][1] / errors[1][1]) == pytest.approx(2, abs=0.1)
    assert np.log2(errors[1][1] / errors[2][1]) == pytest.approx(2, abs=0.1)
    assert (errors[2] < [5e-4, 3e-3]).all()


def test_a_ramp_converges_to_what_an_actuator_on_the_inlet_does(cylinder):
    table, found, driven = SpeedTable(RAMP), [], []
    for dt in (0.01, 0.005, 0.0025):
        flow, plain = following(cylinder, RAMP, dt), at_rest(cylinder, dt)
        while flow.t < 0.6 - dt / 2:
            flow.step()
            plain.step([table(flow.t) - 1])
        found.append(raw(flow))
        driven.append(raw(plain))
    for errors in (np.abs(np.diff(found, axis=0)), np.abs(np.subtract(found, driven))):
        assert (np.log2(errors[-2] / errors[-1]) > 1.9).all()
    np.testing.assert_allclose(found[-1], driven[-1], rtol=1e-4)
    whole = flow.base_flow().velocity + flow.deviation
    np.testing.assert_allclose(whole, cylinder.steady.velocity + plain.deviation, atol=1e-3)


def test_base_flows_between_the_nodes_are_the_similar_ones(cylinder, tmp_path):
    flows = BaseFlows(cylinder.domain, cylinder.steady, [0.5, 2.0])
    assert flows.error < 1e-4 and len(flows.factors) < 10
    for factor in (0.55, 0.83, 1.7):
        case = disc(tmp_path, STREAM, reynolds=20 * factor)
        similar = factor * meshed(case).steady_state(case).velocity
        assert np.linalg.norm(flows.at(factor).velocity - similar) < 1e-4 * np.linalg.norm(similar)


def test_another_speed_and_length_give_the_same_flow(tmp_path):
    def coefficients(speed, length):
        sides = {"Rim": {"type": "far-field"}}
        case = disc(tmp_path, sides, flow={"speed": speed, "length": length})
        linear, unit = linearized(case.updated({"mesh.scale": length})), length / speed
        flow = following(linear, [(t * unit, factor) for t, factor in RAMP], 0.02 * unit)
        advance(flow, 30)
        return flow.drag, flow.energy / (speed * length) ** 2, flow.inflow

    assert coefficients(30.0, 0.02) == pytest.approx(coefficients(1.0, 1.0), rel=1e-7)


@pytest.mark.slow
def test_without_a_similarity_it_settles_on_the_true_base_flow(tmp_path):
    linear = linearized(busy_duct(tmp_path))
    faster = linearized(busy_duct(tmp_path).updated({"boundaries.Left.speed": 1.37}))
    right = at_rest(faster)
    # The plateau is at no node of the interpolation.
    flow = following(linear, [(0.2, 1.37), (12, 1.37), (13, 2)], 0.04)
    advance(flow, 299)
    assert 1.37 not in flow._changing.base_flows.factors and flow.energy < 1e-8
    whole = flow.base_flow().velocity + flow.deviation
    np.testing.assert_allclose(whole, faster.steady.velocity, atol=1e-7)
    np.testing.assert_allclose(flow.steady_y + flow.y, right.steady_y, rtol=1e-6)
    assert np.multiply(flow.forces, 1.37**2) == pytest.approx(right.forces, rel=1e-6)


def test_a_snapshot_or_a_twin_in_a_ramp_goes_on_alike(tmp_path):
    slot, force = DEVICES["actuators"]
    linear = linearized(duct(tmp_path, **DEVICES | {"actuators": [slot | {"lag": 0.05}, force]}))
    flow, restored = (following(linear, RAMP, 0.02) for _ in range(2))
    advance(flow, 18, Damper())
    twin = flow.twin()
    restored.restore(**(state := flow.state()))
    for each in (flow, twin, restored):
        advance(each, 20, Damper())
    assert figures(twin) == figures(flow)
    np.testing.assert_allclose(figures(restored), figures(flow), rtol=1e-9)
    for other in (at_rest(linear), following(linear, [(1, 2)], 0.02)):
        with pytest.raises(sw.InputError, match="taken at 1.52 times the case's inflow"):
            other.restore(**state)
    flow.start_from(np.zeros_like(flow.deviation))
    np.testing.assert_allclose(figures(flow), figures(at_rest(linear)), atol=1e-12)


def test_flows_whose_inflow_cannot_change_are_refused(tmp_path):
    sucking = {"type": "moving-wall", "velocity": lambda x: [4 * x[1] * (1 - x[1]), 0 * x[1]]}
    for case, cause in [
        (annulus(tmp_path), "this flow has none"),
        (duct(tmp_path, terms=[SPONGE]), "sponge of terms.1"),
        (duct(tmp_path, boundaries={"Right": sucking}), "leaves moving walls out"),
    ]:
        with pytest.raises(sw.InputError, match=f"simulation.inflow.*{cause}"):
            require_changeable_inflow(meshed(case).domain)


@given(st.lists(st.tuples(st.floats(0.01, 9), st.floats(0.05, 20)), min_size=1, max_size=5))
def test_a_table_keeps_to_its_figures(rows):
    gaps, factors = np.transpose(rows)
    table = SpeedTable(list(zip(np.cumsum(gaps), factors, strict=True)))
    t = np.linspace(-1, 50, 500)
    speeds = np.array([table(each) for each in t])
    assert speeds[0] == 1 and (speeds[t >= table.duration] == table.final).all()
    assert table.slowest <= speeds.min() <= speeds.max() <= table.fastest
    assert np.abs(np.diff(np.log(speeds))).max() <= table.fastest_rate * (t[1] - t[0]) + 1e-12
