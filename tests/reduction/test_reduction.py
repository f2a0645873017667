import numpy as np
import pytest
import scipy.linalg
from dense_reference import (
    Dense,
    dense_of,
    random_matrices,
    relative,
    with_mixed_in,
    with_planted_modes,
)
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.reduction.frequency import gains, measure_error
from stillwake.reduction.marginal import Gaps
from stillwake.reduction.truncation import balance

FREQUENCIES = np.geomspace(1e-3, 1e3, 13)


def model_of(dense):
    return sw.StateSpace(dense.A, dense.B, dense.C, dense.D)


@given(st.integers(0, 999), st.integers(8, 80))
def test_frequency_responses_match_dense_solves(seed, n):
    matrices = random_matrices(seed, n=n)
    dense = Dense(matrices)
    right = dense.response(FREQUENCIES)
    assert relative(model_of(dense).response(FREQUENCIES), right) < 1e-10
    assert relative(sw.frequency_response(sw.load_system(matrices), FREQUENCIES), right) < 1e-10


@pytest.mark.parametrize("form", ["galerkin", "arnoldi"])
def test_the_papers_systems_lie_on_the_extended_krylov_space(form):
    matrices, steps = random_matrices(2, n=90, shift=1.5), 3
    dense, M = Dense(matrices), matrices["M"]
    powers = [np.linalg.matrix_power(dense.A, k) @ dense.B for k in range(-steps, steps)]
    V = np.linalg.qr(dense.N @ np.hstack(powers))[0]
    W = V if form == "galerkin" else dense.N @ dense.N.T @ V
    E = V.T @ M @ V if form == "galerkin" else np.eye(len(V.T))
    A, B = np.linalg.solve(E, W.T @ matrices["A"] @ V), np.linalg.solve(E, W.T @ matrices["B"])
    right = sw.StateSpace(A, B, matrices["C"] @ V, dense.D).response(FREQUENCIES)

    reduction = sw.reduce_system(sw.load_system(matrices), steps=steps, form=form)
    assert reduction.model.order == 2 * steps * 2
    assert relative(reduction.model.response(FREQUENCIES), right) < 1e-9
    own = reduction.projected
    pencil = (own["A_m"], own["M_m"]) if form == "galerkin" else (own["T_m"], E)
    at_2i = own["C_m"] @ np.linalg.solve(2j * pencil[1] - pencil[0], own["B_m"]) + dense.D
    assert relative(at_2i, reduction.model.response(2.0)[0]) < 1e-9


@given(st.integers(0, 999), st.integers(2, 12))
def test_truncation_keeps_the_unstable_poles_and_the_error_bound(seed, more):
    model = model_of(Dense(random_matrices(seed)))
    balanced, values = balance(model)
    growing = np.sort_complex(model.poles[model.poles.real > 0].round(8))
    small = balanced.leading(len(growing) + more).model
    np.testing.assert_allclose(
        np.sort_complex(small.poles[small.poles.real > 0].round(8)), growing, atol=1e-7
    )
    error = gains(model.response(FREQUENCIES) - small.response(FREQUENCIES)).max()
    assert error <= 2 * values[small.order :].sum() * (1 + 1e-6) + 1e-9


def test_hankel_values_match_python_control():
    import control

    model = model_of(Dense(random_matrices(0, shift=2.0)))
    np.testing.assert_allclose(
        balance(model)[1][:8], control.hsvd(model.to_control())[:8], rtol=1e-6
    )


@pytest.fixture(scope="module")
def dense_wake(channel):
    return model_of(dense_of(channel.system))


@pytest.mark.parametrize("options", [{"tolerance": 1e-4}, {"tolerance": 0.1}, {"steps": 50}])
@pytest.mark.slow
def test_no_frequency_shows_much_more_than_the_reported_error(channel, dense_wake, options):
    reduction = sw.reduce_system(channel.system, spectrum=channel.spectrum, **options)
    grid = np.concatenate([np.geomspace(1e-5, 1e5, 300), np.linspace(0.01, 40, 1500)])
    worst = gains(dense_wake.response(grid) - reduction.model.response(grid)).max()
    assert reduction.error == pytest.approx(worst, rel=0.1)
    assert reduction.error <= options.get("tolerance", np.inf)


@pytest.mark.parametrize(("space", "steps"), [("extended", 170), ("rational", 200)])
@pytest.mark.slow
def test_many_steps_reach_the_rounding_floor(channel, space, steps):
    """Errors that build up in the basis show as a reduced model that stops improving."""
    options = {"steps": steps, "space": space, "spectrum": channel.spectrum}
    assert sw.reduce_system(channel.system, **options).error < 1e-9


def test_a_sharp_resonance_between_grid_points_is_measured():
    matrices = with_planted_modes([-1e-4 + 37.3j])
    matrices["B"][-2:] *= 1e-2
    system = sw.load_system(matrices)
    reduction = sw.reduce_system(system, steps=8)
    at_resonance = sw.frequency_response(system, 37.3) - reduction.model.response(37.3)
    assert reduction.error == pytest.approx(gains(at_resonance)[0], rel=0.05)


