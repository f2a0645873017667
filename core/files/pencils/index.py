"""The index of a pencil that is refused: how often its constraints must be differentiated."""

import numpy as np
from scipy import sparse

from stillwake.core.files.pencils.pencil import Pencil

_DENSE_SIZE = 400
_HIGHEST = 6
_RANK_TOLERANCE = 1e-10
_SWEEPS = 20


def index_text(pencil: Pencil) -> str:
    """For a pencil whose block of A among the unknowns without mass is singular."""
    sizes = abs(pencil.M) + abs(pencil.A)
    kept = np.flatnonzero(sizes.sum(axis=0) + sizes.sum(axis=1))
    if len(kept) > _DENSE_SIZE:
        return "the pencil has index 2 or more, or is singular"
    E, A = (matrix[kept][:, kept] for matrix in (pencil.M, pencil.A))
    index = _by_shuffling(E, A)
    if index is None:
        return f"the pencil is singular, or has an index above {_HIGHEST}"
    return f"the pencil has index {index}" if index > 1 else "the pencil is close to index 2"


def equilibrating(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Factors that bring the largest entry of each row and column near to 1 (Ruiz)."""
    size = abs(matrix)
    rows, columns = np.ones(size.shape[0]), np.ones(size.shape[1])
    for _ in range(_SWEEPS):
        scaled = sparse.csr_array(rows[:, None] * size * columns)
        for factors, axis in ((rows, 1), (columns, 0)):
            largest = scaled.max(axis=axis).toarray().ravel()
            factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return rows, columns


def _by_shuffling(mass: sparse.csr_array, matrix: sparse.csr_array) -> int | None:
    """Luenberger's algorithm: each round differentiates the equations that have no derivative."""
    rate = abs(matrix).max() / abs(mass).max() if mass.nnz and matrix.nnz else 1.0
    rows, columns = equilibrating(sparse.csr_array(rate * abs(mass) + abs(matrix)))
    E, A = (rows[:, None] * part.toarray() * columns for part in (rate * mass, matrix))
    for index in range(_HIGHEST + 1):
        U, values, _ = np.linalg.svd(E)
        rank = int(np.sum(values > _RANK_TOLERANCE * values[0]))
        if rank == len(E):
            return index
        E, A = U.T @ E, U.T @ A
        E[rank:] = A[rank:]
        A[rank:] = 0.0
    return None
