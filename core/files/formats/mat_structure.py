"""Checks the framework of a MATLAB v5 to v7 file, on whose damage SciPy's reader would crash.

The file is a row of elements, each with a tag that gives its type and its length. An array is an
element made of others: its flags, its shape, its name, and then its values or further arrays.
"""

import math
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

_HEADER_BYTES, _CHUNK_BYTES = 128, 1 << 16
_ARRAY, _COMPRESSED = 14, 15
_NUMBERS_AND_TEXT = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# By an array's class: how many elements hold its real values. Other classes hold arrays.
_VALUE_ELEMENTS = {4: 1, 5: 3} | dict.fromkeys(range(6, 16), 1)
_CELL_AND_STRUCTS = {1, 2, 3}
_COMPLEX_FLAG = 0x800


def check_structure(path: Path) -> None:
    """A fault is a ValueError that names it. Only tags are read, and compressed data."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
        if order is None or 0 in header[:4]:  # v4 has no tags
            return
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}2I", tag.ljust(8))
            end = file.tell() + length
            if end > path.stat().st_size:
                raise ValueError("it ends in the middle of a variable")
            if kind == _COMPRESSED:
                _check_sum(file, end)
            elif kind == _ARRAY:
                _check_array(file, order, end)
            file.seek(end)


def _check_sum(file: BinaryIO, end: int) -> None:
    """SciPy interprets compressed data before it reaches their checksum."""
    stream = zlib.decompressobj()
    while file.tell() < end and not stream.eof:
        stream.decompress(file.read(min(_CHUNK_BYTES, end - file.tell())))


def _check_array(file: BinaryIO, order: str, end: int) -> None:
    start = file.tell()
    if start == end:
        return
    flags = struct.unpack(f"{order}4I", file.read(16))[2]
    values, found = _VALUE_ELEMENTS.get(flags & 0xFF), 0
    while file.tell() + 8 <= end:
        kind, length = struct.unpack(f"{order}2I", file.read(8))
        if kind >> 16:  # up to four bytes are stored within the tag
            kind, length = kind & 0xFFFF, 0
        stop, nested = file.tell() + length, kind == _ARRAY and values is None
        if stop > end or not (nested or kind in _NUMBERS_AND_TEXT):
            raise ValueError(f"the variable at byte {start} has a wrong type or length in it")
        if not found and flags & 0xFF in _CELL_AND_STRUCTS:
            # SciPy makes room for all members before it reads one.
            shape = struct.unpack(f"{order}{length // 4}I", file.read(length // 4 * 4))
            if 8 * math.prod(shape) > end - start:
                raise ValueError(f"the variable at byte {start} is too short for its shape")
        if nested:
            _check_array(file, order, stop)
        file.seek(stop + -length % 8)
        found += 1
    if values and found < 2 + values + bool(flags & _COMPLEX_FLAG):
        raise ValueError(f"the variable at byte {start} lacks some of its values")
