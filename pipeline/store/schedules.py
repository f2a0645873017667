"""schedule.npz: the feedback for a range of Reynolds numbers, which `control.schedule` takes."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stillwake.case.settings import Case
from stillwake.control.controller import Controller
from stillwake.control.reynolds_schedule import blend, interval
from stillwake.core.arguments import real_array
from stillwake.core.files.storage import read_own_arrays, write_arrays
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, on_root_only
from stillwake.core.settings import Kind
from stillwake.flow.boundaries.conditions import MovingWall
from stillwake.store.fingerprints import file_fingerprint, fingerprint, hashed

RECORD, FILE = "schedule", "schedule.npz"
# A Reynolds number times a factor may miss an end of the range by rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class StoredSchedule:
    """Every rank has all of it but the gains.

    Attributes:
        reynolds: Those of the designs, rising.
        made_for: What `fixed_parts` gave for its case, and with gains the mesh's fingerprint.
        K: The designs' gains in the numbering of files, on rank 0; or None.
        controllers: The designs' controllers, if it reads the sensors.
        readings: With controllers: rows of a Reynolds number and the base flow's readings there.
        key: The fingerprint of the file that it was read from.
    """

    reynolds: Array
    made_for: dict[str, str]
    K: Array | None = None
    controllers: tuple[Controller, ...] = ()
    readings: Array | None = None
    key: str = ""

    def gain_at(self, reynolds: float) -> Array | None:
        k, s = interval(self.reynolds, reynolds)
        return None if self.K is None else (1 - s) * self.K[k] + s * self.K[k + 1]

    def gain_of(self, case: Case, mesh: str, inputs: int, velocities: int, lags: int) -> Array:
        """For the case, on the mesh with this fingerprint and these sizes. On rank 0."""
        K = self.gain_at(case.reynolds)
        assert K is not None
        if mesh != self.made_for.get("mesh"):
            raise InputError(
                "control.schedule holds gains on another mesh. Make a schedule on this one, or "
                "carry one design over: name its folder in control.gain_file."
            )
        if K.shape != (inputs, velocities + lags):
            raise InputError(
                f"control.schedule holds gains on {K.shape[1]} states, and this case has "
                f"{velocities + lags}. Its mesh differs, or its sensors give other actuators a "
                "lag. Make a schedule for this case."
            )
        return K

    def controller_at(self, reynolds: float) -> Controller:
        k, s = interval(self.reynolds, reynolds)
        return blend(self.controllers[k], self.controllers[k + 1], s)

    def save(self, path: Path) -> None:
        arrays = {"reynolds": self.reynolds, "made_for": np.array(json.dumps(self.made_for))}
        for name, array in (("K", self.K), ("readings", self.readings)):
            if array is not None:
                arrays[name] = array
        for number, controller in enumerate(self.controllers, 1):
            arrays |= {f"{name}{number}": X for name, X in controller.matrices().items()}
        write_arrays(path, arrays)

    def require_fit(self, case: Case) -> None:
        """Refuses another flow, other devices, and a Reynolds number outside the range."""
        if not self.controllers and case.control.reads_sensors:
            raise InputError(
                "control.schedule holds gains, which need the whole state. Set control.feedback = "
                '"state", or make a schedule with control.feedback = "output".'
            )
        for name, key in fixed_parts(case, bool(self.controllers)).items():
            if self.made_for.get(name) != key:
                raise InputError(
                    f"control.schedule was made for a case that differs from this one in {name}. "
                    "Compare the case.toml in its folder, or make a schedule for this case."
                )
        ports = len(case.actuators), len(case.sensors)
        if self.controllers and self.controllers[0].D.shape != ports:
            raise InputError("control.schedule: its controllers were changed. Make it again.")
        self._require_within(case.reynolds, f"the case has Re {case.reynolds:.6g}")
        if (speeds := case.simulation.speeds) is None:
            return
        if cause := unlike_at_other_speeds(case):
            raise InputError(
                f"control.schedule cannot follow simulation.inflow in a case with {cause}: a "
                "faster inflow then gives another flow than a lower viscosity does. Drop one."
            )
        for factor in (speeds.slowest, speeds.fastest):
            reached = factor * case.reynolds
            self._require_within(reached, f"simulation.inflow takes the flow to Re {reached:.6g}")

    def _require_within(self, reynolds: float, cause: str) -> None:
        low, high = self.reynolds[[0, -1]]
        if not low * (1 - _ROUNDING) <= reynolds <= high * (1 + _ROUNDING):
            raise InputError(
                f"control.schedule holds from Re {low:.6g} to {high:.6g}, and {cause}. Stay "
                "within that range, or make a schedule for a wider one."
            )


def fixed_parts(case: Case, reads_sensors: bool) -> dict[str, str]:
    """Fingerprints of what a schedule is tied to, by its name in messages."""

    def settings(kind: Kind) -> dict[str, Any]:
        return hashed(kind) | {"label": None}

    heat = case.temperature and hashed(case.temperature) | {"rayleigh": None}
    parts = {
        "flow.speed": case.flow.speed,
        "flow.length": case.flow.length,
        "[boundaries]": {name: settings(kind) for name, kind in case.boundaries.items()},
        "[[terms]]": [settings(term) for term in case.terms],
        "[temperature]": heat,
        "[[actuators]]": [settings(actuator) for actuator in case.actuators],
    }
    if reads_sensors:
        parts["[[sensors]]"] = [settings(sensor) for sensor in case.sensors]
        parts["flow.force_length or flow.force_area"] = case.force_length, case.flow.force_area
    return {name: fingerprint(part) for name, part in parts.items()}


def unlike_at_other_speeds(case: Case) -> str | None:
    """What keeps a faster inflow from giving the flow of a higher Reynolds number, if anything."""
    for name, boundary in case.boundaries.items():
        if isinstance(boundary, MovingWall):
            return f"the moving wall {name}"
    if case.terms:
        return "[[terms]]"
    return "[temperature]" if case.temperature else None


def fixed_times_warnings(case: Case, lags: Array) -> list[str]:
    """About the times that the checks of a schedule took for shrinking as the speed grows."""
    times = {"control.delay": case.control.delay, "the actuators' lag": lags.any()}
    fixed = " and ".join(name for name, is_set in times.items() if is_set)
    if not (fixed and case.simulation.speeds):
        return []
    return [
        f"simulation.inflow changes the flow's time scale, but not {fixed}. The linear checks of "
        "control.schedule are for flow.speed, so only the simulation vouches for other speeds."
    ]


def require_schedules_fit(comm: Comm, cases: Iterable[Case]) -> None:
    """Each file is read once."""
    loaded: dict[Path, StoredSchedule | None] = {}
    for case in cases:
        if (path := case.control.schedule) and case.control.feedback != "none":
            loaded[path] = stored = loaded.get(path) or load_schedule(comm, case)
            assert stored is not None
            stored.require_fit(case)


def load_schedule(comm: Comm, case: Case, folder: Path | None = None) -> StoredSchedule | None:
    """That of `control.schedule`, if the case has feedback. `folder` is the run's own."""
    if (given := case.control.schedule) is None or case.control.feedback == "none":
        return None

    def read() -> StoredSchedule:
        path = given / FILE if given.is_dir() else given
        if not path.is_file():
            raise InputError(
                f"control.schedule: there is no {path}. Name the folder that `stillwake schedule` "
                "wrote. It holds that file only if some range met the criterion."
            )
        if folder is not None and path.resolve() == folder.resolve() / FILE:
            raise InputError(
                f"control.schedule lies in this run's own folder {folder}, where it would be "
                "deleted. Choose another folder with -o."
            )
        return replace(_read(path), key=file_fingerprint([path]))

    whole = on_root_only(comm, read)
    shared = comm.bcast(whole and replace(whole, K=None))
    return whole or shared


