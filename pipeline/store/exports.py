"""The C files of `export` in a run's folder: which numbers they hold, and whose they are."""

import math
import re
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Literal

import numpy as np
import scipy.linalg

from stillwake.control.controller import Controller
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.core.runtime.parallel import Array

DIRECTORY = "export"
NAMES = "controller.h", "controller.c"
_MARK = "/* Written by Stillwake"
_CONSTANT = re.compile(r"static const controller_real (\w+)([][\d]*) =([^;]*);")
_DEFINED = re.compile(r"#define CONTROLLER_(SAMPLE_TIME|DELAY) (\S+)")
# Another machine rounds otherwise, by far less than this.
_AGREEMENT = 1e-7
# A sensor on a line of symmetry reads rounding alone in the base flow.
_NO_READING = 1e-10


def constants(schedule: Schedule, chain: SignalChain, tare: Array | None) -> dict[str, Array]:
    """Those of controller.c, by name. `tare` is the base flow's reading, if the code needs it."""
    Ts = chain.sample_time
    controllers = [_triangular(controller) for controller in schedule.of_one_order()]
    sensors = controllers[0].D.shape[1]
    Phi, Gamma = map(np.array, zip(*(each.sampled(Ts) for each in controllers), strict=True))
    starts = np.array(schedule.starts) / Ts
    values = {
        "CHANGE": Phi - np.eye(Phi.shape[1]),
        "BY_READING": Gamma[..., :sensors],
        "BY_COMMAND": Gamma[..., sensors:],
        "OUTPUT": np.array([each.C for each in controllers]),
        "DIRECT": np.array([each.D for each in controllers]),
        "MEAN": np.array([law.mean for law in schedule.controllers]),
        "TARE": np.zeros(sensors) if tare is None else tare,
        "START": starts,
        "WAKING": np.append(0.0, starts[1:] - schedule.lead / Ts),
        "RAMP": np.array(chain.ramp / Ts),
        "BLEND": np.array(schedule.blend / Ts),
    }
    return values | ({"LIMIT": np.array(chain.limit)} if math.isfinite(chain.limit) else {})


def signed(text: str) -> str:
    """With the first line, which opens a comment and tells later whether the rest was edited."""
    return f"{_MARK} {version('stillwake')}, checksum {_checksum(text)}.\n{text}"


def author(path: Path) -> Literal["stillwake", "edited", "user"] | None:
    """None if there is no such file. Release 0.2 wrote no checksum, so no edit of its shows."""
    if not path.exists():
        return None
    first, _, rest = _text(path).partition("\n")
    if not first.startswith(_MARK):
        return "user"
    stated = re.search(r"checksum (\w+)", first)
    return "edited" if stated and stated[1] != _checksum(rest) else "stillwake"


def exported_files(folder: Path) -> list[Path]:
    paths = (folder / DIRECTORY / name for name in NAMES)
    return [path for path in paths if author(path) in ("stillwake", "edited")]


def holds_feedback(
    folder: Path, schedule: Schedule, chain: SignalChain, tare: Array | None
) -> bool:
    """Whether the folder's export computes these inputs. It is judged by its numbers alone."""
    header, code = (folder / DIRECTORY / name for name in NAMES)
    present = exported_files(folder)
    timing = {"SAMPLE_TIME": chain.sample_time, "DELAY": chain.delay}
    try:
        if header in present and not _agree(dict(_DEFINED.findall(_text(header))), timing):
            return False
        if code not in present:
            return True
        wanted = constants(schedule, chain, tare)
        rate = np.abs(np.linalg.eigvals(wanted["CHANGE"])).max() or 1.0
        return _agree(_behaviour(_read_constants(code), rate), _behaviour(wanted, rate))
    except (ValueError, LookupError):
        return False


def remove_export(folder: Path, say: Callable[[str], None]) -> None:
    """For one that is not of the folder's feedback. A user's files and edits stay."""
    if not (files := exported_files(folder)):
        return
    stale = f"{folder / DIRECTORY} holds the C code of an earlier feedback"
    if all(author(path) == "stillwake" for path in files):
        with suppress(OSError):
            for path in files:
                path.unlink()
            (folder / DIRECTORY).rmdir()
    if exported_files(folder):
        say(f"warning: {stale}. It was edited or is write-protected, so it stays. Do not use it.")
    else:
        say(f"note: {stale}, which is deleted. Export again once this run has finished.")


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="replace")
    except OSError:
        return ""


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def _read_constants(path: Path) -> dict[str, Array]:
    found = {}
    for name, sizes, values in _CONSTANT.findall(_text(path)):
        shape = [int(size) for size in re.findall(r"\d+", sizes)]
        found[name] = np.array(re.findall(r"R\((.*?)\)", values), float).reshape(shape)
    return found


def _behaviour(values: dict[str, Array], rate: float) -> dict[str, Array]:
    """The state-space matrices give way to their response, since a Schur form is not unique."""
    rest = dict(values)
    change, output = rest.pop("CHANGE"), rest.pop("OUTPUT")
    points = rate * np.geomspace(1e-3, 1, 7)[:, None, None, None] * (0.6 + 0.8j)
    pencil = points * np.eye(change.shape[1]) - change
    for name in ("BY_READING", "BY_COMMAND"):
        rest[name] = output @ np.linalg.solve(pencil, rest[name][None])
    return rest


def _agree(found: Mapping[str, Array | str], wanted: Mapping[str, Array | float]) -> bool:
    def is_close(name: str) -> bool:
        right = np.asarray(wanted[name])
        value = np.asarray(found[name], right.dtype)
        slack = _AGREEMENT * np.abs(right).max() + (_NO_READING if name == "TARE" else 0.0)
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
