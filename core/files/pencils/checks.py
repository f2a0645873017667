"""Sparse tests of definiteness and rank that do not depend on the units of the unknowns."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

# Equal values may differ by this much once rounded to single precision or six digits.
SAVED_PRECISION = 2e-5
# Below this, an eigenvalue of a matrix with unit diagonal is rounding error.
_SINGULAR = 1e-12
# Rounding G to single precision or to six digits lifts a zero singular value to about 1e-6.
# The true smallest one is near 1 / (cells across the domain), far above.
_NULL_SINGULAR_VALUE = 3e-6
_ROUNDING_COLUMN = 1e-14
_GRADIENT_STEPS = 200
_INVERSE_ITERATIONS = 4
_FIRST_BLOCK, _LARGEST_BLOCK = 4, 256


def with_unit_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    """Scale rows and columns alike. The diagonal must be positive."""
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    return sparse.csr_array(scale @ matrix @ scale)


def is_positive_definite(matrix: sparse.csr_array) -> bool:
    """Whether a symmetric matrix is positive definite to working precision.

    While conjugate gradients meet only positive curvature, they cannot shrink the part of the
    residual along an eigenvalue <= 0. So convergence from a random start shows there is none,
    and on a mass matrix takes a few dozen products. Otherwise the pivots of LDLᵀ decide.
    """
    if not np.all(matrix.diagonal() > 0):
        return False
    matrix = with_unit_diagonal(matrix)
    residual = np.random.default_rng(0).standard_normal(matrix.shape[0])
    direction, square = residual.copy(), residual @ residual
    for _ in range(_GRADIENT_STEPS):
        image = matrix @ direction
        curvature = direction @ image
        if not curvature > _SINGULAR * (direction @ direction):
            return False
        residual -= square / curvature * image
        previous, square = square, residual @ residual
        if square < 1e-20:
            return True
        direction = residual + square / previous * direction
    try:
        factors = _factor_symmetric(matrix)
    except RuntimeError:  # a zero pivot
        return False
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return on_diagonal and bool(np.all(factors.U.diagonal() > _SINGULAR))


def unit_columns(matrix: sparse.sparray) -> sparse.csc_array:
    """Scale each column to length 1. Columns that hold only rounding error become zero."""
    matrix = sparse.csc_array(matrix)
    if matrix.count_nonzero() == 0:
        return matrix
    matrix = matrix / abs(matrix.data).max()
    lengths = np.sqrt(matrix.power(2).sum(axis=0))
    genuine = lengths > _ROUNDING_COLUMN * np.median(lengths[lengths > 0])
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=genuine)
    return sparse.csc_array(matrix @ sparse.diags_array(scale))


def independent_columns(G: sparse.csr_array, mass_diagonal: np.ndarray) -> np.ndarray:
    """The indices, ascending, of columns of full rank that span the range of G."""
    # Rows are weighted by mass, not by their own size: in Taylor-Hood matrices whole rows are
    # rounding error, which must stay small.
    scaled = unit_columns(sparse.diags_array(mass_diagonal**-0.5) @ G)
    kept = np.flatnonzero(abs(scaled).sum(axis=0))
    block = _FIRST_BLOCK
    while kept.size:
        null = _null_vectors(scaled[:, kept], min(block, kept.size))
        found = null.shape[1]
        if found:
            # Dropping where the null vectors are largest leaves the best conditioned rest.
            _, pivots = linalg.qr(null.T, mode="r", pivoting=True)
            kept = np.delete(kept, pivots[:found])
        if found < block:
            break
        block = min(4 * block, _LARGEST_BLOCK)
    return kept


def _null_vectors(matrix: sparse.csc_array, at_most: int) -> np.ndarray:
    """Orthonormal null vectors, by block inverse iteration on the shifted Gram matrix."""
    size = matrix.shape[1]
    factors = _factor_symmetric(matrix.T @ matrix + _SINGULAR * sparse.eye_array(size))
    basis = np.random.default_rng(0).standard_normal((size, at_most))
    for _ in range(_INVERSE_ITERATIONS):
        basis, _ = linalg.qr(factors.solve(basis), mode="economic")
    squares, rotation = linalg.eigh(basis.T @ (matrix.T @ (matrix @ basis)))
    return basis @ rotation[:, squares < _NULL_SINGULAR_VALUE**2]


def _factor_symmetric(matrix: sparse.sparray) -> SuperLU:
    return splu(
        sparse.csc_array(matrix),
        permc_spec="COLAMD",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
