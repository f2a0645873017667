"""A result in the form in which it is stored."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Record:
    """Blocks of figures for JSON, and whole arrays, which only rank 0 holds.

    `unsaved` is a by-product that is too large to store. It lasts as long as the process.
    """

    figures: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    unsaved: Any = None

    def with_warnings(self, *texts: str) -> Self:
        """With those that are not empty after its own."""
        warnings = [*self.figures.get("warnings", ()), *filter(None, texts)]
        return replace(self, figures=self.figures | {"warnings": warnings})
