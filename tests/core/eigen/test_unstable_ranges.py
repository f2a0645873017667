"""The unstable ranges of families whose eigenvalues are formulas, and the bound that ends them."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.core.eigen.energy_bound import energy_bound
from stillwake.core.eigen.unstable_ranges import Extent, unstable_ranges
from stillwake.flow.spanwise import BEND, spans_that_hold

NU = 0.01
EXTENT = Extent(0.001, 0.1, 20.0)


class Modes:
    name, trend = "β", 0

    def __init__(self, *modes):
        self.modes, self.searches = modes, 0

    def allows(self, beta):
        return beta > 0

    def rightmost(self, beta):
        self.searches += 1
        return max((complex(mode(beta)) for mode in self.modes), key=lambda z: z.real)

    def nearest(self, beta, guess):
        return min((complex(mode(beta)) for mode in self.modes), key=lambda z: abs(z - guess))

    def ranges(self):
        return np.array(unstable_ranges(self, EXTENT, BEND * NU))


def shedding(beta):
    return 0.2 * (0.8**2 - beta**2) + 0.7j


def diffusion(beta):
    return -0.002 - NU * beta**2


def band(low, high):
    return lambda beta: 3 * NU * (beta - low) * (high - beta)


def test_a_wake_takes_few_searches():
    family = Modes(shedding, diffusion)
    assert family.ranges() == pytest.approx(np.array([[EXTENT.least, 0.8]]), rel=1e-3)
    assert family.searches <= 9


@given(st.floats(1.1, 12), st.floats(1.04, 1.5), st.booleans())
def test_a_narrow_band_is_found_behind_a_mode_that_hides_it(low, ratio, sheds):
    family = Modes(band(low, ratio * low), diffusion, *[shedding] * sheds)
    right = [[EXTENT.least, 0.8]] * sheds + [[low, ratio * low]]
    assert family.ranges() == pytest.approx(np.array(right), rel=1e-3)
    assert family.searches <= 32


@given(st.floats(0.3, 12), st.floats(1e-5, 1e-2))
def test_a_band_that_just_fails_to_grow_is_none(peak, decay):
    family = Modes(lambda beta: band(peak, peak)(beta) - decay, diffusion)
    assert not family.ranges().size and family.searches <= 32


@given(st.lists(st.floats(0.2, 3), min_size=2, max_size=4, unique=True).map(sorted))
def test_the_spans_that_hold_are_those_whose_waves_miss_every_range(ends):
    unstable = list(zip(ends[::2], ends[1::2], strict=False))
    limit, windows = spans_that_hold(unstable)
    spans = np.linspace(0.01, windows[-1][1] if len(windows) == 5 else 100, 997)[:-1]
    waves = np.pi * np.arange(1, 200) / spans[:, None]
    grows = np.any([(low <= waves) & (waves <= high) for low, high in unstable], axis=(0, 2))
    holds = np.any([(low < spans) & (spans < high) for low, high in [(0, limit), *windows]], 0)
    assert np.array_equal(holds, ~grows)


@pytest.mark.parametrize("stiffness", [1, 1e9])
def test_the_energy_bound_lies_just_above_the_top_of_the_symmetric_part(stiffness):
    random = np.random.default_rng(0)
    A = random.normal(size=(200, 200)) - np.diag(np.geomspace(1, 100 * stiffness, 200))
    M = np.diag(random.uniform(0.5, 2, 200))
    ports = {"B": np.ones((200, 1)), "C": np.ones((1, 200))}
    system = sw.load_system({"M": M, "A": A, "G": random.normal(size=(200, 20))} | ports)
    top = scipy.linalg.eigh((A + A.T) / 2, M, eigvals_only=True)[-1]
    assert 0 < top < energy_bound(system, 1e-3) < 1.12 * top
