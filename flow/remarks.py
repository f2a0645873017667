"""What is said about a case while it is placed on its mesh."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Remark(NamedTuple):
    """A fact is what was understood, a note a small liberty taken, a warning a likely mistake."""

    level: Literal["fact", "note", "warning"]
    text: str

    def about(self, subject: str) -> "Remark":
        return Remark(self.level, f"{subject}: {self.text}")


def fact(text: str) -> Remark:
    return Remark("fact", text)


def note(text: str) -> Remark:
    return Remark("note", text)


def warning(text: str) -> Remark:
    return Remark("warning", text)


def written(vector: ArrayLike, size: float = 0.0) -> str:
    """A point or vector as a case file has it. What is round-off beside `size` shows as 0."""
    values = np.asarray(vector, float)
    values = np.where(np.abs(values) > 1e-7 * max(size, np.abs(values).max()), values, 0.0)
    return f"[{', '.join(f'{value:.6g}' for value in values)}]"
