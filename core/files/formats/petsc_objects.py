"""A script's PETSc matrices and vectors. They are only read, and no rank gets another's rows."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from stillwake.core.files.names import flattened, letter
from stillwake.core.files.pencils.shares import padded
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm, together
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import own_rows

_WITHOUT_ENTRIES = ("python", "shell", "mffd", "schurcomplement", "composite", "lrc")


def holds_petsc(source: object) -> bool:
    return isinstance(source, Mapping) and any(_objects(v) for _, v in flattened(source))


def petsc_parts(source: Mapping[str, Any], comm: Comm) -> tuple[dict[str, Any], dict[str, int]]:
    """The variables, with a SciPy matrix of the whole shape for each PETSc object.

    That has only this rank's entries, so that the ranks' matrices add up to the object. For those
    variables, the second result has the number of this rank's rows.
    """
    arrays = dict(flattened(source))
    objects = {name: found for name in sorted(arrays) if (found := _objects(arrays[name]))}
    if len(set(comm.allgather((tuple(sorted(arrays)), tuple(objects))))) > 1:
        raise InputError("With PETSc objects, every rank must pass a dict with the same names.")
    with together(comm):
        for name, listed in objects.items():
            _require_readable(name, listed, comm)
    spread = {}
    for name, listed in objects.items():
        if isinstance(listed[0], PETSc.Mat):
            rows = _rows_of(listed[0])
        else:
            rows = sparse.csr_array(np.column_stack([_entries(vector) for vector in listed]))
        if listed[0].comm.size > 1:
            spread[name] = rows.shape[0]
            rows = padded(rows, comm)
        is_output = isinstance(listed[0], PETSc.Vec) and letter(name) == "C"
        arrays[name] = rows.T if is_output else rows
    return arrays, spread


def _objects(value: object) -> list:
    """One matrix, or the vectors that are the columns of one."""
    if isinstance(value, PETSc.Mat | PETSc.Vec):
        return [value]
    is_list = isinstance(value, list | tuple) and any(isinstance(v, PETSc.Vec) for v in value)
    return list(value) if is_list else []  # type: ignore[call-overload]


def _require_readable(name: str, listed: list, comm: Comm) -> None:
    for each in listed:
        if not isinstance(each, PETSc.Mat | PETSc.Vec):
            raise InputError(f"{name} lists PETSc vectors and other things. List vectors alone.")
        if not (each and each.getType()):
            raise InputError(f"{name} is a PETSc object that is empty, or was destroyed.")
        is_shared = MPI.Comm.Compare(each.comm.tompi4py(), comm) in (MPI.IDENT, MPI.CONGRUENT)
        if not (is_shared or each.comm.size == 1):
            raise InputError(
                f"{name} lives on other ranks than the system. Pass its ranks as comm."
            )
        if isinstance(each, PETSc.Mat):
            _require_entries(name, each)
        elif each.sizes != listed[0].sizes:
            raise InputError(f"The vectors of {name} differ in size. Assemble them on one space.")


def _require_entries(name: str, matrix: PETSc.Mat) -> None:
    kind = matrix.getType()
    if kind in _WITHOUT_ENTRIES:
        raise InputError(
            f"{name} is a PETSc matrix of the type {kind}, which has no entries to factor. "
            "Assemble it as AIJ."
        )
    if kind == "nest":
        for place in np.ndindex(matrix.getNestSize()):
            if block := matrix.getNestSubMatrix(*place):
                _require_entries(f"The block {list(place)} of {name}", block)
    elif not matrix.assembled:
        raise InputError(f"{name} is not assembled. Call its assemble() first.")


def _rows_of(matrix: PETSc.Mat) -> sparse.csr_array:
    if matrix.getType() in ("seqaij", "mpiaij"):
        return own_rows(matrix)
    # Without a matrix to fill, PETSc would convert the caller's own.
    copy = matrix.convert("aij", PETSc.Mat())
    rows = own_rows(copy)
    copy.destroy()
    return rows


def _entries(vector: PETSc.Vec) -> np.ndarray:
    if vector.getType() == "nest":
        return np.concatenate([_entries(block) for block in vector.getNestSubVecs()])
    return np.array(vector.array_r)
