"""The files of `export` in a run's folder: which numbers they hold, and whose they are."""

import io
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import Literal, Self

import numpy as np
import scipy.linalg

from stillwake.control.controller import Controller
from stillwake.control.reynolds_schedule import ReynoldsSchedule
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.core.runtime.parallel import Array

DIRECTORY = "export"
# The first line of each kind of file. In C it opens a comment, and in JSON the outer object.
_FIRST_LINES = {".h": "/* {}.", ".c": "/* {}.", ".json": '{{"origin": "{}",'}
_MARK = re.compile(r'(?:/\* |{"origin": ")Written by Stillwake')
_CONSTANT = re.compile(r"^static const \w+_real (\w+)([][\d]*) =([^;]*);", re.MULTILINE)
_DEFINED = re.compile(r"^#define \w+_(SAMPLE_TIME|DELAY) (\S+)", re.MULTILINE)
_CHOSEN = re.compile(r"^ \* Discretised for --sample-time (\S+)", re.MULTILINE)
# Another machine rounds otherwise, by far less than this.
_AGREEMENT = 1e-7
# A sensor on a line of symmetry reads rounding alone in the base flow.
_NO_READING = 1e-10


@dataclass(frozen=True, eq=False)
class SensorFeedback:
    """All that the numbers in the C code follow from.

    Attributes:
        law: One that has controllers, not gains.
        chain: Its signal chain.
        tare: The base flow's reading, or None if the code takes the first sample for it.
        speed: The case's, for a law that follows the inflow's.
    """

    law: Schedule | ReynoldsSchedule
    chain: SignalChain
    tare: Array | None
    speed: float = 1.0

    def sampled_every(self, sample_time: float | None) -> Self:
        if sample_time is None:
            return self
        return replace(self, chain=replace(self.chain, dt=sample_time, steps_per_sample=1))

    def constants(self) -> dict[str, Array]:
        """Those of the C file, by name."""
        law, chain = self.law, self.chain
        if isinstance(law, ReynoldsSchedule):
            values = _by_speed(law, chain.sample_time) | {"UNIT_SPEED": np.array(self.speed)}
        else:
            values = _by_clock(law, chain.sample_time, self.tare)
        values["RAMP"] = np.array(chain.ramp / chain.sample_time)
        return values | ({"LIMIT": np.array(chain.limit)} if math.isfinite(chain.limit) else {})


def signed(name: str, text: str) -> str:
    """With a first line that tells later whether the rest was edited."""
    mark = f"Written by Stillwake {version('stillwake')}, checksum {_checksum(text)}"
    return f"{_FIRST_LINES.get(Path(name).suffix, '/* {}. */').format(mark)}\n{text}"


def signed_archive(members: Mapping[str, str | bytes]) -> bytes:
    """A zip file, whose comment is that first line. Equal members give equal bytes."""
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
        archive.comment = signed("", _members_text(archive)).partition("\n")[0].encode()
    return stream.getvalue()


def author(path: Path) -> Literal["stillwake", "edited", "user"] | None:
    """None if there is no such file. Release 0.2 wrote no checksum, so no edit of its shows."""
    if not path.exists():
        return None
    first, _, rest = _text(path).partition("\n")
    if not _MARK.match(first):
        return "user"
    stated = re.search(r"checksum (\w+)", first)
    return "edited" if stated and stated[1] != _checksum(rest) else "stillwake"


def exported_files(folder: Path) -> list[Path]:
    """Those of every prefix and format. A user's copy under another name is not among them."""
    patterns = "*.[ch]", "*.json", "*.fmu", "*-openfoam/*", "*-openfoam/Make/*"
    paths = sorted(path for pattern in patterns for path in (folder / DIRECTORY).glob(pattern))
    return [
        path for path in paths if author(path) in ("stillwake", "edited") and _has_its_name(path)
    ]


def chosen_sample_time(path: Path) -> float | None:
    """That of `--sample-time`, which no change of the case's own outdates."""
    found = _CHOSEN.search(_text(path))
    return float(found[1]) if found else None


def holds_feedback(folder: Path, feedback: SensorFeedback) -> bool:
    """Whether the folder's exports compute these inputs. They are judged by their numbers alone."""

    def is_right(path: Path) -> bool:
        text = _text(path)
        own = feedback.sampled_every(chosen_sample_time(path))
        timing = {"SAMPLE_TIME": own.chain.sample_time, "DELAY": own.chain.delay}
        if path.suffix in (".h", ".fmu") and not _agree(dict(_DEFINED.findall(text)), timing):
            return False
        if path.suffix not in (".c", ".fmu"):
            return True
        wanted = own.constants()
        rate = np.abs(np.linalg.eigvals(wanted["CHANGE"])).max() or 1.0
        return _agree(_behaviour(_read_constants(text), rate), _behaviour(wanted, rate))

    try:
        return all(map(is_right, exported_files(folder)))
    except (ValueError, LookupError):
        return False


def remove_export(folder: Path, say: Callable[[str], None]) -> None:
    """For one that is not of the folder's feedback. A user's files and edits stay."""
    if not (files := exported_files(folder)):
        return
    stale = f"{folder / DIRECTORY} holds the C code of an earlier feedback"
    if all(author(path) == "stillwake" for path in files):
        for path in files:
            with suppress(OSError):
                path.unlink()
                # Each directory goes once it is empty.
                for directory in path.relative_to(folder).parents[:-1]:
                    (folder / directory).rmdir()
    if exported_files(folder):
        say(f"warning: {stale}. It was edited or is write-protected, so it stays. Do not use it.")
    else:
        say(f"note: {stale}, which is deleted. Export again once this run has finished.")


