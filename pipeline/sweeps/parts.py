"""Separate jobs that fill one sweep folder, each with its share of the points.

They hold the folder's lock together, and take turns at what concerns them all. Each leaves its rows
in a file, and the one that finds them all there writes the overview.
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from stillwake.core.files.storage import write_text
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root, on_root_only
from stillwake.store.folder import RunFolder
from stillwake.store.results import SweepPoint


class Part(NamedTuple):
    number: int
    of: int

    def share[T](self, points: Sequence[T]) -> Sequence[T]:
        """An unbroken stretch, so that neighbours stay in one job."""
        count = len(points)
        return points[(self.number - 1) * count // self.of : self.number * count // self.of]


def parse_part(part: str | Sequence[int]) -> Part:
    text = part if isinstance(part, str) else "/".join(map(str, part))
    found = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise InputError(f"--part needs I/N with I from 1 to N, such as 2/4, not '{text}'.")
    return Part(int(found[1]), int(found[2]))


class Outcome(NamedTuple):
    rows: list[SweepPoint]
    errors: list[str]


class PartFolder:
    """One job's use of the folder. `plan` is a fingerprint of all that the parts must agree on."""

    def __init__(self, folder: RunFolder, part: Part, plan: str) -> None:
        self._folder, self._part, self._plan = folder, part, f"{plan}/{part.of}"
        self._stages = folder.path / "stages"

    @contextmanager
    def claim(self, subject: str, overwrite: bool, begin: Callable[[], None]) -> Iterator[None]:
        """Join the parts that are at work. If there are none, `begin` sets the folder up."""
        folder, comm = self._folder, self._folder.comm
        with ExitStack() as stack:
            folder.require_usable(subject, overwrite)
            with folder.turn("overview"):
                if stack.enter_context(folder.share(subject, overwrite)):
                    begin()
                    on_root_only(comm, self._adopt_plan)
                on_root_only(comm, self._require_same_plan)
                stack.enter_context(folder.turn(f"part-{self._part.number}", wait=False))
                on_root_only(comm, lambda: self._file(self._part.number).unlink(missing_ok=True))
                folder.remove_overviews()
            yield

    def hand_in(self, own: Outcome) -> Outcome | None:
        """The outcome of the whole sweep, once every part has handed in its own."""

        def gather() -> Outcome | None:
            rows = [row.model_dump() for row in own.rows]
            write_text(self._file(self._part.number), json.dumps([rows, own.errors]))
            whole = Outcome([], [])
            for number in range(1, self._part.of + 1):
                try:
                    rows, errors = json.loads(self._file(number).read_bytes())
                    whole.rows.extend(map(SweepPoint.model_validate, rows))
                except (OSError, ValueError, TypeError):
                    return None
                whole.errors.extend(error for error in errors if error not in whole.errors)
            return whole

        return on_root(self._folder.comm, gather)

    def _file(self, number: int) -> Path:
        return self._stages / f"part-{number}.json"

    def _has_plan(self) -> bool:
        path = self._stages / "part-plan.json"
        return path.is_file() and path.read_bytes() == json.dumps(self._plan).encode()

    def _adopt_plan(self) -> None:
        if not self._has_plan():
            forget_parts(self._folder.path)
            write_text(self._stages / "part-plan.json", json.dumps(self._plan))

    def _require_same_plan(self) -> None:
        if not self._has_plan():
            raise InputError(
                f"Parts of a different sweep are using {self._folder.path}. Give all parts the "
                "same case, options and N, or choose a folder with -o."
            )


def forget_parts(path: Path) -> None:
    """Their rows are stale once another sweep has worked on the points."""
    for file in sorted((path / "stages").glob("part-*.json")):
        file.unlink()
