"""Fills the templates, so that users' names stay text in each language."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from numpy.typing import ArrayLike


def rendered(template: str, content: Mapping[str, object]) -> str:
    return _templates().get_template(f"{template}.jinja").render(content)


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parents[1] / "templates"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {
        "braced": _braced,
        "comment": _comment,
        "xml": lambda text: escape(_printable(text), {'"': "&quot;"}),
        "foam_string": lambda text: '"' + re.sub(r'(["\\])', r"\\\1", _printable(text)) + '"',
    }
    return templates


def _printable(text: str) -> str:
    """On one line, with escapes for what does not print."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _comment(text: str) -> str:
    """A space parts whatever would end a comment, open one, or make a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", _printable(text))


def _braced(values: ArrayLike, depth: int = 1) -> str:
    """A C initialiser, with every digit."""
    array = np.asarray(values, float)
    if not array.ndim:
        # Such numbers are rounding, and a compiler warns that they are zero in single precision.
        return f"R({float(array) if abs(array) > 1e-37 else 0.0!r})"
    between = ", " if array.ndim == 1 else ",\n" + " " * depth
    return "{" + between.join(_braced(row, depth + 1) for row in array) + "}"
