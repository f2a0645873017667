"""Tall dense blocks. Each rank holds its own rows as a NumPy array."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from stillwake.core.products import by_rows, set_combination, wide_times_narrow
from stillwake.core.reprs import short_repr
from stillwake.core.runtime.parallel import Array, Comm, Indices, total
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.runtime.threads import even_slices

# Before MPI 4, the parts of a gather or a scatter must lie within 2 GiB. Half of that leaves room
# for sparse rows of unequal length.
_MESSAGE_BYTES = 2**30


def transposed_times(X: NDArray, Y: NDArray) -> NDArray:
    """XᵀY of this rank's rows."""
    if X.ndim == Y.ndim == 2 and X.shape[1] < Y.shape[1]:
        return transposed_times(Y, X).T
    first, *others = by_rows(X, lambda rows: wide_times_narrow(X[rows], Y[rows]))
    return sum(others, first)


def inner(comm: Comm, X: NDArray, Y: NDArray) -> NDArray:
    """XᵀY, on every rank."""
    return total(comm, transposed_times(X, Y))


def norm(comm: Comm, X: NDArray) -> float:
    """The Frobenius norm."""
    return float(np.sqrt(total(comm, np.linalg.norm(X) ** 2)))


def concatenated(comm: Comm, values: Array) -> Array:
    """All ranks' values in the order of the ranks, on every rank."""
    return values if comm.size == 1 else np.concatenate(comm.allgather(values))


def spectral_norm(comm: Comm, X: Array) -> float:
    return float(np.sqrt(np.linalg.norm(inner(comm, X, X), 2)))


def triangular_factor(comm: Comm, X: Array) -> Array:
    """R of the thin QR factorisation, from the factors of each rank's rows."""

    def merged(upper: Array, lower: Array) -> Array:
        return np.linalg.qr(np.vstack([upper, lower]), mode="r")

    # Pair by pair, so that no rank holds the factors of all.
    return comm.allreduce(np.linalg.qr(X, mode="r"), merged)


def combine(X: Array, coefficients: Array) -> Array:
    """X times a small matrix, column by column in memory, as PETSc and BLAS want it."""
    shape = len(X), *coefficients.shape[1:]
    product = np.empty(shape, np.result_type(X, coefficients), order="F")
    by_rows(X, lambda rows: set_combination(X[rows], coefficients, product[rows]))
    return product


def even_share(comm: Comm, size: int) -> slice:
    """This rank's part of `size` rows that are split evenly and in order."""
    return even_slices(size, comm.size)[comm.rank]


@dataclass(frozen=True, eq=False)
class Numbering:
    """The rows that this rank owns, by the numbers they have in files.

    These numbers do not depend on the partition, so a stored vector loads on any number of ranks.
    """

    comm: Comm
    ids: Indices

    def __repr__(self) -> str:
        return short_repr(self, own_rows=len(self.ids))

    @classmethod
    def in_order(cls, comm: Comm, local_size: int) -> "Numbering":
        start = comm.scan(local_size) - local_size
        return cls(comm, np.arange(start, start + local_size, dtype=np.int64))

    @classmethod
    def even(cls, comm: Comm, size: int) -> "Numbering":
        share = even_share(comm, size)
        return cls(comm, np.arange(share.start, share.stop, dtype=np.int64))

    @classmethod
    def by_rank_of(cls, comm: Comm, keys: Indices) -> "Numbering":
        """Numbers the rows 0, 1, 2… in the order of their distinct non-negative keys."""
        given = PETSc.IS().createGeneral(keys.astype(PETSc.IntType), comm)
        _, numbered = given.renumber()
        ids = numbered.indices.astype(np.int64)
        for spent in (given, numbered):
            spent.destroy()
        return cls(comm, ids)

    @cached_property
    def size(self) -> int:
        return self.comm.allreduce(len(self.ids))

    def gather(self, block: NDArray) -> NDArray:
        """The whole of a few columns in file order on rank 0, and no rows elsewhere."""
        rows, size = total(self.comm, [len(block), block.nbytes + self.ids.nbytes])
        rounds = _rounds(size)
        whole = np.empty((rows if self.comm.rank == 0 else 0, *block.shape[1:]), block.dtype)
        for part in zip(*(np.array_split(own, rounds) for own in (self.ids, block)), strict=True):
            for ids, values in self.comm.gather(part) or ():
                whole[ids] = values
        return whole

    def scatter(self, whole: Any) -> Any:
        """The inverse of `gather`, for a CSR matrix too. Only rank 0's argument counts."""
        rounds = self.comm.bcast(None if whole is None else _rounds(_bytes(whole)))
        if rounds is None:
            return None
        parts = []
        for own in np.array_split(self.ids, rounds):
            wanted = self.comm.gather(own)
            parts.append(self.comm.scatter(wanted and [whole[ids] for ids in wanted]))
        if rounds == 1:
            return parts[0]
        return sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.concatenate(parts)

    def random(self, columns: int, seed: int = 0) -> Array:
        """Entries uniform in (−1, 1) that are the same for any partition."""
        streams = np.arange(seed * 4096 + 1, seed * 4096 + 1 + columns, dtype=np.uint64)
        bits = self.ids.astype(np.uint64) + (streams[:, None] << np.uint64(40))
        # A hash of the row's number, with the multipliers of SplitMix64.
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            bits *= np.uint64(multiplier)
            bits ^= bits >> np.uint64(30)
        return (bits / 2.0**63 - 1.0).T


def _rounds(size: int) -> int:
    """How many messages it takes to move so many bytes."""
    return size // _MESSAGE_BYTES + 1


def _bytes(matrix: NDArray | sp.csr_array) -> int:
    if isinstance(matrix, np.ndarray):
        return matrix.nbytes
    return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
