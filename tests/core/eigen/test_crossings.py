"""Crossings of families whose eigenvalues are known formulas, and inverse iteration."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.core.eigen.crossings import crossings
from stillwake.core.eigen.nearest import nearest_eigenvalue


class Formulas:
    name = "knob"

    def __init__(self, *eigenvalues, trend=0, allows=math.isfinite):
        self.eigenvalues, self.trend, self.allows = eigenvalues, trend, allows
        self.searches = []

    def rightmost(self, value):
        self.searches.append(value)
        return max((complex(each(value)) for each in self.eigenvalues), key=lambda z: z.real)

    def nearest(self, value, guess):
        return min(
            (complex(each(value)) for each in self.eigenvalues), key=lambda z: abs(z - guess)
        )

    def crossings(self, *values, hint=None):
        known = {value: self.rightmost(value) for value in values}
        self.searches.clear()
        return crossings(self, known, hint)


@given(st.floats(20, 2000), st.floats(0.1, 10), st.sampled_from([1, -1]))
def test_a_positive_key_finds_its_onset_from_either_side(root, factor, trend):
    def wake(value):
        return trend * math.log(value / root) + 4j

    family = Formulas(wake, lambda _: -0.3, trend=trend, allows=lambda value: value > 0)
    (found,) = family.crossings(root * factor)
    assert found.value == pytest.approx(root, rel=4e-4)
    assert found.is_unstable_above == (trend > 0) and found.value in [
        *family.searches,
        root * factor,
    ]


@given(st.floats(-5, 5), st.floats(-5, 5).map(round), st.sampled_from([0.1, -0.1]))
def test_a_signed_key_finds_its_way(root, start, slope):
    (found,) = Formulas(lambda value: slope * math.atan(value - root) + 1j).crossings(start)
    assert found.value == pytest.approx(root, rel=4e-4, abs=1e-5)
    assert found.is_unstable_above == (slope > 0)


def test_one_full_search_verifies_an_eigenvalue_that_was_followed():
    def turning(reynolds):
        return Formulas(
            lambda a: 0.1 * math.log(reynolds / 47) - 0.02 * a * a + (0.75 - 0.02 * a) * 1j
        )

    first, second = turning(100), turning(120)
    (hint,) = first.crossings(0.0)
    (found,) = second.crossings(0.0, hint=hint)
    assert found.value == pytest.approx(math.sqrt(5 * math.log(120 / 47)), rel=4e-4)
    assert first.searches == [hint.value] and second.searches == [found.value]


def test_a_mode_that_crosses_earlier_than_the_followed_one_sets_the_onset():
    family = Formulas(lambda x: x - 5 + 10j, lambda x: 0.1 * (x - 3) + 2j)
    (found,) = family.crossings(1.0, 9.0)
    assert found.value == pytest.approx(3, rel=4e-4) and found.eigenvalue.imag == 2


def test_both_ends_of_an_unstable_range_are_found():
    found = Formulas(lambda x: 0.1 * (x - 1) * (4 - x) + 3j).crossings(0.0, 2.0, 3.0, 5.0)
    assert [each.value for each in found] == pytest.approx([1, 4], rel=4e-4)
    assert [each.is_unstable_above for each in found] == [True, False]


def test_a_jump_and_a_family_without_an_onset_are_errors():
    with pytest.raises(sw.ComputationError, match="jumps across zero at knob 2"):
        Formulas(lambda x: math.copysign(0.1, x - 2.0003) + 1j).crossings(1.0, 3.0)
    with pytest.raises(sw.ComputationError, match="unstable at every knob tried, from 0 to"):
        Formulas(lambda x: 1 + x + 1j, allows=lambda x: x >= 0).crossings(0.5)


@given(st.integers(0, 1000))
def test_inverse_iteration_finds_the_dense_eigenvalue_beside_a_guess(seed):
    random = np.random.default_rng(seed)
    A, M = random.normal(size=(12, 12)), np.diag(10 ** random.uniform(-1, 1, 12))
    values = np.linalg.eigvals(np.linalg.solve(M, A))
    wanted = values[np.argmax(values.real + 1e-9 * values.imag)]
    gap = np.sort(np.abs(values - wanted))[1]
    system = sw.load_system({"M": M, "A": A, "B": np.ones((12, 1)), "C": np.ones((1, 12))})
    assert nearest_eigenvalue(system, complex(wanted + 0.2 * gap)) == pytest.approx(
        wanted, rel=1e-6
    )
