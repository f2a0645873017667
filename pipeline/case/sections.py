"""A design on a section, for a 3D mesh of the same body: the devices that it needs there.

A design for m > 0 serves twice. Its devices act as cos mθ, and turned by a quarter of a wave as
sin mθ. The first half of the inputs and outputs is the cosine's, and the second the sine's.
"""

import json
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from stillwake.case.changes import lookup, plain
from stillwake.case.settings import Case
from stillwake.control.controller import Controller, held_sensors, read_controller
from stillwake.core.runtime.errors import InputError
from stillwake.core.settings import Kind
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.flow.devices.actuators import Actuator
from stillwake.flow.devices.ring_slot import Ring
from stillwake.flow.devices.sensors import Sensor
from stillwake.flow.revolution import Cylindrical, frame_of, meridian_places, to_meridian

type Table = dict[str, Any]

# How far each file of a design lies below its run's folder.
_DEPTHS = {"gain.mat": 1, "controller.mat": 1, "gain.vtu": 2}
_VELOCITIES = ["velocity-x", "velocity-y", "velocity-z"]
# The 3D case may give these other values.
_FREE_KEYS = {"label", "lag", "boundary"}
# Lets a place be typed with six digits.
_SAME = 1e-5


@dataclass(frozen=True, eq=False)
class Design:
    """A run that designed a feedback. Its `case` is unchecked, for it may name a user's kinds."""

    folder: Path
    coordinates: CoordinateSystem
    case: Table

    @property
    def copies(self) -> int:
        return 2 if self.coordinates.wavenumber else 1

    @property
    def _size(self) -> float:
        return self.case["flow"]["length"]

    def frame(self, case: Case | None = None) -> Cylindrical:
        """That of the case's first ring. Without one, the section's axis stays where it is."""
        rings = [each for each in (case.actuators if case else ()) if isinstance(each, Ring)]
        return rings[0].frame if rings else frame_of(self.coordinates)

    def rings(self, frame: Cylindrical) -> list[Table]:
        slots = enumerate(self.case.get("actuators", ()), 1)
        rings = [self._ring(number, slot, frame) for number, slot in slots]
        return rings + [ring | {"phase": 90} for ring in rings] * (self.copies - 1)

    def _ring(self, number: int, slot: Table, frame: Cylindrical) -> Table:
        if slot["type"] != "slot":
            raise self._no_counterpart(f"actuators.{number}", "Design with slots.")
        ring = slot | {"type": "ring", "wavenumber": int(self.coordinates.wavenumber)}
        if "between" in slot:
            ring["between"] = _tidy(meridian_places(self.coordinates, slot["between"]), self._size)
        elif np.count_nonzero(self.coordinates.axial) > 1:
            advice = "On a slanted axis, place the slot with between."
            raise self._no_counterpart(f"actuators.{number}", advice)
        else:
            from_axis = np.array(slot["angles"]) - 90 * self.coordinates.axial[1]
            angles = np.sort(from_axis * np.linalg.det(to_meridian(self.coordinates)))
            ring["angles"] = _tidy(angles - 360 * np.round((angles.mean() - 90) / 360), 1)
        line = {"origin": _tidy(frame.origin, self._size), "axis": _tidy(frame.axis, 1)}
        return ring | {k: x for k, x in line.items() if tuple(x) != Ring.model_fields[k].default}

    def probes(self, frame: Cylindrical) -> list[tuple[Table, float]]:
        """Each with the sign that makes its reading the section's."""
        sensors = enumerate(self.case.get("sensors", ()), 1)
        return [
            self._probe(number, sensor, frame, copy)
            for copy, (number, sensor) in product(range(self.copies), sensors)
        ]

    def _probe(
        self, number: int, sensor: Table, frame: Cylindrical, copy: int
    ) -> tuple[Table, float]:
        kind, name = sensor["type"], f"sensors.{number}"
        is_point = "at" in sensor and "radius" not in sensor
        if not (is_point and kind in (*_VELOCITIES, "pressure", "temperature")):
            advice = "Design with sensors of the velocity, pressure or temperature at a point."
            raise self._no_counterpart(name, advice)
        # w goes as the sine, so it is read a quarter of a wave further on.
        quarters = copy + (kind == "velocity-z")
        theta = quarters * np.pi / (2 * self.coordinates.wavenumber or 1)
        place = meridian_places(self.coordinates, sensor["at"])
        probe = sensor | {"at": _tidy(frame.points(place, theta), self._size)}
        if kind not in _VELOCITIES:
            return probe, 1.0
        own = np.eye(3)[_VELOCITIES.index(kind)]
        direction = frame.vectors(np.append(own[:2] @ to_meridian(self.coordinates), own[2]), theta)
        axis = np.abs(direction).argmax()
        if abs(direction[axis]) < 1 - _SAME**2:
            advice = "It would read along none of x, y and z. Design with a pressure there."
            raise self._no_counterpart(name, advice)
        return probe | {"type": _VELOCITIES[axis]}, float(np.sign(direction[axis]))

    def _no_counterpart(self, name: str, advice: str) -> InputError:
        return InputError(f"{name} of the section in {self.folder} has no form in 3D. {advice}")

    def require_fit(self, case: Case) -> None:
        """A gain reads no sensors, so those count only for a controller."""
        frame = self.frame(case)
        self._require_same(Actuator, "actuators", case, self.rings(frame))
        if case.control.file:
            self._require_same(Sensor, "sensors", case, [each for each, _ in self.probes(frame)])

    def _require_same(self, family: type[Kind], key: str, case: Case, right: list[Table]) -> None:
        given = getattr(case, key)
        pairs = enumerate(zip(given, map(family.model_validate, right), strict=False), 1)
        faults = [
            f"{key}.{number}.{name} differs"
            for number, pair in pairs
            for name in _differences(*map(plain, pair))
        ]
        if len(given) != len(right):
            faults = [f"the case has {len(given)} {key}"]
        if faults:
            lines = "".join(f"  {_inline(table)},\n" for table in right)
            raise InputError(
                f"The design in {self.folder} is that of a section, and {faults[0]}. On a 3D mesh "
                f"it needs these, which a case file without {key} takes by itself:\n"
                f"{key} = [\n{lines}]"
            )

    def controller(self, path: Path, case: Case) -> Controller:
        """One copy of the section's for the cosine, and one for the sine."""
        ports = len(case.actuators) // self.copies, len(case.sensors) // self.copies
        single = read_controller(path, *ports).matrices()
        held = single.pop("set_points", None)
        signs = np.array([sign for _, sign in self.probes(self.frame(case))])
        both = {name: block_diag(*[matrix] * self.copies) for name, matrix in single.items()}
        both |= {name: both[name] * signs for name in "BD"}
        if held is not None:
            if self.copies > 1:
                raise InputError(f"{path} has set_points, which a mode cannot hold. Drop them.")
            held[:, 1] *= signs[held_sensors(held)]
        return Controller(**both, set_points=held)


