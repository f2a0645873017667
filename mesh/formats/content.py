"""A mesh file's bytes, XML and numbers, within limits that no usable 2D mesh reaches."""

import gzip
import io
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from stillwake.core.files.text import decode
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Indices

# Some ten million triangles as text, whose flow would need a terabyte of memory.
_MOST_BYTES = 2**30
# Meshes pack by a factor of 3 to 20.
_MOST_PACKING = 100
# Any file may unpack to this size, which does no harm.
_ALWAYS_UNPACKED = 2**25
_ENTITY_BOMB = expat.errors.codes[expat.errors.XML_ERROR_AMPLIFICATION_LIMIT_BREACH]


def check_size(size: int, what: str = "the file") -> None:
    if size > _MOST_BYTES:
        raise InputError(
            f"{what} reaches {size / 1e9:.3g} GB, and no 2D mesh above {_MOST_BYTES / 1e9:.2g} GB "
            "is read. Save a coarser mesh, without fields."
        )


def most_unpacked(packed_size: int) -> int:
    """The bytes beyond which packed data cannot be a mesh."""
    return max(_ALWAYS_UNPACKED, _MOST_PACKING * packed_size)


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if gzip has packed it."""
    check_size(path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _unpacked(data)
    if not data or data.isspace():
        raise InputError("the file is empty. Save or copy it again.")
    if data.startswith(bytes(64)):
        raise InputError("the file starts with zero bytes, as a failed copy does. Copy it again.")
    if data.startswith(b"version https://git-lfs"):
        raise InputError("the file is only a Git LFS pointer. Fetch it with `git lfs pull`.")
    return data


def read_xml(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(decode(read_bytes(path)).lstrip())
    except ElementTree.ParseError as error:
        if error.code != _ENTITY_BOMB:
            raise
    raise InputError(
        "its XML entities expand to far more than the file's size, which no mesh needs. "
        "Export the mesh again."
    )


def numbers(words: Sequence[str] | Sequence[bytes]) -> NDArray[np.float64]:
    try:
        return np.array(words, dtype=np.float64)
    except ValueError:
        return np.array([_number(w if isinstance(w, str) else decode(w)) for w in words])


def whole(values: NDArray) -> Indices:
    if not (np.abs(values) < 2**53).all() or (values % 1).any():
        raise ValueError("a count or a tag is not a whole number")
    return values.astype(np.int64)


def _unpacked(data: bytes) -> bytes:
    """Piece by piece, so that a file which swells without end is soon refused."""
    pieces = []
    size = 0
    packed = io.BytesIO(data)
    with gzip.open(packed) as file:
        while piece := file.read(2**20):
            pieces.append(piece)
            check_size(size := size + len(piece), "the unpacked file")
            if size > most_unpacked(packed.tell()):
                raise InputError(
                    "the file unpacks to far more than a mesh of its size would. If it is a "
                    "mesh, unpack it with gunzip and name the result."
                )
    return b"".join(pieces)


def _number(word: str) -> float:
    try:
        return float(word.lower().replace("d", "e"))  # Fortran's exponent
    except ValueError:
        if "," in word and word.strip("+-")[:1].isdigit():
            raise InputError(
                f"{word[:40]!r} is not a number. Write decimal points, and only blanks between "
                "numbers."
            ) from None
        raise ValueError(f"{word[:40]!r} stands where a number should") from None
