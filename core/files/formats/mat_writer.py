"""Writes MATLAB files to which each rank adds its own columns of the sparse matrices.

SciPy's writer wants whole matrices. Here rank 0 lays the file out and leaves gaps, which the
ranks then fill in turn. A matrix past the 2 GB limit of format 5 makes it a 7.3 (HDF5) file.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import ArrayLike

from stillwake.core.blocks import Numbering, even_share
from stillwake.core.files.arrays import FORMAT_VERSION
from stillwake.core.files.storage import whole_file, writing
from stillwake.core.halo import Halo
from stillwake.core.runtime.parallel import Comm, on_root, on_root_only, together
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import own_rows
from stillwake.core.system import System

FORMAT_5_BYTES = 2**31 - 1024
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _SPARSE_CLASS = 1, 5, 6, 9, 14, 5

type _Gaps = dict[str, list[int]]


@dataclass(frozen=True)
class _Columns:
    """A rank's run of columns, and its place in the whole matrix."""

    shape: tuple[int, int]
    entries: int
    first_column: int
    first_entry: int
    own: sp.csc_array


def write_mat(path: Path, dense: Mapping[str, ArrayLike]) -> None:
    """A file of small dense matrices, from one rank."""
    with whole_file(path) as partial:
        _lay_out_format_5(partial, dense, {})


def write_system(
    path: Path, system: System, largest_bytes: int = FORMAT_5_BYTES, Bw: np.ndarray | None = None
) -> None:
    """M, A, G, B, C, D and any Bw, in a numbering that does not depend on the ranks."""
    comm, v, p = system.comm, system.velocity, system.pressure
    dense = {"B": v.gather(system.B), "C": v.gather(system.C.T).T, "D": system.D}
    if Bw is not None:
        dense["Bw"] = v.gather(Bw)
    sparse = {
        "M": _by_columns(system.M, v, v),
        "A": _by_columns(system.A, v, v),
        "G": _by_columns(system.G, v, p),
    }
    sizes = [12 * m.entries + 4 * m.shape[1] for m in sparse.values()]
    fits = max(*sizes, 8 * v.size * max(system.inputs, system.outputs)) <= largest_bytes

    def lay_out() -> _Gaps:
        with writing(path) as partial:
            return (_lay_out_format_5 if fits else _lay_out_hdf5)(partial, dense, sparse)

    def publish() -> None:
        with whole_file(path):
            pass

    gaps = on_root(comm, lay_out)
    for rank in range(comm.size):
        with together(comm):
            if rank == comm.rank:
                with writing(path) as partial, partial.open("r+b") as stream:
                    for name, columns in sparse.items():
                        _fill(stream, gaps[name], columns, np.dtype("<i4" if fits else "<u8"))
    on_root_only(comm, publish)


def _by_columns(matrix: PETSc.Mat, rows: Numbering, columns: Numbering) -> _Columns:
    comm: Comm = rows.comm
    reaching = own_rows(matrix)
    halo = Halo(comm, len(columns.ids), [reaching])
    own = halo.local(reaching).tocoo()
    i, j = rows.ids[own.row], halo.extended(columns.ids)[own.col]
    shares = comm.allgather(even_share(comm, columns.size))
    wanted = ((j >= share.start) & (j < share.stop) for share in shares)
    received = comm.alltoall([(i[kept], j[kept], own.data[kept]) for kept in wanted])
    i, j, values = (np.concatenate(parts) for parts in zip(*received, strict=True))
    share = shares[comm.rank]
    block = sp.csc_array((values, (i, j - share.start)), (rows.size, share.stop - share.start))
    counts = comm.allgather(block.nnz)
    shape = (rows.size, columns.size)
    return _Columns(shape, sum(counts), share.start, sum(counts[: comm.rank]), block)


def _fill(stream: BinaryIO, gaps: list[int], columns: _Columns, index: np.dtype) -> None:
    own, first = columns.own, columns.first_entry
    parts = (
        (first, own.indices.astype(index)),
        (columns.first_column, (own.indptr.astype(np.int64) + first).astype(index)),
        (first, own.data.astype("<f8")),
    )
    for gap, (start, values) in zip(gaps, parts, strict=True):
        stream.seek(gap + start * values.itemsize)
        stream.write(values.data)


def _lay_out_format_5(
    path: Path, dense: Mapping[str, ArrayLike], sparse: Mapping[str, _Columns]
) -> _Gaps:
    gaps: _Gaps = {}
    with path.open("wb") as stream:
        scipy.io.savemat(stream, {"stillwake_format": float(FORMAT_VERSION), **dense})
        for name, matrix in sparse.items():
            head = struct.pack("<4I", _UINT32, 8, _SPARSE_CLASS, max(matrix.entries, 1))
            head += struct.pack("<2I2i", _INT32, 8, *matrix.shape)
            head += struct.pack("<2I8s", _INT8, len(name), name.encode())
            n = matrix.entries
            arrays = [(_INT32, 4 * n), (_INT32, 4 * (matrix.shape[1] + 1)), (_DOUBLE, 8 * n)]
            length = len(head) + sum(8 + size + -size % 8 for _, size in arrays)
            stream.write(struct.pack("<2I", _MATRIX, length) + head)
            gaps[name] = []
            for kind, size in arrays:
                stream.write(struct.pack("<2I", kind, size))
                gaps[name].append(stream.tell())
                stream.seek(size + -size % 8, 1)
        stream.truncate()
    return gaps


def _lay_out_hdf5(
    path: Path, dense: Mapping[str, ArrayLike], sparse: Mapping[str, _Columns]
) -> _Gaps:
    import h5py

    gaps: _Gaps = {}
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in {"stillwake_format": float(FORMAT_VERSION), **dense}.items():
            file[name] = np.atleast_2d(np.asarray(values)).T
        for name, matrix in sparse.items():
            group = file.create_group(name)
            group.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
            n, gaps[name] = matrix.entries, []
            for key, size, kind in (
                ("ir", n, "<u8"),
                ("jc", matrix.shape[1] + 1, "<u8"),
                ("data", n, "<f8"),
            ):
                dataset = group.create_dataset(key, (size,), kind)
                dataset[-1:] = 0  # the first write gives the data set its place in the file
                gaps[name].append(dataset.id.get_offset() or 0)
        for item in file.values():
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\0\2IM")
    return gaps
