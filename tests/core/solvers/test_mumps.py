"""MUMPS through its C interface, and through PETSc."""

import ctypes

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from commands import DUCT
from dense_reference import Dense, random_matrices, relative
from direct_on_ranks import saddle_blocks, solved
from hypothesis import given
from hypothesis import strategies as st

import stillwake as sw
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.mumps import c_interface, structure
from stillwake.core.solvers.mumps import solver as mumps
from stillwake.core.sparse import Term

through_c = pytest.mark.skipif(not structure.is_proven(), reason="this MUMPS has another layout")


@pytest.fixture
def system():
    system = sw.load_system(random_matrices(0))
    system.mass.solvers.choice.direct = "mumps"
    return system


def test_a_matrix_that_fails_under_an_earlier_analysis_is_analysed_again():
    """The second matrix has the first one's pattern, but hardly a pivot on its diagonal."""
    band = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(60, 60))
    grid, identity = sp.csr_array(sp.kronsum(band, band)), sp.eye_array(3600, format="csr")
    grid.data = np.random.default_rng(1).standard_normal(grid.nnz)
    solver = mumps.MumpsSolver(MPI.COMM_SELF, [3600])
    for diagonal in (1e3, 1e-6):
        solver.factor([Term(0, 0, 1.0, grid), Term(0, 0, diagonal, identity)])
        x = solver.solve(np.ones((3600, 1)), 3600)
        assert relative(grid @ x + diagonal * x, np.ones((3600, 1))) < 1e-6


@pytest.mark.parametrize(
    ("status", "tries", "words"),
    [
        (-6, 1, "singular"),
        (-13, 1, "lack of memory"),
        (-19, 1, "-mat_mumps_icntl_23"),
        (-20, 4, "-mat_mumps_icntl_14"),
        (-51, 1, "64-bit-indices"),
        (-11, 1, "MUMPS error -11"),
    ],
)
def test_each_status_of_mumps_gets_its_own_mend(system, monkeypatch, status, tries, words):
    calls = []
    monkeypatch.setattr(mumps.MumpsSolver, "_decompose", lambda *_: calls.append(1) or status)
    with pytest.raises(sw.ComputationError, match=words):
        system.solver().factor(1.0)
    assert len(calls) == tries


@through_c
def test_too_little_workspace_is_retried_with_more(system, monkeypatch):
    statuses, decompose = [], mumps.MumpsSolver._decompose

    def short_at_first(*given):
        statuses.append(decompose(*given) if statuses else -9)
        return statuses[-1]

    monkeypatch.setattr(mumps.MumpsSolver, "_decompose", short_at_first)
    solver = system.solver().factor(1.0)
    controls = solver._saddle.solver.engine.instance.structure.icntl
    assert statuses == [-9, 0]
    assert controls[13] > mumps._WORKSPACE_PERCENT[0]


@pytest.fixture
def analyses(monkeypatch):
    """The instances, in the order in which they were analysed."""
    made, analyse = [], mumps.MumpsSolver.analyse

    def noted(solver, terms):
        status = analyse(solver, terms)
        made.append(solver.instance)
        return status

    monkeypatch.setattr(mumps.MumpsSolver, "analyse", noted)
    return made


@pytest.mark.parametrize("is_proven", [pytest.param(True, marks=through_c), False])
def test_solvers_inherit_analyses_and_leave_their_memory(system, analyses, monkeypatch, is_proven):
    """PETSc's wrapper cannot free the factors alone."""
    monkeypatch.setattr(mumps, "is_proven", lambda: is_proven)
    dense = Dense(random_matrices(0))
    engines = []
    for shift in (1.0, 2.0, 1j, 2j, 3.0):
        with system.solver(complex_shifts=isinstance(shift, complex)) as solver:
            found = solver.factor(shift).solve(system.B)
            engines.append(solver._saddle.solver.engine)
            assert {engine for engine in engines if engine._has_factors} == {engines[-1]}
        right = dense.N @ np.linalg.solve(shift * np.eye(len(dense.A)) - dense.A, dense.B)
        assert relative(found, right) < 1e-10
    system.mass.solve(system.B)
    kinds = [type(instance).__name__ for instance in analyses]
    assert kinds == (2 * ["CInstance"] if is_proven else 4 * ["PetscInstance"])


@through_c
def test_a_run_orders_each_pattern_once(tmp_path, analyses, monkeypatch):
    """The mass matrix and the pencil hold factors at one time, and so take two instances."""
    monkeypatch.setattr(c_interface, "_orders", {})
    sw.run(sw.load_case(DUCT, {"solver.direct": "mumps"}), tmp_path, until="reduce")
    is_given = [instance.structure.infog[6] == c_interface._GIVEN for instance in analyses]
    assert is_given == [False, True, False]


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 40), st.integers(2, 20))
def test_solutions_match_superlu(seed, parts, width, side):
    use, error = solved(MPI.COMM_SELF, *saddle_blocks(seed, parts, side), width, "mumps")
    assert use.factorisations == {"mumps": 2} and error < 1e-11


@through_c
@pytest.mark.parametrize("after", ["icntl", "keep8", "a_loc", "infog", "wk_user"])
def test_a_structure_with_a_field_that_the_library_lacks_is_not_proven(monkeypatch, after):
    fields = list(structure.Structure._fields_)
    fields.insert([name for name, _ in fields].index(after) + 1, ("more", ctypes.c_int64))
    methods = {name: getattr(structure.Structure, name) for name in ("start", "run")}
    other = type("Other", (ctypes.Structure,), methods | {"_fields_": fields})
    monkeypatch.setattr(structure, "Structure", other)
    assert not structure.is_proven.__wrapped__()


@pytest.mark.parametrize("option", ["mat_mumps_icntl_7", "pc_factor_mat_solver_type"])
def test_petsc_options_reach_the_solver_in_both_directions(system, option):
    # conda's SuperLU_DIST calls this saddle point singular, and the wheel has no plain SuperLU.
    other = "superlu" if PETSc.Sys.hasExternalPackage("superlu") else "superlu_dist"
    system.solver().factor(2.0).close()
    options = PETSc.Options()
    options[option] = other if option.startswith("pc") else 0
    try:
        solver = system.solver().factor(1.0)
        found = solver.solve(system.B, adjoint=True)
    finally:
        del options[option]
    instance = solver._saddle.solver.engine.instance
    assert instance.name == other or instance.factors.getMumpsInfog(7) == 0
    dense = Dense(random_matrices(0))
    right = dense.N @ np.linalg.solve(np.eye(len(dense.A)) - dense.A.T, dense.B)
    assert relative(found, right) < 1e-10
