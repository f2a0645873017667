import groups_on_ranks
import numpy as np
import pytest
from commands import python
from dense_reference import random_matrices

import stillwake as sw
from stillwake.core.solvers.saddle import SaddleSolver


@pytest.mark.slow
def test_groups_of_one_two_and_four_ranks_give_the_dense_responses():
    python(groups_on_ranks.__file__, ranks=4)


@pytest.mark.parametrize("direct", ["mumps", "multifrontal"])
def test_a_frequency_takes_one_factorisation_for_both_directions(direct):
    system = sw.load_system(random_matrices(2))
    choice = system.mass.solvers.choice
    choice.direct = direct
    choice.take_use()
    sw.resolvent(system, [0.0, 1.0, 2.0])
    assert choice.use.factorisations.total() == 3


def test_the_residual_shows_an_error_that_both_directions_share(monkeypatch):
    factor = SaddleSolver.factor
    system = sw.load_system({"A": -np.diag([1.0, 3.0]), "B": np.ones((2, 1)), "C": np.ones((1, 2))})
    monkeypatch.setattr(
        SaddleSolver, "factor", lambda saddle, F: factor(saddle, [(1.01 * w, X) for w, X in F])
    )
    assert sw.resolvent(system, 1.0, tolerance=0.1).residuals == pytest.approx(0.01, rel=0.02)
    with pytest.raises(sw.ComputationError, match="could not tell the gain at ω = 1"):
        sw.resolvent(system, 1.0)
