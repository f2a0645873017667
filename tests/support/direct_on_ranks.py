"""Seeded sparse matrices, solved by our solvers and by SuperLU. As a script, it checks some."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from stillwake.core.blocks import even_share
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.choice import SolverChoice
from stillwake.core.solvers.direct import DirectSolver
from stillwake.core.solvers.mumps import c_interface, structure
from stillwake.core.sparse import Term


def saddle_blocks(seed, parts=1, side=36):
    """Unequal grids that do not touch, with a pattern that is not symmetric, and constraints."""
    rng = np.random.default_rng(seed)
    bands = [sp.diags_array([1.0] * 2, offsets=[-1, 1], shape=(n, n)) for n in (side, 7, 2)]
    F = sp.csr_array(sp.block_diag([sp.kronsum(band, band) for band in bands[:parts]]))
    F.data = rng.standard_normal(F.nnz) * (rng.random(F.nnz) < 0.9)
    F.eliminate_zeros()
    n = F.shape[0]
    places = np.arange(0, n - 3, 5)
    rows, columns = np.add.outer(places, [0, 1, 2]).ravel(), np.repeat(range(len(places)), 3)
    G = sp.csr_array((rng.uniform(1, 2, len(rows)), (rows, columns)), (n, len(places)))
    return sp.csr_array(F + 5 * sp.eye_array(n)), G


def solved(comm, F, G, width, direct="auto"):
    """The solvers' use, and the largest error of two factorisations in a row, both ways."""
    v, p = (even_share(comm, size) for size in G.shape)
    choice = SolverChoice(direct)
    solver = DirectSolver(comm, [v.stop - v.start, p.stop - p.start], choice)
    Gt = sp.csr_array(G.T)
    f = np.random.default_rng(0).standard_normal((F.shape[0], width))
    errors = []
    for weight in (1.0, 3.0):
        terms = [Term(0, 0, weight, F[v]), Term(0, 1, -1.0, G[v]), Term(1, 0, 1.0, Gt[p])]
        solver.factor(terms, always_refine=weight > 1)
        whole = sp.block_array([[weight * F, -G], [Gt, None]], format="csc")
        factors, load = splu(whole), np.pad(f, ((0, G.shape[1]), (0, 0)))
        for how in "NTN":
            right = factors.solve(load, how)
            found = solver.solve(f[v], len(f[v]) + Gt[p].shape[0], how == "T")
            own = np.vstack([right[v], right[len(f) :][p]])
            errors.append(np.abs(found - own).max() / np.abs(right).max())
    solver.close()
    return choice.use, max(comm.allgather(max(errors)))


def is_dropped_instance_ended(comm):
    """One that a rank still holds must outlast the start of the next."""
    started = c_interface._started_on(comm)._structures
    held = [c_interface.CInstance(comm, [1])] * (1 + (comm.rank == 0))
    del held[0]
    c_interface.CInstance(comm, [1]).close()
    while_held = len(started)
    held.clear()
    c_interface.CInstance(comm, [1]).close()
    return (while_held, len(started)) == (1, 0)


if __name__ == "__main__":
    for options in ("", "-mat_mumps_icntl_7 0"):
        PETSc.Options().insertString(options)
        for parts, width in ((1, 1), (2, 3), (3, 35)):
            use, error = solved(MPI.COMM_WORLD, *saddle_blocks(parts, parts), width)
            if MPI.COMM_WORLD.rank == 0:
                print(*use.factorisations, error)
    assert not structure.is_proven() or is_dropped_instance_ended(MPI.COMM_WORLD)
