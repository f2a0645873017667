"""A result in the form in which it is stored."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Record:
    """Blocks of figures for JSON, and whole arrays, which only rank 0 holds.

    `unsaved` is a by-product that is too large to store. It lasts as long as the process.
    """

    figures: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    unsaved: Any = None
