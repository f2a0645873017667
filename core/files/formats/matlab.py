"""MATLAB files: SciPy decodes v4 to v7, and h5py v7.3 and plain HDF5."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse
from scipy.io import loadmat

from stillwake.core.files.formats.mat_structure import check_structure
from stillwake.core.files.formats.values import (
    NUMERIC_KINDS,
    NamedValues,
    Unreadable,
    Value,
    require_room,
    with_checked_indices,
)
from stillwake.core.runtime.errors import InputError

_NUMBERS = re.compile(r"double|single|logical|u?int\d+")


def read_mat(path: Path) -> dict[str, Value]:
    check_structure(path)
    variables = loadmat(path, appendmat=False, spmatrix=False)
    return dict(_mat_values({k: v for k, v in variables.items() if k[:2] != "__"}, ""))


def read_hdf5(path: Path, from_matlab: bool) -> dict[str, Value]:
    with h5py.File(path, "r") as file:
        return dict(_hdf5_values(file, "", from_matlab))


def _no_matrix(name: str) -> NamedValues:
    # In a saved workspace, one small letter is any temporary.
    if not re.fullmatch(r"(.*\.)?[a-z]", name):
        fix = "Save the matrices as plain variables; dssdata gives those of a model."
        yield name, Unreadable(f"{name} is a MATLAB cell or object. {fix}")


def _mat_values(variables: Mapping[str, Any], prefix: str) -> NamedValues:
    for name, value in variables.items():
        if sparse.issparse(value):
            yield prefix + name, with_checked_indices(value)
        elif not isinstance(value, np.ndarray) or value.dtype.kind in "US":
            continue
        elif value.dtype.kind in NUMERIC_KINDS:
            yield prefix + name, value
        elif value.dtype.names and type(value) is np.ndarray:  # the subclasses are MATLAB objects
            for number, record in enumerate(value.ravel(order="F"), start=1):
                label = name if value.size == 1 else f"{name}({number})"
                fields = {field: record[field] for field in value.dtype.names}
                yield from _mat_values(fields, f"{prefix}{label}.")
        elif value.size:
            yield from _no_matrix(prefix + name)


def _hdf5_values(group: h5py.Group, prefix: str, from_matlab: bool) -> NamedValues:
    for name, node in group.items():
        if name.startswith("#"):
            continue
        label = prefix + name
        if node is None:
            yield (
                label,
                Unreadable(f"{label} is a link that leads nowhere. Save the matrix itself."),
            )
            continue
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
            yield from _hdf5_values(node, f"{label}.", from_matlab)
        elif node.attrs.get("MATLAB_empty", 0):
            yield label, np.empty((0, 0))
        elif kind and not _NUMBERS.fullmatch(kind):
            if kind != "char":
                yield from _no_matrix(label)
        else:
            try:
                if isinstance(node, h5py.Group):
                    yield label, _sparse(node)
                elif (values := _dense(node)).dtype.kind in NUMERIC_KINDS:
                    # MATLAB stores by columns, so HDF5 sees the transpose.
                    yield label, values.T if kind or from_matlab else values
            except InputError as too_large:
                yield label, Unreadable(str(too_large))


def _dense(dataset: h5py.Dataset) -> np.ndarray:
    require_room(dataset.name.lstrip("/"), (), dataset.size or 0)
    values = np.asarray(dataset[()])
    if values.dtype.names == ("real", "imag"):
        return values["real"] + 1j * values["imag"]
    return values


def _sparse(group: h5py.Group) -> sparse.sparray:
    starts = _dense(group["jc"]).ravel().astype(np.int64)
    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), starts.size - 1
    if starts[-1] == 0:  # MATLAB then writes neither rows nor values
        return sparse.csc_array(shape)
    rows, values = _dense(group["ir"]).ravel().astype(np.int64), _dense(group["data"]).ravel()
    return with_checked_indices(sparse.csc_array((values, rows, starts), shape=shape))
