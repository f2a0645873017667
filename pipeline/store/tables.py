"""CSV files."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from stillwake.core.files.storage import whole_file
from stillwake.core.runtime.parallel import Array


def write_columns(path: Path, names: Sequence[str], rows: Array) -> None:
    with whole_file(path) as partial:
        np.savetxt(partial, rows, fmt="%.12g", delimiter=",", header=",".join(names), comments="")


def table_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Rows that may hold users' text. A spreadsheet takes none of it for a formula."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerows([map(_cell, rows[0]), *(map(_cell, row.values()) for row in rows)])
    return stream.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        text = " ".join(value.split())
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
    return value
