"""Lets the run folders of a sweep copy each other's finished stages.

For each result, by its stage and fingerprint, the sweep's folder has a lock and a list of the run
folders that hold it. The list is only a hint: a copy is checked as the record itself would be.
"""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path

from stillwake.core.files.storage import whole_file
from stillwake.core.record import Record
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm, on_root, on_root_only
from stillwake.store.corrections import REVISION
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import KeyStart, RunFolder, checksum
from stillwake.store.records import StoredRecord, read_record

COPIED_FROM = "copied_from"
"""The block of figures that names the folder in which a stage was computed."""


class Siblings:
    """The run folders in `path`. Every method is collective, and none changes another's folder.

    Only runs with equal `conditions` share: settings that decide how or whether a stage is
    computed, and that no fingerprint holds.
    """

    def __init__(self, comm: Comm, path: Path, conditions: object) -> None:
        self._comm, self._path, self._conditions = comm, path, conditions
        # Where there are no locks, the runs say so themselves, and may compute side by side.
        self._sweep = RunFolder(comm, path, {}, lambda _: None)

    def turn(self, stage: str, key: str) -> AbstractContextManager[None]:
        """One run at a time works on a result. Its stage runs no later one, so no two runs can
        wait for each other.
        """
        return self._sweep.turn(f"results/{self._name(stage, key)}")

    def offer(self, folder: RunFolder, stage: str, key: str) -> None:
        """Within the `turn`: list the folder as one that holds the result."""

        def write() -> None:
            path = self._list(stage, key)
            if folder.path.name not in self._listed(stage, key):
                with suppress(OSError):
                    path.parent.mkdir(exist_ok=True)
                    with path.open("a", encoding="utf-8") as names:
                        names.write(f"{folder.path.name}\n")

        on_root_only(self._comm, write)

    def holders(self, stage: str, key: str) -> list[Path]:
        return [self._path / name for name in on_root(self._comm, lambda: self._listed(stage, key))]

    def _name(self, stage: str, key: str) -> str:
        return f"{stage}-{fingerprint(key, self._conditions)}"

    def _list(self, stage: str, key: str) -> Path:
        return self._path / "stages" / "holders" / self._name(stage, key)

    def _listed(self, stage: str, key: str) -> list[str]:
        with suppress(OSError, ValueError):
            return self._list(stage, key).read_text(encoding="utf-8").splitlines()
        return []


def copy_stage(
    source: Path,
    folder: RunFolder,
    stage: str,
    key: str,
    files: Sequence[str],
    side_records: Mapping[str, KeyStart],
) -> bool:
    """Whether the source had the record with whole files, so that the folder now has them too."""
    if (stored := _current(folder.comm, source, stage, key)) is None:
        return False
    for file in (file for file in files if file in stored.sums):
        copy = partial(_copy_file, source / file, folder.path / file, stored.sums[file])
        if not on_root(folder.comm, copy):
            return False
    figures = {COPIED_FROM: {stage: source.name}} | stored.record.figures
    folder.save(stage, key, Record(figures, stored.record.arrays))
    for name, start in side_records.items():
        if side := _current(folder.comm, source, name, start):
            folder.save(name, side.key, side.record)
    return True


def _current(comm: Comm, source: Path, name: str, key: KeyStart) -> StoredRecord | None:
    """A record of another revision is passed over, since a correction may apply to it."""

    def read() -> StoredRecord | None:
        with suppress(InputError):
            return read_record(source / "stages" / f"{name}.npz")
        return None

    stored = on_root_only(comm, read)
    about = comm.bcast(stored and stored._replace(record=Record(stored.record.figures)))
    if about is None or about.revision != REVISION or not about.key.startswith(key):
        return None
    return stored or about


def _copy_file(source: Path, target: Path, known: int | None) -> bool:
    """A link would let an edit in one folder change the other."""
    try:
        with source.open("rb") as stream, whole_file(target) as part, part.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
    except OSError:
        return False
    return checksum(target) == known
