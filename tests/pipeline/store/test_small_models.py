"""A released model that a Krylov space got wrong is made again, and a right one is kept."""

import json

import numpy as np
import pytest
import scipy.io
from commands import in_process, summary
from textbook_systems import low_pass


@pytest.mark.parametrize(
    ("error", "warnings", "is_redone"),
    [(0.47, ["The reduced model missed the tolerance 1.0e-04: ..."], True), (5e-5, [], False)],
)
def test_only_a_model_that_missed_its_tolerance_is_made_again(tmp_path, error, warnings, is_redone):
    scipy.io.savemat(tmp_path / "filter.mat", low_pass(12, 0.05))
    command = "reduce", tmp_path / "filter.mat", "-o", tmp_path / "out"
    in_process(*command)
    path = tmp_path / "out" / "stages" / "reduce.npz"
    arrays = dict(np.load(path))
    about = json.loads(str(arrays["about"])) | {"revision": 1}
    about["figures"]["reduction"]["error"], about["figures"]["warnings"] = error, warnings
    np.savez(path, **arrays | {"about": json.dumps(about)})

    assert ("without balancing it" in in_process(*command)) == is_redone
    found = summary(tmp_path / "out")["reduction"]["error"]
    assert found <= 1e-4 and (found != error) == is_redone
