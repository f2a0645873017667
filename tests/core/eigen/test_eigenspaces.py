"""Multiple eigenvalues of bare matrices: all their modes, and what it takes to hold them."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from dense_reference import with_mixed_in, with_planted_modes
from hypothesis import given, settings
from hypothesis import strategies as st

import stillwake as sw
from stillwake.core.sparse import multiply


def assert_is_eigenspace(system, value, count):
    spectrum = sw.rightmost(system, 1)
    np.testing.assert_allclose(spectrum.eigenvalues, [value] * count, atol=1e-7)
    V = spectrum.modes
    np.testing.assert_allclose(V.conj().T @ multiply(system.M, V), np.eye(count), atol=1e-8)
    assert np.abs(system.apply(V) - value * multiply(system.M, V)).max() < 1e-6
    assert value.imag or not np.abs(V.imag).max() > 1e-12


@settings(max_examples=6)
@given(st.sampled_from([0.4 + 0j, 0.1 + 5j]), st.integers(2, 5), st.booleans())
def test_all_copies_are_found_by_either_search(value, count, in_bands):
    system = sw.load_system(with_planted_modes([value] * count))
    with mock.patch(
        "stillwake.core.eigen.rational_search._LARGEST_DIMENSION", 0 if in_bands else 840
    ):
        assert_is_eigenspace(system, value, count)


def test_a_double_real_eigenvalue_that_rounding_turns_into_a_pair_counts_twice():
    assert_is_eigenspace(
        sw.load_system(with_mixed_in(np.array([[0.3, 1e-13], [-1e-13, 0.3]]))), 0.3 + 0j, 2
    )


def test_a_double_eigenvalue_at_its_onset_does_not_end_on_a_singular_shift():
    found = sw.rightmost(sw.load_system(with_planted_modes([1e-7 + 0j] * 2)), 1).eigenvalues
    np.testing.assert_allclose(found, 1e-7, rtol=1e-3)


def with_ports(block, inputs, outputs):
    rng = np.random.default_rng(0)
    A = scipy.linalg.block_diag(block, -np.diag(np.arange(1.0, 9)))
    turn = scipy.linalg.qr(rng.standard_normal(A.shape))[0]
    B, C = rng.standard_normal((len(A), inputs)), rng.standard_normal((outputs, len(A)))
    return sw.load_system({"M": np.eye(len(A)), "A": turn @ A @ turn.T, "B": B, "C": C})


@pytest.mark.parametrize(
    ("copies", "inputs", "outputs", "words"),
    [
        (2, 1, 2, "One actuator cannot hold a double mode"),
        (2, 2, 1, "One sensor cannot see a double mode"),
        (3, 2, 3, "Fewer than 3 actuators cannot hold them all"),
    ],
)
def test_too_few_devices_are_named_before_any_design(copies, inputs, outputs, words):
    with pytest.raises(sw.ComputationError, match=words):
        sw.stabilize(with_ports(0.3 * np.eye(copies), inputs, outputs))


def test_enough_devices_hold_a_double_mode_and_one_holds_a_jordan_block():
    assert sw.stabilize(with_ports(0.3 * np.eye(2), 2, 2)).closed_loop.stable
    assert sw.stabilize(with_ports(np.array([[0.3, 1], [0, 0.3]]), 1, 1)).closed_loop.stable
