"""Disturbances in the nonlinear flow and in the linear designs, and the energy as an objective."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from commands import DUCT
from dense_reference import Dense, matrices_of, relative
from hypothesis import given, settings
from hypothesis import strategies as st
from small_flows import linearized

import stillwake as sw
from stillwake.case.weights import design_options
from stillwake.control.synthesis.lqg import balanced_design, solve_lqr
from stillwake.core.runtime.progress import silent
from stillwake.flow.devices.instruments import Disturbances
from stillwake.flow.regions import BoxMass
from stillwake.flow.stepping.noise import next_actions
from stillwake.simulation.noise.responses import noise_model
from stillwake.simulation.plants import plant_of

PUSH = {"type": "body-force", "at": (0.4, 0.4), "radius": 0.3}
PULL = {"type": "body-force", "at": (0.9, 0.6), "radius": 0.3, "direction": (1, 1)}
JET = {"type": "slot", "boundary": "Walls", "between": ((0.3, 0.0), (0.9, 0.0)), "lag": 0.2}
PROBES = [{"type": "velocity-y", "at": (0.7, 0.5)}, {"type": "lift"}]


def duct_with(**keys):
    return sw.load_case(DUCT, **{"actuators": [PULL], "sensors": PROBES} | keys)


@settings(max_examples=6)
@given(st.sampled_from([0.2, 0.1, 0.04]), st.sampled_from([0.0, 0.01, 0.1]), st.integers(0, 99))
def test_the_noise_s_integral_grows_by_its_intensity_at_any_step(dt, lag, seed):
    count = 2000
    noise = Disturbances(None, None, np.full(count, lag), np.full(count, 3.0))
    actions = integral = np.zeros(count)
    for step in range(round(3 / dt)):
        # The noise ends at t = 2, and the lag runs out.
        actions = next_actions(noise, actions, seed if step < round(2 / dt) else None, step, dt)
        integral = integral + actions * dt
    assert np.mean(integral**2) == pytest.approx(3.0 * 2, rel=0.12)


@pytest.mark.parametrize("device", [PUSH, JET])
def test_a_disturbance_does_what_an_actuator_with_its_actions_does(device):
    noisy = linearized(duct_with(disturbances=[device | {"intensity": 1e-2}]))
    commanded = linearized(duct_with(actuators=[PULL, device | {"lag": 1e-13}]))
    flow, twin = (sw.Simulation(x, 0.05, np.zeros(x.domain.space.size)) for x in (noisy, commanded))
    flow.seed = 3
    actions = np.zeros(1)
    for step in range(20):
        actions = next_actions(noisy.instruments.disturbances, actions, 3, step, 0.05)
        flow.step([0.1])
        twin.step([0.1, *actions])
        if step == 9:
            flow.restore(**flow.state())
    assert relative(flow.deviation, twin.deviation) < 1e-9
    assert relative(flow.own_state, twin.own_state[:-1]) < 1e-9
    assert [*flow.y, flow.drag] == pytest.approx([*twin.y, twin.drag], rel=1e-7)


def test_the_predicted_energies_are_those_of_a_dense_lyapunov_equation():
    noises = [PUSH | {"lag": 0.5, "intensity": 0.25}, JET | {"lag": 1.0}]
    linear = linearized(duct_with(actuators=[PULL | {"lag": 0.3}], disturbances=noises))
    every = linearized(duct_with(actuators=[PULL | {"lag": 0.3}, PUSH | {"lag": 0.5}, noises[1]]))
    dense = Dense(matrices_of(every.system))
    fields = every.fields(dense.N) + every.lifting @ dense.N[-3:]
    energy = fields.T @ BoxMass(every.domain.space, None).times(fields) / 2
    B, Bw = dense.B[:, :1], dense.B[:, 1:] * [0.5, 1]
    K = np.random.default_rng(0).standard_normal((1, len(linear.system.B)))
    law = sw.StateSpace(-2 * np.eye(1), np.array([[4.0, 0.0]]), -15 * np.eye(1), np.zeros((1, 2)))

    def mean_energy(A, push):
        assert np.linalg.eigvals(A).real.max() < 0
        spread = scipy.linalg.solve_continuous_lyapunov(A, -push @ push.T)
        return np.sum(spread[: len(energy), : len(energy)] * energy)

    free = mean_energy(dense.A, Bw)
    model = noise_model(linear, dense.eigenvalues()[:4], silent).refined(16)
    assert model.widths @ model.free_spectrum == pytest.approx(free, rel=2e-3)
    loop = np.block([[dense.A, B @ law.C], [law.B @ dense.C, law.A]])
    right = free / mean_energy(loop, scipy.linalg.block_diag(Bw, 0.1 * law.B))
    found = model.attenuation(law.response(model.frequencies), np.full(2, 0.1))
    assert found == pytest.approx(right, rel=2e-3) and abs(right - 1) > 0.02
    model = noise_model(linear, dense.eigenvalues()[:4], silent, gain=K).refined(16)
    right = free / mean_energy(dense.A - B @ K @ dense.N[:-2], Bw)
    found = model.attenuation(np.ones((len(model.frequencies), 1, 1)), np.zeros(1))
    assert found == pytest.approx(right, rel=2e-3) and abs(right - 1) > 0.02


def test_the_kalman_filter_is_that_of_the_disturbances():
    noises = [PUSH | {"intensity": 1e-6}, PULL | {"intensity": 4e-8, "at": (0.2, 0.7)}]
    case = duct_with(disturbances=noises, control={"input_weight": 1e-3, "sensor_weight": 1e-3})
    linear = linearized(case)
    options = design_options(case)
    regulator = solve_lqr(linear.regulated, options, silent)
    design = balanced_design(plant_of(linear), regulator.K, regulator.Z, options, silent)
    dense = Dense(matrices_of(linear.system))
    Bw = dense.N.T @ linear.domain.P.T @ linear.instruments.disturbances.body_force * [1, 0.2]
    L = scipy.linalg.solve_continuous_are(dense.A.T, dense.C.T, Bw @ Bw.T, 1e-3 * np.eye(2))
    L = L @ dense.C.T / 1e-3
    K = dense.gain(1e-3) @ dense.N
    A = dense.A - dense.B @ K - L @ (dense.C - dense.D @ K)
    right = sw.StateSpace(A, L, -K, np.zeros((1, 2))).response([0.1, 1, 5])
    assert relative(design.truncated(design.model.order).response([0.1, 1, 5]), right) < 1e-4


@pytest.mark.parametrize("box", [None, ((0.5, 0.0), (1.5, 0.6))])
def test_the_gain_for_the_energy_s_modes_nears_that_for_the_whole_energy(box):
    errors = []
    for modes in (3, 24):
        objectives = [PROBES[0], {"type": "energy", "box": box, "modes": modes}]
        control = {"input_weight": 1e-2, "output_weight": [0.1, 3]}
        case = duct_with(disturbances=[PUSH], objectives=objectives, control=control)
        linear = linearized(case)
        dense = Dense(matrices_of(linear.system))
        fields = linear.domain.P.toarray()
        Q = 3 * fields.T @ BoxMass(linear.domain.space, box).times(fields) / 2
        Q += 0.1 * np.outer(*[linear.system.C[0]] * 2)
        K = solve_lqr(linear.regulated, design_options(case), silent).K
        # On what the actuator and the disturbance stir up.
        B = np.hstack([dense.B, dense.N.T @ linear.disturbances.B])
        reached = dense.N @ scipy.linalg.solve_continuous_lyapunov(dense.A, -B @ B.T)
        errors.append(relative(K @ reached, dense.gain(1e-2, Q) @ reached))
    assert errors[1] < 1e-3 < errors[0]


def test_noise_at_a_wall_gets_a_lag_and_a_note():
    placed = linearized(duct_with(disturbances=[JET | {"lag": None}])).instruments
    assert placed.disturbances.lags == [0.25]
    assert any("disturbances.1" in each.text and "lag" in each.text for each in placed.remarks)
    assert replace(placed.disturbances, intensities=np.array([7.0])).amplitudes == [1]
