from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from dense_reference import Dense, dense_of, random_matrices, relative, with_planted_modes
from hypothesis import given
from hypothesis import strategies as st
from stretched_grids import stretched_case

import stillwake as sw
from stillwake.control.riccati import schur
from stillwake.control.riccati.dense import solve_small_riccati
from stillwake.control.riccati.residual import true_residual
from stillwake.core.sparse import own_rows

METHODS = ["rational", "ebara"]


@pytest.fixture(autouse=True, scope="module")
def krylov_spaces_alone():
    """No dense solve steps in here, however small a system is."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schur, "MOST_STATES", 0)
        yield


@given(st.integers(0, 999), st.integers(1, 40), st.floats(0.1, 10))
def test_doubling_matches_scipy(seed, n, shift):
    m = random_matrices(seed, n=n)
    right = scipy.linalg.solve_continuous_are(m["A"], m["B"], m["C"].T @ m["C"], np.eye(2))
    assert relative(solve_small_riccati(m["A"].T, m["B"], m["C"].T, shift, 1e-12), right) < 1e-8


@given(
    seed=st.integers(0, 999),
    method=st.sampled_from(METHODS),
    n=st.integers(9, 70),
    constraints=st.integers(0, 8),
    R=st.tuples(st.floats(0.1, 10), st.floats(0.1, 10)),
    Q=st.floats(0.1, 10),
)
def test_the_gain_matches_a_dense_solve(seed, method, n, constraints, R, Q):
    matrices = random_matrices(seed, n=n, constraints=constraints, shift=0.9)
    solution = sw.solve_riccati(
        sw.load_system(matrices), method=method, tolerance=1e-10, input_weight=R, output_weight=Q
    )
    assert solution.method == method
    assert relative(solution.K, Dense(matrices).gain(np.array(R), Q)) < 1e-7


@given(st.integers(0, 999), st.integers(1, 30))
def test_the_residual_is_that_of_the_dense_equation(seed, rank):
    matrices = random_matrices(seed, n=80)
    dense = Dense(matrices)
    Z = dense.N @ np.random.default_rng(seed).standard_normal((74, rank)) / 10
    assert true_residual(sw.load_system(matrices), Z) == pytest.approx(dense.residual(Z), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_the_wake_reaches_its_true_residual_on_the_constraint(channel, method):
    solution = sw.solve_riccati(channel.system, method=method)
    assert solution.residual == pytest.approx(
        dense_of(channel.system).residual(solution.Z), rel=1e-2
    )
    assert solution.residual <= 1e-8
    assert np.abs(own_rows(channel.system.G).T @ solution.Z).max() < 1e-13
    assert relative(solution.K, channel.gain) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_twin_sensors_are_deflated(method):
    matrices = random_matrices(3, n=120, shift=0.9)
    matrices["C"][2], matrices["C"][1] = matrices["C"][0], 0.0
    solution = sw.solve_riccati(sw.load_system(matrices), method=method)
    assert solution.history[0].dimension <= 4
    assert relative(solution.K, Dense(matrices).gain()) < 1e-6


@pytest.mark.parametrize("weight", [1e-4, 1e4])
def test_extreme_weights_need_no_tuning(channel, weight):
    regulator = sw.stabilize(channel.system, input_weight=weight, open_loop=channel.spectrum)
    assert regulator.riccati.residual <= 1e-8
    if weight > 1:
        # Expensive control only mirrors the unstable pair.
        mirrored = -channel.spectrum.eigenvalues[0].conjugate()
        assert np.abs(regulator.closed_loop.eigenvalues - mirrored).min() < 1e-2


def test_the_unit_of_time_changes_neither_gain_nor_work(channel):
    system = channel.system
    faster = replace(system, A=1000 * system.A, B=1000 * system.B)
    usual, scaled = sw.solve_riccati(system), sw.solve_riccati(faster)
    assert relative(scaled.K, usual.K) < 1e-7
    assert scaled.dimension == pytest.approx(usual.dimension, rel=0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mode", [0j, 5 + 0j])
def test_real_unstable_modes_and_integrators_are_stabilised(method, mode):
    system = sw.load_system(with_planted_modes([mode]))
    assert sw.stabilize(system, method=method).closed_loop.eigenvalues[0].real < -1e-3


@pytest.mark.parametrize("n", [20, 600])
@pytest.mark.parametrize(("port", "cause"), [("C", "cannot see"), ("B", "cannot be stabilised")])
def test_a_hidden_unstable_mode_yields_no_gain(n, port, cause):
    matrices = with_planted_modes([0.2 + 3j], n)
    (matrices["B"] if port == "B" else matrices["C"].T)[-2:] = 0.0
    with pytest.raises(sw.ComputationError, match=f"{cause}.*0.2 ± 3i"):
        sw.stabilize(sw.load_system(matrices))


def test_a_double_mode_behind_one_sensor_yields_no_gain():
    matrices = with_planted_modes([0.5 + 0j, 0.5 + 0j])
    matrices["C"] = matrices["C"][:1]
    with pytest.raises(sw.ComputationError, match=r"unstable"):
        sw.stabilize(sw.load_system(matrices))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"max_dimension": 50}, "dimension"), ({"tolerance": 1e-17}, "tolerance")],
)
def test_a_missed_tolerance_raises(options, cause):
    system = sw.load_system(random_matrices(0, n=150, shift=0.9))
    with pytest.raises(sw.ComputationError, match=f"missed the tolerance.*{cause}"):
        sw.solve_riccati(system, **options)


@pytest.mark.parametrize(
    ("port", "share", "cause"),
    [
        ("B", 1e-6, r"inputs \(B\) hardly reach the unstable mode 0.2 ± 3i.*add an actuator\.$"),
        ("B", 1e-4, "hardly reach the unstable mode 0.2 ± 3i.*or accept a tolerance"),
        ("C", 1e-8, r"sensors \(C\) hardly see the unstable mode 0.2 ± 3i"),
    ],
)
def test_a_barely_hidden_mode_is_named(port, share, cause):
    matrices = with_planted_modes([1.5 + 0j, 0.2 + 3j], 40)
    (matrices["B"] if port == "B" else matrices["C"].T)[-2:] *= share
    with pytest.raises(sw.ComputationError, match=cause):
        sw.stabilize(sw.load_system(matrices))


@pytest.mark.slow
def test_an_output_on_a_wall_does_not_end_the_solve_before_the_wake_is_stabilised(tmp_path):
    """Its fast states fill the constant term, though the system does not count as stiff."""
    slot = {"type": "slot", "boundary": "Body", "angles": (60, 90)}
    shear = {"type": "wall-shear", "boundary": "Body", "at": (0.129, -0.481)}
    study = sw.Study(stretched_case(tmp_path, 3e-3, actuator=slot, sensor=shear), tmp_path / "run")
    regulator = sw.stabilize(study.system, open_loop=study.spectrum)
    # The sensor sees the mode so faintly that the optimal gain does little but mirror it.
    mirrored = -study.spectrum.eigenvalues[0].conjugate()
    assert mirrored.real < 0
    assert np.abs(regulator.closed_loop.eigenvalues - mirrored).min() < 0.02


def test_a_tolerance_below_rounding_blames_no_mode():
    with pytest.raises(sw.ComputationError, match=r"^The Riccati solver missed.*larger tolerance"):
        sw.stabilize(sw.load_system(with_planted_modes([0.2 + 3j], 40)), tolerance=1e-17)


def test_a_double_mode_behind_one_actuator_is_named():
    matrices = with_planted_modes([0.5 + 0j, 0.5 + 0j], 40)
    with pytest.raises(sw.ComputationError, match=r"0\.5 is there 2 times"):
        sw.stabilize(sw.load_system(matrices | {"B": matrices["B"][:, :1]}))


@pytest.mark.parametrize("n", [40, 600])
def test_a_wrong_sign_of_a_is_diagnosed(n):
    system = sw.load_system(with_planted_modes([0.2 + 3j], n), names={"A": "-A"})
    with pytest.raises(sw.InputError, match="Nearly all modes.*sign of A"):
        sw.stabilize(system)


def test_a_system_that_grows_throughout_gets_its_gain_if_it_has_one():
    matrices = random_matrices(0, n=12, constraints=2, inputs=10, outputs=10, shift=-2.0)
    found = sw.stabilize(sw.load_system(matrices)).riccati.K
    assert relative(found, Dense(matrices).gain()) < 1e-7