def test_the_closed_loop_is_reduced_and_its_step_response_is_right():
    matrices = random_matrices(4, n=100, shift=0.9)
    dense = Dense(matrices)
    K = dense.gain()
    A, C = dense.A - dense.B @ K @ dense.N, dense.C - dense.D @ K @ dense.N
    closed = sw.load_system(matrices).closed_loop(K)
    model = sw.reduce_system(closed, tolerance=1e-7).model
    right = sw.StateSpace(A, dense.B, C, dense.D).response(FREQUENCIES)
    assert gains(model.response(FREQUENCIES) - right).max() < 1e-7
    exact = (
        C @ np.linalg.solve(A, (scipy.linalg.expm(0.5 * A) - np.eye(len(A))) @ dense.B) + dense.D
    )
    coarse, fine = (sw.step_response(closed, model, 0.5, steps) for steps in (200, 400))
    assert relative(coarse.full[-1], exact) / relative(fine.full[-1], exact) == pytest.approx(
        4, rel=0.1
    )
    assert np.abs(fine.full - fine.reduced).max() < 1e-6


def test_false_unstable_poles_are_named():
    # Stable, but so far from normal that one projected step sees growth.
    A = -np.eye(12) + 3 * np.eye(12, k=1)
    system = sw.load_system({"A": A, "B": np.ones((12, 1)), "C": np.ones((1, 12))})
    reduction = sw.reduce_system(system, steps=1)
    assert reduction.model.poles.real.max() > 0
    assert "full system lacks" in reduction.warnings[0]


def test_true_unstable_poles_raise_no_warning_and_cannot_be_truncated():
    system = sw.load_system(with_planted_modes([0.3 + 2j]))
    assert sw.reduce_system(system, tolerance=1e-3).warnings == ()
    with pytest.raises(sw.InputError, match="2 unstable poles"):
        sw.reduce_system(system, order=1)
    with pytest.raises(sw.ComputationError, match="missed the tolerance"):
        sw.reduce_system(system, order=3, tolerance=1e-6)


def test_conversions_keep_the_response():
    model = model_of(Dense(random_matrices(0)))
    right = model.response(2.0)[0]
    assert relative(model.to_control()(2j), right) < 1e-10
    assert relative(model.to_pymor().transfer_function.eval_tf(2j), right) < 1e-10


@pytest.mark.parametrize(
    ("block", "n"),
    [
        ([[0.0]], 40),
        ([[0.0]], 420),
        (np.zeros((2, 2)), 40),
        (np.eye(2, k=1), 40),
        ([[0.0, 3.0], [-3.0, 0.0]], 40),
        (np.diag([0.5, 0.0, -1e-9]), 40),
    ],
    ids=["integrator", "large", "two integrators", "double integrator", "oscillator", "mixed"],
)
def test_poles_on_the_axis_are_kept_and_the_tolerance_is_met(block, n):
    matrices = with_mixed_in(block, n)
    system = sw.load_system(matrices)
    reduction = sw.reduce_system(system, tolerance=1e-4)
    assert reduction.warnings == () and reduction.model.order <= 20
    for pole in np.linalg.eigvals(block):
        assert np.abs(reduction.model.poles - pole).min() < 1e-6
    grid = [0.02, 0.1, 1.0, 2.999, 3.001, 30.0]
    assert gains(Dense(matrices).response(grid) - reduction.model.response(grid)).max() <= 1e-4
    assert sw.step_response(system, reduction.model, steps=2).times[-1] < 100


@pytest.mark.parametrize("time_unit", [1e-8, 1e8])
def test_the_error_holds_in_any_unit_of_time(time_unit):
    matrices = with_mixed_in([[0.0]])
    matrices |= {name: time_unit * matrices[name] for name in "AB"}
    reduction = sw.reduce_system(sw.load_system(matrices), tolerance=1e-4)
    grid = time_unit * FREQUENCIES
    assert gains(Dense(matrices).response(grid) - reduction.model.response(grid)).max() <= 1e-4
    assert reduction.warnings == () and 0.0 in reduction.model.poles


def test_an_integrator_does_not_excuse_a_missed_tolerance():
    with pytest.raises(sw.ComputationError, match="missed the tolerance"):
        sw.reduce_system(sw.load_system(with_mixed_in([[0.0]])), tolerance=1e-16)


def test_a_wrong_sign_of_a_is_named():
    small, large = (sw.load_system(with_planted_modes([], n), names={"A": "-A"}) for n in (20, 600))
    assert "sign of A" in sw.reduce_system(small).warnings[0]
    with pytest.raises(sw.InputError, match="sign of A"):
        sw.reduce_system(large)


def test_arguments_that_cannot_have_their_effect_are_named():
    system = sw.load_system(random_matrices(0, n=12, shift=2.0))
    assert "order 6, not 9" in sw.reduce_system(system, order=9).warnings[0]
    assert "truncate is off" in sw.reduce_system(system, order=2, truncate=False).warnings[0]
    other = model_of(Dense(random_matrices(0, inputs=1)))
    integrator = sw.load_system({"A": np.diag([0.0, -1.0]), "B": [1, 1], "C": [1, 1]})
    for call, cause in (
        (lambda: sw.reduce_system(system, steps=2.5), "must be a positive integer"),
        (lambda: sw.frequency_response(system, [1j]), "ω, and not iω"),
        (lambda: sw.frequency_response(integrator, 0.0), "has a pole there"),
        (lambda: sw.step_response(system, other), "3 outputs and 1 inputs"),
        (lambda: system.closed_loop(np.ones((12, 2))), r"K has the shape \(12, 2\)"),
    ):
        with pytest.raises(sw.StillwakeError, match=cause):
            call()


def test_an_error_that_leaves_out_the_systems_own_rates_is_no_measurement():
    system = sw.load_system({"A": np.diag([-1.0, -3.0]), "B": [[1], [1]], "C": [[1, 1]]})
    wrong = sw.StateSpace(-np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1)))
    with pytest.raises(sw.ComputationError, match="could not tell"):
        measure_error(system, wrong, wrong, np.array([-1.0 + 0j]), Gaps(((0.0, 1e3),)))
