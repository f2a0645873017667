"""The run folder: which stages are finished, for which settings, and who may write to it.

Each finished stage has a record in stages/ with its key, its figures, its arrays, and the
checksums of the files that it wrote. The record is written last, so it vouches for them.
"""

import json
import math
import re
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from stillwake.core.files.storage import (
    PARTIAL_PREFIX,
    DamagedFileError,
    write_text,
)
from stillwake.core.record import Record as Record
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.hosts import hosts_of, require_shared
from stillwake.core.runtime.interrupts import stop_if_asked
from stillwake.core.runtime.parallel import Comm, on_root, on_root_only
from stillwake.store.corrections import Correction
from stillwake.store.exports import remove_export
from stillwake.store.locks import FileLock
from stillwake.store.records import StoredRecord, read_record, write_record
from stillwake.store.results import Result

FOLDER_FORMAT = 1
TRIALS = "stages/trials"
"""Where `verify` keeps each finished trial."""
ROBUSTNESS = "robustness"
"""The record of how the feedback of other points does on a sweep's point. No overview shows it."""
_OVERVIEWS = (
    "summary.json", "report.html", "wake.gif", "sweep.csv", "sweep.png", "convergence.csv",
    "neutral.csv", "neutral.png", "bifurcation.png", "trade_off.png", "design_gains.png",
    "maps.png",
)  # fmt: skip
# The kernel frees the lock of a killed run, but its ranks may take a moment to die.
_SECONDS_FOR_LOCK = 3.0

type KeyStart = str | tuple[str, ...]
"""How the key of a record that is kept must start: in one way, or in any of several."""


def file_name(text: str) -> str:
    """A user's text as one harmless part of a path."""
    return re.sub(r"[^\w.=+-]+", "_", text).lstrip(".-=+")[:80] or "_"


