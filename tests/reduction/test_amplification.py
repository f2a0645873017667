"""Optimal harmonic gains and transient growth, against dense SVDs and matrix exponentials."""

import gains_on_ranks
import hostile_twins as twins
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from commands import python
from dense_gains import Gains, masked
from dense_reference import Dense, random_matrices, relative
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwake as sw
from stillwake.reduction.amplification import exponential, growth, optimum
from stillwake.reduction.amplification.growth import growth_bound

OMEGAS = [0.9, 0.0, 4.0, 0.9]
TIMES = [2.0, 0.0, 0.05, 1.0, 1.5, 7.0, 2.0]


@pytest.fixture
def sparse_route(monkeypatch):
    """Small systems take the way of large ones."""
    for module in (growth, optimum):
        monkeypatch.setattr(module, "DENSE_SIZE", 0)


def loaded(A):
    ones = np.ones((A.shape[0], 1))
    return sw.load_system({"A": sp.csr_array(A), "B": ones, "C": ones.T})


def plain(A):
    """x' = A x, and its dense answers."""
    A = sp.csr_array(A)
    ones = np.ones((A.shape[0], 1))
    ports = {"B": ones, "C": ones.T, "D": np.zeros((1, 1))}
    dense = Dense({"M": np.eye(len(ones)), "A": A.toarray(), "G": ones[:, :0]} | ports)
    return sw.load_system({"A": A} | ports), dense


def heat(n):
    return 100 * sp.diags_array([1.0, -2.001, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def amplifier(n=120):
    """Waves grow while the stream carries them through the middle, and then die."""
    x, h = np.linspace(-20, 20, n, retstep=True)
    bands = [1 / h**2 + 1 / h, -2 / h**2 + 0.8 - 0.005 * x**2, 1 / h**2 - 1 / h]
    return sp.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n))


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.booleans())
def test_gains_and_fields_are_the_dense_ones(seed, is_closed, confines_forcing, confines_response):
    matrices, rng = random_matrices(seed), np.random.default_rng(seed)
    system, M = sw.load_system(matrices), matrices["M"]
    K = 0.2 * rng.standard_normal((2, 30)) if is_closed else None
    forcing = np.arange(30) < rng.integers(1, 20) if confines_forcing else None
    response = rng.uniform(-1, 2, 30).clip(0) if confines_response else None
    W_in, W_out = masked(M, forcing), masked(M, response)
    right = Gains(Dense(matrices), W_in, W_out, K)
    system = system.closed_loop(K) if is_closed else system
    options = {"forcing": forcing, "response": response, "tolerance": 1e-6}

    found = sw.resolvent(system, OMEGAS, **options)
    assert found.gains == pytest.approx(right.harmonic(OMEGAS), rel=1e-7)
    assert found.residuals.max() <= 1e-6
    for omega, gain, f, v in zip(
        OMEGAS, found.gains, found.forcings.T, found.responses.T, strict=True
    ):
        assert relative(v, right.response(omega, W_in @ f)) < 1e-9
        assert [f.conj() @ W_in @ f, v.conj() @ W_out @ v] == pytest.approx([1, gain**2])
        assert not confines_forcing or not f[~forcing].any()

    grown = sw.transient_growth(system, TIMES, **options)
    assert grown.gains == pytest.approx(right.transient(TIMES), rel=1e-6)
    for t, gain, start, end in zip(TIMES, grown.gains, grown.initial.T, grown.final.T, strict=True):
        assert relative(end, right.motion(t, start)) < 1e-6
        assert end @ W_out @ end == pytest.approx(gain)
        assert confines_forcing or start @ M @ start == pytest.approx(1)


def test_a_curve_of_growth_shares_its_work(monkeypatch, sparse_route):
    system, dense = plain(amplifier())
    times = np.arange(5, 20.1, 0.5)
    spaces = []
    advance = exponential.Exponential._advance
    monkeypatch.setattr(
        exponential.Exponential, "_advance", lambda *given: spaces.append(1) or advance(*given)
    )
    found = sw.transient_growth(system, times)
    assert found.gains == pytest.approx(Gains(dense).transient(times), rel=1e-5)
    assert found.gains.max() > 1e3
    assert len(times) < len(spaces) < 3 * len(times)


def test_an_optimum_that_leads_only_between_two_others_is_found(sparse_route):
    """The oscillator's energy peaks at t = π/2 + kπ, and is far below the slow mode's elsewhere."""
    swing = [[-1.0, 300.0], [-1 / 300, -1.0]]
    system, dense = plain(sp.block_diag([np.array(swing), [[0.1]], heat(40) - 3 * sp.eye(40)]))
    times = np.pi * np.array([1, 1.5, 2, 3, 4])
    right = Gains(dense).transient(times)
    assert right[1] > 2 * np.exp(0.2 * times[1])
    assert sw.transient_growth(system, times).gains == pytest.approx(right, rel=1e-5)


