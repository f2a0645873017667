import re

import pytest
from commands import ROOT, stillwake

SYSTEM = ROOT / "tests" / "data" / "format-1" / "system.mat"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "ranks", "words"),
    [
        ("-pc_precision half", 1, 'PETSc could not set up.*Unknown option "half"'),
        ("-mat_mumps_use_omp_threads 2", 2, "PETSc could not set up.*OpenMP"),
        ("-mat_mumps_icntl_22 1 -mat_mumps_ooc_tmpdir absent", 1, "with -mat_mumps_ooc_tmpdir"),
    ],
)
def test_an_option_that_cannot_work_is_named(tmp_path, options, ranks, words):
    said = stillwake("lqr", SYSTEM, "--petsc", options, "-n", ranks, status=1, cwd=tmp_path)
    assert re.search(words, said, re.S)
