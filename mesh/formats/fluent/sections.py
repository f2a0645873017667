"""The bracketed sections of Fluent's mesh and case files, as text or binary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stillwake.core.files.text import decode
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.formats.content import numbers

# The section that gives the byte order.
_MACHINE = 4
_END_OF_BINARY = b"End of Binary Section"
_START = re.compile(rb"\s*\(\s*(\d+)\s*")
_HEADER = re.compile(rb"\(([^()]*)\)\s*")
_BINARY_START = re.compile(rb"\(\s*[23]0\d\d\s*\([\w\s]*\)\s*\(")
# Brackets within a string, or as one of Scheme's characters, do not count.
_BRACKET = re.compile(rb'"(?:\\.|[^"\\\n])*+"|#\\.|([()])')


@dataclass(frozen=True)
class Section:
    """`(index (header)(body))`. A binary one adds 2000 or 3000 to its index, by precision."""

    index: int
    header: list[str]
    body: bytes
    real: str | None = None  # the type of a binary section's reals, with its byte order

    def hexadecimal_header(self, count: int) -> list[int]:
        """Its first numbers, with zeros for those that are left out."""
        return [*(int(word, 16) for word in self.header), *[0] * count][:count]

    def reals(self) -> Array:
        if self.real is None:
            return numbers(self.body.split())
        return np.frombuffer(self.body, self.real).astype(np.float64)

    def integers(self, size: int = 4) -> Indices:
        if self.real is None:
            return np.array([int(word, 16) for word in self.body.split()], dtype=np.int64)
        return np.frombuffer(self.body, f"{self.real[0]}i{size}").astype(np.int64)


def sections(data: bytes) -> Iterator[Section]:
    if not _BINARY_START.search(data):
        data = decode(data).encode()
    position = 0
    byte_order = "<"
    while start := _START.match(data, position):
        precision, index = divmod(int(start[1]), 1000)
        header = _HEADER.match(data, start.end())
        words = decode(header[1]).split() if header else []
        opening = header.end() if header else start.end()
        has_body = header is not None and data[opening : opening + 1] == b"("
        if precision and (has_body or data.startswith(_END_OF_BINARY, opening)):
            if (end := data.find(_END_OF_BINARY, opening)) < 0 or precision not in (2, 3):
                raise ValueError(f"its binary section {int(start[1])} has no end")
            position = _after_closing(data, end)
            real = byte_order + ("f4" if precision == 2 else "f8")
            yield Section(index, words, _binary_body(data[opening:end]), real)
            continue
        position = _after_closing(data, start.end())
        if index == _MACHINE and words:
            byte_order = "<" if words[0] == "60" else ">"
        body = data[opening + 1 : position - 1].rstrip().removesuffix(b")") if has_body else b""
        yield Section(index, words, body)
    if rest := data[position:].strip(b" \t\r\n\0"):
        raise ValueError(f"{decode(rest[:30])!r} stands where a section should start")


def _after_closing(data: bytes, position: int) -> int:
    depth = 1
    for token in _BRACKET.finditer(data, position):
        if token[1]:
            depth += 1 if token[1] == b"(" else -1
            if not depth:
                return token.end()
    raise ValueError("it ends within a section")


def _binary_body(bracketed: bytes) -> bytes:
    """Numbers fill whole words of four bytes. Some programs put line ends around them."""
    body = bracketed.rstrip()[1:-1]
    if len(body) % 4:
        body = body.removesuffix(b"\n")
    return body[len(body) % 4 :]
