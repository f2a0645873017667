from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from any_size_in_threads import on_threads
from commands import ROOT, execute
from direct_on_ranks import saddle_blocks, solved
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

import stillwake as sw
from stillwake.core.runtime import processor
from stillwake.core.solvers.factory import Solvers
from stillwake.core.solvers.multifrontal import solver, subtrees
from stillwake.core.solvers.saddle import SaddleSolver
from stillwake.core.sparse import from_rows, own_rows

SOURCES = sorted(path for folder in ("core", "flow") for path in (ROOT / folder).rglob("*.c"))


@given(
    st.integers(0, 999),
    st.integers(1, 3),
    st.integers(1, 17),
    st.integers(2, 70),
    st.integers(1, 7),
)
def test_solutions_match_superlu_on_any_number_of_threads(seed, parts, width, side, threads):
    with on_threads(threads, subtrees):
        use, error = solved(MPI.COMM_SELF, *saddle_blocks(seed, parts, side), width)
    assert (use.factorisations, use.threads) == ({"multifrontal": 2}, threads)
    assert error < 1e-12


@pytest.mark.parametrize("shift", [2.0, 3j])
def test_threads_repeat_their_own_bits_and_one_thread_s_digits(channel, shift):
    system = channel.system
    pencil = [(shift, own_rows(system.M)), (-1.0, own_rows(system.A))]
    found = []
    for count in (1, 3, 3):
        with on_threads(count, subtrees):
            saddle = SaddleSolver(system.mass.solvers, isinstance(shift, complex)).factor(pencil)
        assert saddle.solver.engine.threads == count
        found.append(saddle.solve(system.B))
    assert np.array_equal(found[1], found[2])
    assert np.abs(found[1] - found[0]).max() < 1e-12 * np.abs(found[0]).max()


@given(st.integers(0, 999), st.integers(1, 9), st.integers(1, 4), st.floats(0, 50))
def test_complex_factors_match_superlu(seed, width, threads, omega):
    F, G = saddle_blocks(seed)
    M = sp.eye_array(F.shape[0], format="csr")
    generator = np.random.default_rng(seed)
    f = generator.standard_normal((F.shape[0], width, 2)) @ [1, 1j]
    with on_threads(threads, subtrees):
        saddle = SaddleSolver(Solvers(MPI.COMM_SELF, from_rows(MPI.COMM_SELF, G, G.shape[1])), True)
        found = np.vstack(saddle.factor([(1j * omega, M), (1.0, F)]).solve_with_pressure(f))
    whole = sp.block_array([[1j * omega * M + F, -G], [G.T, None]], format="csc")
    right = splu(whole).solve(np.pad(f, ((0, G.shape[1]), (0, 0))))
    assert saddle.solver.engine.name == "multifrontal"
    assert np.abs(found - right).max() < 1e-10 * np.abs(right).max()


@pytest.mark.parametrize("length", [2, 4])
@pytest.mark.parametrize("shift", [2.0, 3j])
def test_processors_with_shorter_registers_solve_alike(channel, monkeypatch, length, shift):
    if length >= processor.vector_length(MPI.COMM_SELF):
        pytest.skip("this processor has no longer registers")
    system = channel.system
    pencil = [(shift, own_rows(system.M)), (-1.0, own_rows(system.A))]
    saddles = [SaddleSolver(system.mass.solvers, isinstance(shift, complex)) for _ in range(2)]
    widest = saddles[0].factor(pencil).solve(system.B)
    monkeypatch.setattr(processor, "vector_length", lambda comm: length)
    monkeypatch.setattr(solver, "_libraries", solver._libraries.__wrapped__)
    found = saddles[1].factor(pencil).solve(system.B)
    assert saddles[1].solver.engine.name == "multifrontal"
    assert np.abs(found - widest).max() < 1e-11 * np.abs(widest).max()


@pytest.mark.parametrize("diagonal", [0.0, 1e-9])
def test_a_matrix_that_needs_pivots_from_other_fronts_goes_to_mumps(diagonal):
    F, G = saddle_blocks(0)
    F = sp.csr_array(F + F.T)
    F.setdiag(diagonal)
    use, error = solved(MPI.COMM_SELF, F, G, 2)
    assert use.factorisations == {"mumps": 2}
    assert use.fallbacks == {"the matrix needs pivots from outside their fronts": 2}
    assert error < 1e-7


def test_weak_pivots_serve_where_refinement_makes_up_for_them():
    F, G = saddle_blocks(0)
    F = sp.csr_array(F + F.T)
    F.setdiag(1e-3)
    use, error = solved(MPI.COMM_SELF, F, G, 2)
    assert use.factorisations == {"multifrontal": 2} and error < 1e-10


def test_a_singular_matrix_is_refused():
    F, G = saddle_blocks(0)
    G.data[G.indices == 3] = 0.0
    with pytest.raises(sw.ComputationError, match="singular"):
        solved(MPI.COMM_SELF, F, G, 1)


@pytest.mark.parametrize("source", SOURCES, ids=lambda path: path.name)
def test_the_c_code_has_nothing_that_newer_compilers_refuse(source):
    # C23, the default since GCC 15, takes empty parentheses for no arguments.
    strict = ["-Wall", "-Wextra", "-Wstrict-prototypes", "-Werror", "-fsyntax-only"]
    strict.append(f"-I{ROOT / 'core' / 'runtime'}")
    if source.name == "convection.c":
        strict += ["-DD=3", "-DW=4", "-DPOINTS=14"]
    for parts in (1, 2):
        assert execute(["cc", *strict, f"-DPARTS={parts}", source]) == ""


def test_the_mass_matrix_and_both_pencils_of_a_flow_share_one_analysis(channel, monkeypatch):
    system = channel.system
    monkeypatch.setattr(solver, "_trees", {})
    with patch.object(solver, "build_tree", wraps=solver.build_tree) as build:
        system.mass.close()
        assert np.isfinite(system.mass.solve(system.B)).all()
        for pencil in (system, system.dual):
            assert pencil.solver().factor(2.0)._saddle.solver.engine.name == "multifrontal"
    assert build.call_count == 1
