"""The lifting of a wall actuator is part of the method, and must not show in a cost at a wall."""

from dataclasses import replace

import numpy as np
import pytest
from dense_reference import relative
from hypothesis import given, settings
from hypothesis import strategies as st
from small_flows import duct, linearized, meshed
from stretched_grids import stretched_case

import stillwake as sw
from stillwake.core.sparse import multiply
from stillwake.flow import linearization
from stillwake.simulation.plants import plant_of
from stillwake.store.corrections.lifting import cost_corrections, lag_corrections

SLOT = {"type": "slot", "boundary": "Floor", "between": ((1, 0), (1.6, 0))}
PUSH = {"type": "body-force", "at": (1, 0.5), "radius": 0.2}
SHEAR = {"type": "wall-shear", "boundary": "Floor", "at": (2, 0)}
ON_BODY = {"type": "wall-shear", "boundary": "Body", "at": (0.0647, -0.4915)}
PROBE = {"type": "velocity-x", "at": (2, 0.3)}
CLOSE = {"type": "velocity-x", "at": (2, 0.02)}
TAP = {"type": "pressure", "at": (2, 0)}
DRAG = {"type": "drag", "boundary": "Floor"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("duct")


@settings(max_examples=6)
@given(st.sampled_from([SHEAR, CLOSE, TAP, DRAG]), st.booleans(), st.integers(0, 99))
def test_another_lifting_gives_the_same_closed_loop(folder, output, is_objective, seed):
    """Z + P X is a lifting too, for any X without divergence. The state is then v − X a."""
    outputs = (
        {"sensors": [PROBE], "objectives": [output]} if is_objective else {"sensors": [output]}
    )
    linear = linearized(duct(folder, actuators=[SLOT, PUSH], **outputs))
    domain, fluid, rate = linear.domain, linear.fluid, 1 / linear.instruments.lags[0]
    X = domain.mass.solve(multiply(domain.M, domain.velocity.random(2, seed))) * [1, 0]
    Z = linear.lifting + domain.P @ X
    B = fluid.B + multiply(fluid.A, X)
    terms = linearization.InputTerms(B, Z, linear.instruments.body_force)
    C, D, E = linearization.output_terms(domain, linear.jacobian, 0.1, linear.instruments, terms)
    moved = replace(fluid, B=B, C=C, D=D)
    system = linearization._with_lags(moved, E, linear.instruments.lags)
    # This lifting is not orthogonal, so a' = (u − a) / τ drives the fluid as well.
    push = np.append(rate * multiply(fluid.M, X[:, 0]), 0.0)[:, None]
    system = replace(system, B=system.B - push * [1, 0])
    system = system.with_loop(-push, np.eye(len(push))[:, -1:])
    other = replace(linear, fluid=moved, system=system, lifting=Z)
    K, found = (sw.solve_riccati(each.regulated).K for each in (linear, other))
    assert relative(found, np.column_stack([K[:, :-1], K[:, -1] + K[:, :-1] @ X[:, 0]])) < 1e-5


def test_the_cost_weighs_what_the_sensor_reads_in_the_nonlinear_flow(folder):
    linear = linearized(duct(folder, actuators=[SLOT], sensors=[SHEAR], objectives=[CLOSE, SHEAR]))
    flow = sw.Simulation(linear, 0.01, np.zeros(linear.domain.space.size))
    for _ in range(5):
        flow.step([0.1])
    assert linear.regulated.C[1] @ flow.v == pytest.approx(flow.y[0], rel=1e-9)


class Sheet(sw.FieldSensor):
    height: float

    def weight(self, points):
        return np.exp(-points[:, 1:] / self.height) * [1, 0]


@pytest.mark.parametrize(
    ("devices", "lags", "words"),
    [
        ({"sensors": [PROBE]}, [0, 0], []),
        ({"sensors": [Sheet(height=0.5)]}, [0, 0], []),
        ({"sensors": [PROBE], "objectives": [{"type": "energy"}]}, [0, 0], []),
        ({"sensors": [PROBE], "actuators": [SLOT | {"lag": 0.2}]}, [0.2], []),
        ({"sensors": [SHEAR], "actuators": [PUSH]}, [0], []),
        ({"sensors": [SHEAR]}, [0.05, 0], ["wall lags", "true readings"]),
        ({"sensors": [CLOSE]}, [0.05, 0], ["wall lags", "true readings"]),
        ({"sensors": [Sheet(height=0.04)]}, [0.05, 0], ["wall lags", "true readings"]),
        ({"sensors": [PROBE], "objectives": [DRAG]}, [0.05, 0], ["wall lags", "true readings"]),
        ({"sensors": [SHEAR], "objectives": [PROBE]}, [0.05, 0], ["wall lags"]),
        ({"sensors": [TAP]}, [0.05, 0], ["true readings"]),
        ({"sensors": [SHEAR], "actuators": [SLOT | {"lag": 0.2}]}, [0.2], ["true readings"]),
    ],
)
def test_only_outputs_at_a_wall_bring_a_lag_and_change_a_fingerprint(folder, devices, lags, words):
    case = duct(folder, **{"actuators": [SLOT, PUSH]} | devices)
    placed = (flow := meshed(case)).instruments(case)
    assert placed.lags.tolist() == lags
    assert lag_corrections(case, flow.domain, placed) + cost_corrections(placed) == words


def test_a_turning_body_needs_a_lag_for_its_shear_but_not_for_its_lift(tmp_path):
    turning = {"type": "rotation", "boundary": "Body"}
    by_shear, by_lift = (
        linearized(stretched_case(tmp_path, 1e-3, actuator=turning, sensor=sensor))
        for sensor in (ON_BODY, {"type": "lift"})
    )
    assert by_shear.instruments.lags.all() and not by_lift.instruments.lags.any()
    assert abs(by_lift.fluid.D) < 0.01 * abs(by_shear.fluid.D)


@pytest.mark.slow
@pytest.mark.parametrize("sensor", [ON_BODY, {"type": "lift"}])
def test_thinner_cells_at_the_wall_leave_the_loop_alone(tmp_path, sensor):
    """Its gain K (sM − A)⁻¹B near the shedding frequency; for the shear, the filter's too."""
    slot = {"type": "slot", "boundary": "Body", "angles": (60, 90)}
    found = []
    for wall in (3e-3, 3e-4):
        case = stretched_case(tmp_path / str(wall), wall, actuator=slot, sensor=sensor)
        plant = plant_of(linearized(case.updated(reynolds=30)))
        systems = [plant.regulated, *[plant.disturbed.dual] * (sensor is ON_BODY)]
        loops = [replace(each, C=sw.solve_riccati(each).K, D=np.zeros((1, 1))) for each in systems]
        found.append([sw.frequency_response(loop, 0.8).item() for loop in loops])
    assert found[0] == pytest.approx(found[1], rel=0.05)
