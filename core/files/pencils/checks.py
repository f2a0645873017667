"""Sparse tests of definiteness and rank that do not depend on the units of the unknowns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

from stillwake.core.blocks import Numbering, even_share
from stillwake.core.files.pencils.shares import WHOLE, Share
from stillwake.core.halo import Halo
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm, total
from stillwake.core.runtime.petsc import PETSc

# Equal values may differ by this much once rounded to single precision or six digits.
SAVED_PRECISION = 2e-5
# Below this, an eigenvalue of a matrix with unit diagonal is rounding error.
_SINGULAR = 1e-12
# Rounding G to single precision or to six digits lifts a zero singular value to about 1e-6.
# The true smallest one is near 1 / (cells across the domain), far above.
_NULL_SINGULAR_VALUE = 3e-6
_ROUNDING_COLUMN = 1e-14
_GRADIENT_STEPS = 200
# On several ranks no factorisation follows. These steps reach a condition number of about 1e6.
_DISTRIBUTED_STEPS = 20_000
_INVERSE_ITERATIONS = 4
_FIRST_BLOCK, _LARGEST_BLOCK = 4, 256


def is_positive_definite(matrix: sparse.csr_array, share: Share = WHOLE) -> bool:
    """Whether a symmetric matrix is positive definite to working precision.

    While conjugate gradients meet only positive curvature, they cannot shrink the part of the
    residual along an eigenvalue <= 0. So convergence from a random start shows there is none,
    and on a mass matrix takes a few dozen products. Otherwise the pivots of LDLᵀ decide.
    """
    comm = share.comm
    if not np.all((diagonal := share.diagonal(matrix)) > 0):
        return False
    matrix = share.scaled(matrix, diagonal**-0.5)
    residual = Numbering.in_order(comm, matrix.shape[0]).random(1)[:, 0]
    halo = Halo(comm, len(residual), [matrix])
    local = halo.local(matrix)
    direction, square = residual.copy(), total(comm, residual @ residual)
    for _ in range(_GRADIENT_STEPS if comm.size == 1 else _DISTRIBUTED_STEPS):
        image = local @ halo.extended(direction)
        curvature, length = total(comm, [direction @ image, direction @ direction])
        if not curvature > _SINGULAR * length:
            return False
        residual -= square / curvature * image
        previous, square = square, total(comm, residual @ residual)
        if square < 1e-20:
            return True
        direction = residual + square / previous * direction
    if comm.size > 1:
        raise InputError(
            "The mass matrix is too ill-conditioned for its definiteness to be checked on several "
            "ranks. Save the matrices to a file, and load that."
        )
    try:
        factors = _factor_symmetric(matrix)
    except RuntimeError:  # a zero pivot
        return False
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return on_diagonal and bool(np.all(factors.U.diagonal() > _SINGULAR))


def unit_columns(matrix: sparse.sparray, share: Share = WHOLE) -> sparse.csc_array:
    """Scale each column to length 1. Columns that hold only rounding error become zero."""
    matrix = sparse.csc_array(matrix)
    if not (largest := share.largest(abs(matrix.data))):
        return matrix
    matrix = matrix / largest
    lengths = np.sqrt(share.column_sums(matrix.power(2)))
    genuine = lengths > _ROUNDING_COLUMN * np.median(lengths[lengths > 0])
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=genuine)
    return sparse.csc_array(matrix @ sparse.diags_array(scale))


def independent_columns(
    G: sparse.csr_array, mass_diagonal: np.ndarray, share: Share = WHOLE
) -> np.ndarray:
    """The indices, ascending, of columns of full rank that span the range of G."""
    # Rows are weighted by mass, not by their own size: in Taylor-Hood matrices whole rows are
    # rounding error, which must stay small.
    scaled = unit_columns(sparse.diags_array(mass_diagonal[share.own] ** -0.5) @ G, share)
    kept = np.flatnonzero(share.column_sums(abs(scaled)))
    block = _FIRST_BLOCK
    while kept.size:
        null = _null_vectors(scaled[:, kept], min(block, kept.size), share.comm)
        found = null.shape[1]
        if found:
            # Dropping where the null vectors are largest leaves the best conditioned rest.
            _, pivots = linalg.qr(null.T, mode="r", pivoting=True)
            kept = np.delete(kept, share.comm.bcast(pivots[:found]))
        if found < block:
            break
        block = min(4 * block, _LARGEST_BLOCK)
    return kept


def _null_vectors(matrix: sparse.csc_array, at_most: int, comm: Comm) -> np.ndarray:
    """Orthonormal null vectors, by block inverse iteration on the shifted Gram matrix."""
    size = matrix.shape[1]
    gram = matrix.T @ matrix + _SINGULAR / comm.size * sparse.eye_array(size)
    basis = np.random.default_rng(0).standard_normal((size, at_most))
    with _solver_of_sum(gram, comm) as solve:
        for _ in range(_INVERSE_ITERATIONS):
            basis, _ = linalg.qr(solve(basis), mode="economic")
    images = matrix @ basis
    squares, rotation = comm.bcast(linalg.eigh(total(comm, images.T @ images)))
    return basis @ rotation[:, squares < _NULL_SINGULAR_VALUE**2]


@contextmanager
def _solver_of_sum(part: sparse.sparray, comm: Comm) -> Iterator[Callable]:
    """For the sum of the ranks' parts, which is positive definite, and blocks that are whole.

    The usual solvers would refuse it, since it is as good as singular on purpose.
    """
    if comm.size == 1:
        yield _factor_symmetric(part).solve
        return
    share = Share(comm, even_share(comm, part.shape[0]))
    matrix = share.summed(part)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    factors = PETSc.PC().create(comm)
    factors.setOperators(matrix)
    factors.setType("cholesky")
    factors.setFactorSolverType("mumps")
    known, unknown = matrix.createVecs()

    def solve_one(column: np.ndarray) -> np.ndarray:
        known.array[:] = column[share.own]
        factors.apply(known, unknown)
        return share.whole(unknown.array_r)

    try:
        yield lambda block: np.column_stack([solve_one(column) for column in block.T])
    finally:
        for spent in (factors, matrix, known, unknown):
            spent.destroy()


def _factor_symmetric(matrix: sparse.sparray) -> SuperLU:
    return splu(
        sparse.csc_array(matrix),
        permc_spec="COLAMD",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