def _has_its_name(path: Path) -> bool:
    """The C code and its description hold their prefix, which is the stem of their names."""
    if path.suffix not in (*_FIRST_LINES, ".fmu"):
        return True
    stem = re.escape(path.stem)
    return bool(re.search(rf'\b{stem}_state\b|"prefix": "{stem}"', _text(path)))


def _text(path: Path) -> str:
    try:
        if path.suffix != ".fmu":
            return path.read_text("utf-8", errors="replace")
        with zipfile.ZipFile(path) as archive:
            return f"{archive.comment.decode(errors='replace')}\n{_members_text(archive)}"
    except (OSError, zipfile.BadZipFile, zlib.error):
        return ""


def _members_text(archive: zipfile.ZipFile) -> str:
    return "\n".join(archive.read(name).decode(errors="replace") for name in archive.namelist())


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode(errors='replace')):08x}"


def _read_constants(text: str) -> dict[str, Array]:
    found = {}
    for name, sizes, values in _CONSTANT.findall(text):
        shape = [int(size) for size in re.findall(r"\d+", sizes)]
        found[name] = np.array(re.findall(r"R\((.*?)\)", values), float).reshape(shape)
    return found


def _by_clock(schedule: Schedule, Ts: float, tare: Array | None) -> dict[str, Array]:
    controllers = [_triangular(controller) for controller in schedule.of_one_order()]
    sensors = controllers[0].D.shape[1]
    Phi, Gamma = map(np.array, zip(*(each.sampled(Ts) for each in controllers), strict=True))
    starts = np.array(schedule.starts) / Ts
    return _growth(Phi, Gamma, sensors) | {
        "OUTPUT": np.array([each.C for each in controllers]),
        "DIRECT": np.array([each.D for each in controllers]),
        "MEAN": np.array([law.mean for law in schedule.controllers]),
        "TARE": np.zeros(sensors) if tare is None else tare,
        "START": starts,
        "WAKING": np.append(0.0, starts[1:] - schedule.lead / Ts),
        "BLEND": np.array(schedule.blend / Ts),
    }


def _by_speed(schedule: ReynoldsSchedule, Ts: float) -> dict[str, Array]:
    controllers = [_triangular(controller) for controller in schedule.controllers]
    sensors = controllers[0].D.shape[1]
    Phi, Gamma = replace(schedule, controllers=controllers).sampled(Ts)
    return _growth(Phi.swapaxes(0, 1), Gamma.swapaxes(0, 1), sensors) | {
        "OUTPUT": np.array([(lower.C, upper.C) for lower, upper in pairwise(controllers)]),
        "TARE": np.zeros(sensors),
        "BASE_READINGS": np.asarray(schedule.tares),
        "FACTORS": schedule.speeds,
        "SENSOR_POWERS": np.broadcast_to(schedule.sensor_powers, sensors),
        "INPUT_POWERS": schedule.input_powers,
    }


def _growth(Phi: Array, Gamma: Array, sensors: int) -> dict[str, Array]:
    return {
        "CHANGE": Phi - np.eye(Phi.shape[-1]),
        "BY_READING": Gamma[..., :sensors],
        "BY_COMMAND": Gamma[..., sensors:],
    }


def _behaviour(values: dict[str, Array], rate: float) -> dict[str, Array]:
    """The state-space matrices give way to their response, since a Schur form is not unique."""
    rest = dict(values)
    change, output = rest.pop("CHANGE"), rest.pop("OUTPUT")
    points = rate * np.geomspace(1e-3, 1, 7) * (0.6 + 0.8j)
    pencil = np.array([point * np.eye(change.shape[-1]) - change for point in points])
    for name in ("BY_READING", "BY_COMMAND"):
        rest[name] = output @ np.linalg.solve(pencil, rest[name][None])
    return rest


def _agree(found: Mapping[str, Array | str], wanted: Mapping[str, Array | float]) -> bool:
    def is_close(name: str) -> bool:
        right = np.asarray(wanted[name])
        value = np.asarray(found[name], right.dtype)
        slack = _AGREEMENT * np.abs(right).max() + _NO_READING * (name in ("TARE", "BASE_READINGS"))
        return value.shape == right.shape and np.abs(value - right).max() <= slack

    return found.keys() == wanted.keys() and all(map(is_close, wanted))


def _triangular(controller: Controller) -> Controller:
    """In real Schur form, whose poles stand on the diagonal, so that rounding hardly moves them.

    C has no empty arrays, so a static gain gets a state that stays at zero.
    """
    A, B, C, D, W = (np.asarray(X) for X in controller.matrices().values())
    if not len(A):
        inputs, sensors = D.shape
        return Controller(-np.eye(1), np.zeros((1, sensors)), np.zeros((inputs, 1)), D)
    balanced, scaling = scipy.linalg.matrix_balance(A - W @ C, permute=False)
    T = scaling @ scipy.linalg.schur(balanced)[1]
    A, B, W = (np.linalg.solve(T, X) for X in (A @ T, B, W))
    return Controller(A, B, C @ T, D, W)
