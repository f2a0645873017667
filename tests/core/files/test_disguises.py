"""Units, order, Dirichlet rows and algebraic unknowns change no answer, and B and C no gain."""

import pytest
from commands import ROOT, python
from disguises import CHECKS, failure_of


def assert_right_or_honest(command, seeds, size):
    failures = [failure for seed in seeds if (failure := failure_of(command, seed, size))]
    assert len(failures) <= len(seeds) // 10, failures


@pytest.mark.parametrize("command", CHECKS)
def test_a_small_system_gets_the_dense_answer(command):
    assert_right_or_honest(command, range(8), 24)


@pytest.mark.slow
@pytest.mark.parametrize("command", CHECKS)
def test_so_do_many_and_at_most_a_tenth_fail(command):
    assert_right_or_honest(command, range(8, 48), 24)


@pytest.mark.slow
@pytest.mark.parametrize("command", CHECKS)
def test_so_does_one_that_is_too_large_for_the_dense_solvers(command):
    assert_right_or_honest(command, [48, 49, 50], 420)


def test_two_ranks_get_it_too():
    said = python(ROOT / "tests" / "support" / "disguises.py", 2, 7, ranks=2)
    assert said.count("right") == 2 * 2 * len(CHECKS), said
