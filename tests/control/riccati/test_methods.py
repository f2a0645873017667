"""The method that is asked for is the one that runs, in every solve and on any number of ranks."""

import numpy as np
import pytest
from commands import DUCT, ROOT, python
from dense_reference import relative

import stillwake as sw
from stillwake.control.riccati import lqr, solver


def test_the_methods_agree_with_one_rank(tmp_path, many):
    for ranks in (1, many):
        script = ROOT / "tests" / "support" / "riccati_on_ranks.py"
        python(script, tmp_path / f"{ranks}.npz", ranks=ranks)
    right, found = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, many))
    assert right["unreachable"] == 1
    for name in right:
        assert relative(found[name], right[name]) < 1e-7, name


def test_the_kalman_filter_follows_the_key(tmp_path, monkeypatch):
    used, minimise = [], solver.minimise

    def recorded(*arguments):
        solution = minimise(*arguments)
        used.append(solution.method)
        return solution

    for module in (lqr, solver):
        monkeypatch.setattr(module, "minimise", recorded)
    changes = {"control.method": "ebara", "control.feedback": "output"}
    sw.run(sw.load_case(DUCT, changes), tmp_path, until="controller")
    assert used == ["ebara", "ebara"]


@pytest.mark.parametrize(
    "options", [{"tolerance": "1e-8"}, {"max_dimension": 20.5}, {"method": "care"}], ids=str
)
def test_an_option_that_cannot_be_meant_is_refused(options):
    system = sw.load_system({"A": [[1.0]], "B": [[1.0]], "C": [[2.0]]})
    with pytest.raises(sw.InputError, match=str(*options.values())):
        sw.solve_riccati(system, **options)