def design_behind(path: object) -> Design | None:
    """The run whose folder, gain or controller this is, if it is a run's."""
    if not isinstance(path, str | Path):
        return None
    folder = Path(path)
    if depth := _DEPTHS.get(folder.name):
        folder = folder.resolve().parents[depth - 1]
    try:
        case = tomllib.loads((folder / "case.toml").read_text(encoding="utf-8"))
        axis = json.loads((folder / "summary.json").read_text(encoding="utf-8")).get("axis") or {}
        line = {key: np.array(axis[key], float) for key in axis}
        coordinates = CoordinateSystem(bool(axis), case["flow"].get("wavenumber", 0.0), **line)
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return Design(folder, coordinates, case)


def section_of(case: Case | Table) -> Design | None:
    """The section that the case takes its gain or its controller from, unless it is one itself."""
    if lookup(case, ["flow", "axisymmetric"]):
        return None
    designs = (design_behind(lookup(case, ["control", key])) for key in ("file", "gain_file"))
    return next((each for each in designs if each and each.coordinates.axisymmetric), None)


def section_devices(tree: Table, wanted: list[str]) -> Table:
    """Those of "actuators" and "sensors" that a case wants of its section, if it has one."""
    if not wanted or (section := section_of(tree)) is None:
        return {}
    frame, devices = section.frame(), {}
    if "actuators" in wanted:
        devices["actuators"] = section.rings(frame)
    if "sensors" in wanted:
        # A gain does without, and for a controller the run will say what is wrong.
        with suppress(InputError):
            devices["sensors"] = [probe for probe, _ in section.probes(frame)]
    return devices


def _tidy(values: ArrayLike, size: float) -> list:
    """Without the round-off of the axis's fit and of a turn, which would change fingerprints."""
    return (np.asarray(values).round(10 - int(np.log10(size))) + 0.0).tolist()


def _differences(given: Table, right: Table) -> list[str]:
    return [
        key
        for key in right
        if key not in _FREE_KEYS and not _agrees(key, given.get(key), right[key])
    ]


def _agrees(key: str, given: Any, right: Any) -> bool:
    if not (isinstance(given, list) and isinstance(right, list)):
        return bool(given == right)
    orders = [given, given[::-1]] if key in ("angles", "between") else [given]
    slack = _SAME * np.abs(right).max()
    return len(given) == len(right) and any(np.allclose(x, right, 0, slack) for x in orders)


def _inline(table: Mapping[str, Any]) -> str:
    pairs = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())
    return f"{{ {', '.join(pairs)} }}"
