from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from commands import ROOT, execute, python
from frontal_on_ranks import saddle_blocks, solved
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers import multifrontal, multifrontal_plan
from stillwake.core.solvers.shifted import ShiftedSolver

SCRIPT = ROOT / "tests" / "support" / "frontal_on_ranks.py"


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 17), st.integers(32, 70))
def test_solutions_match_superlu(seed, parts, width, side):
    engine, error = solved(MPI.COMM_SELF, *saddle_blocks(seed, parts, side), width)
    assert engine == "FrontalSolver" and error < 1e-12


@pytest.mark.parametrize("more", [0, 1])
def test_solutions_match_superlu_on_more_ranks(many, more):
    lines = [line.split() for line in python(SCRIPT, ranks=many + more).splitlines()]
    assert [engine for engine, _ in lines] == 3 * ["FrontalSolver"]
    assert max(float(error) for _, error in lines) < 1e-12


@pytest.mark.parametrize("diagonal", [0.0, 1e-9])
def test_a_matrix_that_needs_pivots_from_other_fronts_goes_to_mumps(diagonal):
    F, G = saddle_blocks(0)
    F = sp.csr_array(F + F.T)
    F.setdiag(diagonal)
    engine, error = solved(MPI.COMM_SELF, F, G, 2)
    assert engine == "MumpsSolver" and error < 1e-7


def test_a_singular_matrix_is_refused():
    F, G = saddle_blocks(0)
    G.data[G.indices == 3] = 0.0
    with pytest.raises(sw.ComputationError, match="singular"):
        solved(MPI.COMM_SELF, F, G, 1)


def test_without_a_compiler_mumps_serves(monkeypatch, tmp_path):
    monkeypatch.setattr(multifrontal, "_loaded", [])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", str(tmp_path / "no-compiler"))
    engine, error = solved(MPI.COMM_SELF, *saddle_blocks(0), 2)
    assert engine == "MumpsSolver" and error < 1e-12


@pytest.mark.parametrize("source", sorted(ROOT.glob("[!.]*/*.c")), ids=lambda path: path.name)
def test_the_c_code_has_nothing_that_newer_compilers_refuse(source):
    # C23, the default since GCC 15, takes empty parentheses for no arguments.
    strict = ["-Wall", "-Wextra", "-Wstrict-prototypes", "-Werror", "-fsyntax-only"]
    assert execute(["cc", *strict, "-DD=3", source]) == ""


def test_a_petsc_option_chooses_the_solver():
    PETSc.Options()["pc_factor_mat_solver_type"] = "mumps"
    try:
        assert solved(MPI.COMM_SELF, *saddle_blocks(0), 1)[0] == "MumpsSolver"
    finally:
        del PETSc.Options()["pc_factor_mat_solver_type"]


def test_the_mass_matrix_and_both_pencils_of_a_flow_share_one_analysis(channel, monkeypatch):
    system, analyses, analyse = channel.system, [], multifrontal_plan.find_fronts
    monkeypatch.setattr(multifrontal_plan, "_plans", {})
    monkeypatch.setattr(
        multifrontal_plan, "find_fronts", lambda *a: analyses.append(1) or analyse(*a)
    )
    system.mass.close()
    assert np.isfinite(system.mass.solve(system.B)).all()
    for pencil in (system, system.dual):
        engine = ShiftedSolver(pencil).factor(2.0)._saddle.solver.engine
        assert isinstance(engine, multifrontal.FrontalSolver)
    assert len(analyses) == 1