def test_a_fast_lightly_damped_mode_is_not_lost_among_damped_ones(sparse_route):
    swing = np.array([[-0.1, 3000.0], [-1000 / 3, -0.1]])
    system, dense = plain(sp.block_diag([swing, 30 * heat(150)]))
    right = Gains(dense).transient([1.0])
    assert right > 5
    assert sw.transient_growth(system, 1.0).gains == pytest.approx(right, rel=1e-4)


def test_a_motion_too_long_for_one_space_is_followed_in_spans(monkeypatch, sparse_route):
    waves = [np.array([[-0.01, 3 * w], [-w / 3, -0.01]]) for w in np.linspace(1, 9, 40)]
    waves.append(np.array([[-0.01, 40.0], [-0.1, -0.01]]))
    system, dense = plain(scipy.linalg.block_diag(*waves))
    monkeypatch.setattr(exponential, "_MOST_STEPS", 60)
    found = sw.transient_growth(system, [7.0, 18.0])
    assert found.gains == pytest.approx(Gains(dense).transient([7.0, 18.0]), rel=1e-4)
    monkeypatch.setattr(exponential, "_MOST_CUTS", 0)
    with pytest.raises(sw.ComputationError, match="cannot be followed"):
        sw.transient_growth(system, 18.0)


@pytest.mark.parametrize("dense_size", [0, 400])
def test_a_region_that_the_motion_has_hardly_reached(monkeypatch, dense_size):
    monkeypatch.setattr(growth, "DENSE_SIZE", dense_size)
    system, dense = plain(amplifier())
    forcing, response = np.arange(120) < 20, np.arange(120) >= 90
    times = [0.0, 0.5, 5.0, 6.0, 12.0, 400.0]
    right = Gains(dense, np.diag(forcing * 1.0), np.diag(response * 1.0)).transient(times)
    found = sw.transient_growth(system, times, forcing=forcing, response=response)
    assert found.gains == pytest.approx(right, rel=1e-3, abs=1e-12)
    assert 1e-9 < right[2] < 1e-1


def swing(omega, decay=0.01):
    return np.array([[-decay, 4 * omega], [-omega / 4, -decay]])


def energy_growth(block, times):
    return np.array([np.linalg.norm(scipy.linalg.expm(t * block), 2) ** 2 for t in times])


def among_many(block, rest=3.0):
    """Beside 450 states that decay at the rate `rest` or faster."""
    return loaded(sp.block_diag([block, heat(450) - rest * sp.eye_array(450)]))


def test_a_small_system_follows_an_oscillation_of_any_speed():
    system = loaded(scipy.linalg.block_diag(np.diag([-1.0, -3.0]), swing(1e7)))
    assert sw.transient_growth(system, 10).gains == pytest.approx(11.5726, rel=1e-5)


@pytest.mark.parametrize("omega", [40.0, 500.0, 3000.0])
def test_a_large_system_follows_a_fast_mode_that_lasts(omega):
    found = sw.transient_growth(among_many(swing(omega)), 10)
    assert found.gains == pytest.approx(energy_growth(swing(omega), [10]), rel=1e-3)


@pytest.mark.parametrize("omega", [1e7, 1e10])
def test_a_mode_too_fast_to_follow_is_not_dropped_unless_it_dies(monkeypatch, omega):
    monkeypatch.setattr(exponential, "_MOST_SPANS", 3)
    with pytest.raises(sw.ComputationError, match="could not tell the growth at t = 10"):
        sw.transient_growth(among_many(swing(omega)), 10)
    system = among_many(scipy.linalg.block_diag(swing(omega, decay=0.01 * omega), -0.1))
    assert sw.transient_growth(system, 10).gains == pytest.approx(np.exp(-2), rel=1e-4)


@pytest.mark.parametrize("block", [swing(3.0, decay=-0.1), np.array([[0.1]])])
def test_an_unstable_system_is_refused_at_any_long_time(block):
    for system in (loaded(block), among_many(block)):
        with pytest.raises(sw.ComputationError, match="is unstable, with a growth rate of 0.1"):
            sw.transient_growth(system, 1e9)


def test_a_stable_system_has_died_out_after_a_long_time():
    assert sw.transient_growth(among_many(swing(3.0)), 1e9).gains == pytest.approx(0, abs=1e-16)


@pytest.mark.parametrize(("equal", "slower"), [(300, 0.999), (800, 0.97), (8_000, 0.97)])
def test_one_slower_rate_is_found_among_many_equal_ones(equal, slower):
    system = loaded(sp.diags_array(-np.append(np.ones(equal), slower)))
    assert sw.transient_growth(system, 0.6).gains == pytest.approx(np.exp(-1.2 * slower), rel=1e-5)
    assert sw.resolvent(system, 0.0).gains == pytest.approx(1 / slower, rel=1e-5)


