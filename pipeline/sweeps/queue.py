"""Hands a sweep's points to groups of ranks as they become free.

A group takes a point by making a folder, which only one can. No rank serves the others, and none
has to answer a message in the middle of a factorisation.
"""

import itertools
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stillwake.core.files.storage import StorageError
from stillwake.core.runtime.parallel import Comm, on_root, on_root_only


class PointQueue:
    """One group's view. It walks from neighbour to neighbour, and else into the widest gap."""

    def __init__(self, claims: Path, count: int, group: int, groups: int) -> None:
        self._claims, self._count = claims, count
        self._start = group * count // groups
        self._last: int | None = None
        self._taken: set[int] = set()

    def take(self) -> int | None:
        """The index of a point that is now this group's, or None if none is left."""
        near = [self._start] if self._last is None else [self._last + 1, self._last - 1]
        candidates = itertools.chain(near, iter(self._middle_of_widest_gap, None))
        self._last = next(filter(self._claim, candidates), None)
        return self._last

    def close(self) -> None:
        """Leave no point for any group."""
        for index in range(self._count):
            self._claim(index)

    def _claim(self, index: int) -> bool:
        if not 0 <= index < self._count:
            return False
        try:
            (self._claims / str(index)).mkdir()
        except FileExistsError:
            # A network file system may list it only later.
            self._taken.add(index)
            return False
        except OSError as error:
            raise _unusable(self._claims, error) from None
        self._taken.add(index)
        return True

    def _middle_of_widest_gap(self) -> int | None:
        taken = self._taken | {int(claim.name) for claim in self._claims.iterdir()}
        runs = itertools.groupby(range(self._count), taken.__contains__)
        widest = max((list(run) for is_taken, run in runs if not is_taken), key=len, default=None)
        return widest[len(widest) // 2] if widest else None


@contextmanager
def fresh_claims(comm: Comm, home: Path) -> Iterator[Path]:
    """An empty folder for the claims. What a killed sweep left in `home` is removed first."""

    def make() -> Path:
        shutil.rmtree(home, ignore_errors=True)
        try:
            home.mkdir(exist_ok=True)
            # A new name, so that no machine has an older listing of it in its cache.
            return Path(tempfile.mkdtemp(dir=home))
        except OSError as error:
            raise _unusable(home, error) from None

    try:
        yield on_root(comm, make)
    finally:
        on_root_only(comm, lambda: shutil.rmtree(home, ignore_errors=True))


def _unusable(path: Path, error: OSError) -> StorageError:
    return StorageError(
        f"Could not write to {path}: {error.strerror}. All ranks must share the sweep's folder, "
        "and its disk must have room. Finished stages are kept."
    )