def _read(path: Path) -> StoredSchedule:
    try:
        arrays = read_own_arrays(path)
    except InputError as error:
        raise InputError(f"control.schedule: {error}") from None
    try:
        stored = _parsed(arrays)
    except (InputError, LookupError, TypeError, ValueError):
        stored = None
    if stored is None or not _is_consistent(stored):
        raise InputError(
            f"control.schedule: {path} holds no schedule. Name the folder that `stillwake "
            "schedule` wrote, or run that command again."
        )
    return stored


def _parsed(arrays: dict[str, np.ndarray]) -> StoredSchedule:
    made_for = dict(json.loads(str(arrays.pop("made_for"))))
    arrays = {name: np.asarray_chkfinite(real_array(name, array)) for name, array in arrays.items()}
    reynolds = arrays["reynolds"]
    if "K" in arrays:
        return StoredSchedule(reynolds, made_for, K=arrays["K"])
    controllers = tuple(
        Controller(*(arrays[f"{name}{number + 1}"] for name in "ABCDW"))
        for number in range(len(reynolds))
    )
    return StoredSchedule(reynolds, made_for, None, controllers, arrays["readings"])


def _is_consistent(stored: StoredSchedule) -> bool:
    def rises(numbers: Array) -> bool:
        return numbers.ndim == 1 and len(numbers) > 1 and all(np.diff(numbers, prepend=0) > 0)

    if not rises(stored.reynolds):
        return False
    if stored.K is not None:
        return stored.K.shape[:-2] == stored.reynolds.shape
    readings = np.asarray(stored.readings)
    zero = np.zeros_like(stored.controllers[0].D)
    return (
        all(np.array_equal(controller.D, zero) for controller in stored.controllers)
        and readings.shape[1:] == (1 + zero.shape[1],)
        and rises(readings[:, 0])
    )
