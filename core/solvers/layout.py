"""Where each rank's rows of a block matrix lie."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Comm, Indices
from stillwake.core.sparse import Term


class Layout:
    """Numbers the rows of a block matrix field by field. Each rank has a run of every field."""

    def __init__(self, comm: Comm, local_sizes: Sequence[int]) -> None:
        sizes = np.array(comm.allgather(list(local_sizes)), dtype=np.int64)
        self.comm = comm
        self.size = int(sizes.sum())
        self.field_start = np.append(0, np.cumsum(sizes.sum(axis=0)))
        self.local_start = np.append(0, np.cumsum(local_sizes))
        starts = self.field_start[:-1] + sizes[: comm.rank].sum(axis=0)
        self.own: Indices = np.concatenate(
            [start + np.arange(count) for start, count in zip(starts, local_sizes, strict=True)]
        )

    def rows_of(self, term: Term) -> slice:
        """Among this rank's."""
        return slice(*self.local_start[term.row : term.row + 2])

    def columns_of(self, term: Term) -> slice:
        return slice(*self.field_start[term.column : term.column + 2])

    def pattern(self, terms: Sequence[Term]) -> sp.csr_array:
        """Of this rank's rows, stored zeros included."""
        shapes = np.diff(self.local_start), np.diff(self.field_start)
        blocks = [[sp.csr_array((m, n), dtype=bool) for n in shapes[1]] for m in shapes[0]]
        for row, column, _, rows in terms:
            stored = np.ones(rows.nnz, bool), rows.indices, rows.indptr
            blocks[row][column] = blocks[row][column] + sp.csr_array(stored, rows.shape)
        return sp.vstack([sp.hstack(row, "csr") for row in blocks], "csr")
