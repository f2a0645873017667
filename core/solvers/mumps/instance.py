"""What an instance of MUMPS does for us, whichever way it is called."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import Term

SINGULAR = -10
"""The status INFOG(1) of a zero pivot."""
COLUMNS_PER_SOLVE = 32
"""Wider slices of a block gain no speed, and MUMPS holds several copies of each."""


def whole_count(count: int) -> int:
    """MUMPS gives one past 32 bits in millions, with a minus sign."""
    return count if count >= 0 else -count * 10**6


class RankEstimate(NamedTuple):
    """One rank's entries of the factors, bytes while it factors, and operations."""

    entries: int
    bytes: float
    operations: float

    @classmethod
    def from_info(cls, info_3: int, info_15: int, rinfo_1: float) -> "RankEstimate":
        return cls(whole_count(info_3), 1e6 * info_15, rinfo_1)


class Instance(Protocol):
    """One analysis, and the factors of one matrix. A status is INFOG(1), or 0 if all went well."""

    @property
    def name(self) -> str:
        """Another than "mumps" only if the user's PETSc options chose it."""

    @property
    def status(self) -> int: ...

    @property
    def estimate(self) -> RankEstimate | None:
        """From the analysis, unless the user's options make it void."""

    def analyse(self, terms: Sequence[Term], controls: dict[int, int]) -> int:
        """`controls` are values of ICNTL. Returns the status."""

    def factor(self, terms: Sequence[Term]) -> int:
        """Returns the status."""

    def solve(self, rhs: Array, rows: int, transposed: bool) -> Array:
        """At most `COLUMNS_PER_SOLVE` columns."""

    def free_factors(self) -> bool:
        """False if that cannot be done without losing the analysis."""

    def close(self) -> None: ...
