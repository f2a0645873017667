"""Which results in the folders of earlier releases are wrong, and so may not be kept.

Where all that follows a stage was wrong, the stage's fingerprint gets a further word. Where only
some records hold a wrong figure, the fingerprints stay, and a stage lists a `Correction`.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from stillwake.core.record import Record

REVISION = 2
"""Of the records that are written today. e2ce387 wrote 1, and those of earlier releases are 0."""


class Correction(NamedTuple):
    records: Collection[str]
    """All that hold the wrong result. A record is not dropped with those that it was made from."""
    cause: str
    """Goes on from "an earlier release"."""
    since: int
    """The first revision whose records are right."""
    is_wrong: Callable[[Record], bool] = lambda record: True
    """If that depends on what was stored. Rank 0 alone calls it."""

    def drops(self, name: str, revision: int, record: Record) -> bool:
        return name in self.records and revision < self.since and self.is_wrong(record)