def couplings(size):
    return np.diag([-1.0, -2.0, -3.0]) + size * np.eye(3, k=1)


@pytest.mark.parametrize("system", [loaded, among_many])
def test_large_couplings_are_no_instability(system):
    found = sw.transient_growth(system(couplings(1e5)), [1, 5, 10])
    assert found.gains == pytest.approx([5.40195e17, 1.10472e15, 5.15195e10], rel=1e-4)


def test_a_stable_system_that_overflows_is_not_called_unstable():
    with pytest.raises(sw.ComputationError, match="no eigenvalue was shown to grow"):
        sw.transient_growth(loaded(couplings(1e35)), 1)


ROD = twins.rod(60)
INSIDE = twins.removed(ROD)
TWINS = {
    "penalties": twins.with_ends(ROD, -1e30),
    "unit rows": twins.with_ends(ROD, 1.0, 0.0, rows_only=True),
    "slow clock": twins.rescaled(INSIDE, speed=1e-9),
    "fast clock": twins.rescaled(INSIDE, speed=1e9),
    "units": twins.rescaled(INSIDE, *[np.geomspace(1e-6, 1e6, 58)] * 2),
}


@pytest.mark.parametrize("name", TWINS)
def test_hostile_twins_have_the_same_gains(name):
    twin, right = TWINS[name], Gains(twins.answers(60))
    system, times = sw.load_system(twin.matrices), np.array([0.1, 1.0, 2.0])
    found = sw.resolvent(system, twins.FREQUENCIES[:4] * twin.speed)
    assert found.gains * twin.speed == pytest.approx(right.harmonic(twins.FREQUENCIES[:4]), 1e-6)
    grown = sw.transient_growth(system, times / twin.speed)
    assert grown.gains == pytest.approx(right.transient(times), rel=1e-5)


@pytest.mark.parametrize("rates", [[1e8], [1e7, 1e11, 1e15]])
def test_fast_states_cost_no_digits(rates):
    """They hold next to no energy, and pass next to none on."""
    system = sw.load_system(twins.with_fast_states(INSIDE, rates).matrices)
    right, times = Gains(twins.answers(60)), [0.1, 1.0, 2.0]
    assert sw.resolvent(system, [0.3, 4]).gains == pytest.approx(right.harmonic([0.3, 4]), 1e-5)
    assert sw.transient_growth(system, times).gains == pytest.approx(right.transient(times), 1e-5)


def test_the_quick_bound_lies_just_below_the_growth(sparse_route):
    system, dense = plain(amplifier())
    times = [2.0, 4.0, 8.0, 16.0, 32.0]
    right = Gains(dense).transient(times)
    time, gain = growth_bound(system, times)
    assert time == times[right.argmax()]
    assert 0.8 < gain / right.max() < 1.01


def test_what_cannot_be_computed_is_an_error(monkeypatch):
    system, _ = plain(scipy.linalg.block_diag([[0.0, 2.0], [-2.0, 0.0]], 1.0, -1.0))
    with pytest.raises(sw.ComputationError, match="ω = 2 .* pole"):
        sw.resolvent(system, [1.0, 2.0])
    with pytest.raises(sw.ComputationError, match="unstable"):
        sw.transient_growth(system, 1000.0)
    monkeypatch.setattr(optimum, "_MOST_SWEEPS", 1)
    with pytest.raises(sw.ComputationError, match="residual"):
        sw.resolvent(system, 1.0)


@pytest.mark.parametrize("analysis", [sw.resolvent, sw.transient_growth])
def test_bad_input_is_refused(analysis):
    system, _ = plain(heat(4))
    for values in ([], [1j], [-1.0], [np.nan], [[1.0]], "1", [1.0, [2.0]], None):
        with pytest.raises(sw.InputError, match="finite real numbers"):
            analysis(system, values)
    for region in ([True], [1, 1, -1, 1], [0, 0, 0, 0], "all", [np.inf] * 4):
        with pytest.raises(sw.InputError, match="response"):
            analysis(system, 1.0, response=region)
    for tolerance in (0, 1e-12, 1, None):
        with pytest.raises(sw.InputError, match="tolerance"):
            analysis(system, 1.0, tolerance=tolerance)


def test_ranks_agree(tmp_path, many):
    python(gains_on_ranks.__file__, tmp_path / "found.npz", ranks=many)
    with np.load(tmp_path / "found.npz") as stored:
        for found, alone in zip(stored.values(), gains_on_ranks.figures(), strict=True):
            assert relative(found, alone) < 1e-5
