"""PETSc matrices from a script, and with them all that a script gives on several ranks."""

import pytest
from commands import SUPPORT, in_process, python
from petsc_on_ranks import Cavity, check_refusals, check_study, check_variants
from script_inputs import DEVICES, DUCT, given, rectangle

import stillwake as sw


@pytest.mark.slow
def test_dolfinx_s_matrices_have_the_response_of_a_dense_solve():
    check_variants(cavity := Cavity())
    check_refusals(cavity)


@pytest.mark.slow
def test_a_study_s_own_matrices(tmp_path):
    check_study(sw.Study(DUCT | DEVICES | {"mesh": given(rectangle())}, tmp_path))


@pytest.mark.parametrize("depth", ["brief", pytest.param("thorough", marks=pytest.mark.slow)])
def test_a_script_on_several_ranks_and_its_folder_on_one(tmp_path, many, depth):
    python(SUPPORT / "script_on_ranks.py", tmp_path, depth, ranks=many)
    said = in_process("run", tmp_path / "case.toml", "-o", tmp_path, "--until", "steady")
    assert "steady      kept" in said