class RunFolder:
    """Every method is collective. Rank 0 does the reading and writing.

    `files` names each record that the folder can hold, with the files that it vouches for.
    """

    def __init__(
        self, comm: Comm, path: Path, files: Mapping[str, Sequence[str]], say: Callable[[str], None]
    ) -> None:
        self.comm, self.path, self._files, self._say = comm, path, files, say
        self._stages = path / "stages"
        self._figures: dict[str, dict[str, Any]] = {}
        self.corrections: list[Correction] = []

    @contextmanager
    def claim(self, subject: str, overwrite: bool) -> Iterator[None]:
        """Lock the folder, once it is sure to hold nothing but results for this subject."""
        with ExitStack() as stack:
            on_root_only(self.comm, lambda: self._lock(stack, subject, overwrite))
            self._require_shared()
            yield

    @contextmanager
    def share(self, subject: str, overwrite: bool) -> Iterator[bool]:
        """Like `claim`, but other jobs may share it too. Yields whether none does yet."""

        def lock() -> bool:
            lock = self._open_lock(stack, "lock")
            first = lock.take()
            self._require(lock.take(_SECONDS_FOR_LOCK, shared=True))
            self._check_owner(subject, overwrite)
            return first

        with ExitStack() as stack:
            is_first = on_root(self.comm, lock)
            self._require_shared()
            yield is_first

    @contextmanager
    def turn(self, name: str, *, wait: bool = True) -> Iterator[None]:
        """One at a time of the jobs that share the folder. A signal ends the wait."""
        with ExitStack() as stack:
            lock = on_root_only(self.comm, lambda: self._open_lock(stack, f"lock-{name}"))
            while not on_root(self.comm, lambda: lock and lock.take(_SECONDS_FOR_LOCK)):
                self._require(wait)
                stop_if_asked(self.comm)
            yield

    def require_usable(self, subject: str, overwrite: bool) -> None:
        """Refuse a folder of other files before a lock is put into it."""

        def check() -> None:
            with self._refusing_os_errors():
                if not self._stages.exists():
                    self._check_owner(subject, overwrite)

        on_root_only(self.comm, check)

    def begin(self, subject: str, keys: Mapping[str, KeyStart] | None) -> None:
        """Drop each stage whose stored key does not start with the one given here, if any are."""
        keys = dict.fromkeys(self._files, "") if keys is None else keys

        def tidy() -> dict[str, dict[str, Any]]:
            identity = {"format": FOLDER_FORMAT, "subject": subject}
            if (earlier := self._identity()) != identity:
                write_text(self._stages / "run.json", json.dumps(identity))
            for folder in (self.path, self._stages, self.path / "fields"):
                for leftover in folder.glob(f"{PARTIAL_PREFIX}*"):
                    leftover.unlink(missing_ok=True)
            kept = {}
            for stage in self._files:
                if stage in keys and (record := self._read(stage, keys[stage], exact=False)):
                    kept[stage] = record.figures
                else:
                    self._remove(stage)
            # Bare matrices or a sweep that take a flow's folder over have no stage to see to this.
            if earlier not in (None, identity) and "controller" not in kept:
                remove_export(self.path, self._say)
            return kept

        self._figures = on_root(self.comm, tidy)

    def load(self, stage: str, key: str, before: float = math.inf) -> Record | None:
        """The record, if it has this key and is from `before` that revision."""
        record = on_root_only(self.comm, lambda: self._read(stage, key, True, before))
        figures = self.comm.bcast(record and record.figures)
        return None if figures is None else record or Record(figures)

    def holds(self, stage: str, key: KeyStart) -> bool:
        """Whether the record is there, and its key starts so."""
        return on_root(self.comm, lambda: self._read(stage, key, exact=False) is not None)

    def has(self, stage: str) -> bool:
        """Whether it holds a record of this name that `begin` kept, or that was saved since."""
        return stage in self._figures

    def blocks(self, name: str) -> list[dict[str, Any]]:
        """The blocks of figures with this name, in all those records."""
        return [figures[name] for figures in self._figures.values() if name in figures]

    def vouches_for(self, file: str) -> bool:
        """Whether one of those records has this file's checksum."""
        return any(file in self._files[stage] for stage in self._figures)

    def discard(self, stage: str) -> None:
        on_root_only(self.comm, lambda: self._remove(stage))
        self._figures.pop(stage, None)

    def discard_export(self) -> None:
        on_root_only(self.comm, lambda: remove_export(self.path, self._say))

    def forget_feedback(self) -> None:
        """Delete what `verify` and `export` made of a feedback that is gone."""
        self.discard("verification")
        on_root_only(self.comm, lambda: shutil.rmtree(self.path / TRIALS, ignore_errors=True))
        self.discard_export()

    def remove_overviews(self) -> None:
        on_root_only(self.comm, lambda: self._unlink(_OVERVIEWS))

    def save(self, stage: str, key: str, record: Record) -> Record:
        def write() -> None:
            present = [name for name in self._files[stage] if (self.path / name).exists()]
            sums = {name: checksum(self.path / name) for name in present}
            write_record(self._stages / f"{stage}.npz", StoredRecord(key, record, sums))

        on_root_only(self.comm, write)
        self._figures[stage] = self.comm.bcast(record.figures)
        return Record(self._figures[stage], record.arrays)

    def summarise(self, **about: Any) -> Result:
        """Write summary.json from the blocks of all finished stages."""
        merged: dict[str, Any] = {"warnings": []} | about | {"version": version("stillwake")}
        merged |= {"ranks": self.comm.size, "hosts": len(hosts_of(self.comm))}
        # A sweep's trial of another point's gain shows in the sweep's table only.
        for stage in (name for name in self._files if name != ROBUSTNESS):
            for name, block in self._figures.get(stage, {}).items():
                if name == "warnings":
                    merged[name] = merged[name] + block
                elif name == "solver" and name in merged:
                    fallbacks = merged[name]["fallbacks"] + block["fallbacks"]
                    merged[name] = block | {"fallbacks": fallbacks}
                else:
                    merged[name] = merged.get(name, {}) | block
        result = Result(folder=self.path, **merged)
        self.write("summary.json", result.model_dump_json(indent=2, exclude_none=True) + "\n")
        return result

    def write(self, name: str, text: str) -> None:
        """Write a text file, unless it holds this text already."""

        def write() -> None:
            path = self.path / name
            if not path.is_file() or path.read_bytes() != text.encode(errors="replace"):
                write_text(path, text)

        on_root_only(self.comm, write)

    def _require_shared(self) -> None:
        if len(hosts_of(self.comm)) > 1:
            require_shared(self.comm, self._stages)

    def _lock(self, stack: ExitStack, subject: str, overwrite: bool) -> None:
        with self._refusing_os_errors():
            self._check_owner(subject, overwrite)
        self._require(self._open_lock(stack, "lock").take(_SECONDS_FOR_LOCK))
        self._check_owner(subject, overwrite)

    def _open_lock(self, stack: ExitStack, name: str) -> FileLock:
        with self._refusing_os_errors():
            lock = FileLock(stack, self._stages / name, self._say)
            probe = self.path / f"{PARTIAL_PREFIX}{id(self)}"
            probe.touch()
            probe.unlink(missing_ok=True)
        return lock

    @contextmanager
    def _refusing_os_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to the folder {self.path}: {error.strerror}. Choose another with -o."
            ) from None

    def _require(self, free: bool) -> None:
        if not free:
            raise InputError(
                f"Another run is using {self.path}. Wait for it, or choose a folder with -o."
            )

    def _identity(self) -> dict[str, Any] | None:
        try:
            identity = json.loads((self._stages / "run.json").read_bytes())
            return {"format": int(identity["format"]), "subject": identity["subject"]}
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def _check_owner(self, subject: str, overwrite: bool) -> None:
        identity, mend = self._identity(), "Choose another folder with -o, or pass --overwrite."
        if identity and identity["format"] > FOLDER_FORMAT:
            raise InputError(f"{self.path} is from a newer Stillwake. Upgrade, or choose another.")
        if overwrite or (identity and identity["subject"] == subject):
            return
        if identity:
            raise InputError(
                f"{self.path} holds the results of a different case: {identity['subject']}. {mend}"
            )
        if (self._stages / "run.json").exists():
            raise InputError(
                f"{self._stages / 'run.json'} is damaged, so the folder's case is unknown. Pass "
                "--overwrite: every stage that matches this case is kept."
            )
        names = [
            "case.toml",
            *_OVERVIEWS,
            *(name for files in self._files.values() for name in files),
        ]
        if taken := [name for name in names if (self.path / name).exists()]:
            raise InputError(
                f"{self.path} is no run folder, and a run would replace its {taken[0]}. {mend}"
            )

    def _read(
        self, stage: str, key: KeyStart, exact: bool, before: float = math.inf
    ) -> Record | None:
        path = self._stages / f"{stage}.npz"
        if not path.exists():
            return None
        try:
            stored_key, record, sums, revision = read_record(path)
            for correction in self.corrections:
                if correction.drops(stage, revision, record):
                    # Only `begin` reads by a key's start, and it then drops the record.
                    if not exact:
                        cause = f"an earlier release {correction.cause}"
                        self._say(f"note: {cause}. The {stage} stage will be done again.")
                    return None
            is_wanted = stored_key == key if exact else stored_key.startswith(key)
            if not is_wanted or revision >= before:
                return None
            for name, known in sums.items():
                if checksum(self.path / name) != known:
                    raise DamagedFileError(f"{self.path / name} is missing, changed or damaged.")
        except DamagedFileError as error:
            self._say(f"note: {error} The {stage} stage will be done again.")
            path.unlink()
            return None
        return record

    def _remove(self, stage: str) -> None:
        record = f"stages/{stage}.npz"
        # What shows the stage's figures goes first, so that a kill leaves nothing stale.
        shown_in = _OVERVIEWS if (self.path / record).exists() and stage != ROBUSTNESS else ()
        self._unlink([*shown_in, *self._files[stage], record])

    def _unlink(self, names: Iterable[str]) -> None:
        for name in names:
            (self.path / name).unlink(missing_ok=True)


def checksum(path: Path) -> int | None:
    try:
        with path.open("rb") as stream:
            running = 0
            while chunk := stream.read(1 << 22):
                running = zlib.crc32(chunk, running)
            return running
    except OSError:
        return None
