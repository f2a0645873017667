"""A case's actuators, sensors and disturbances, placed on the mesh and checked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.flow.devices.actuators import Action, Actuator, conforming
from stillwake.flow.devices.energy import KineticEnergy
from stillwake.flow.devices.near_walls import felt_liftings
from stillwake.flow.devices.sensors import Reading, Sensor, force_reading
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, note

# In units of D/U. At a Strouhal number of 0.3 it delays a jet by 5 degrees.
_SHORT_LAG = 0.05
# The same for noise at a wall: a few time steps, which leaves that frequency 80% of its power.
_NOISE_LAG = 0.25


@contextmanager
def naming(section: str, number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{section}.{number}: {error}") from None


def columns(fields: Sequence[Array | None], size: int) -> Array:
    block = np.zeros((size, len(fields)), order="F")
    for index, field in enumerate(fields):
        block[:, index] = 0.0 if field is None else field
    return block


class Readings:
    """One column for each sensor in `velocity`, `pressure`, `shear` and `force`.

    `force_scale` turns a force into its coefficient.
    """

    def __init__(self, domain: Domain, readings: Sequence[Reading], force_scale: float) -> None:
        size = domain.space.size
        self.force_scale = force_scale
        scales = np.array([1.0 if r.force is None else force_scale for r in readings])
        self.velocity = columns([r.velocity for r in readings], size)
        self.shear = scales * columns([r.shear for r in readings], size)
        self.force = scales * columns([r.force for r in readings], size)
        self.pressure = scales * columns([r.pressure for r in readings], domain.R.shape[0])


@dataclass(frozen=True, eq=False)
class Disturbances:
    """Inputs that white noise drives, with E w(t) w(s) = intensity δ(t − s), behind any lag."""

    wall: Array
    body_force: Array
    lags: Array
    intensities: Array

    def __len__(self) -> int:
        return len(self.lags)

    @property
    def amplitudes(self) -> Array:
        """Over that of the strongest. A design depends on these alone."""
        return np.sqrt(self.intensities / self.intensities.max(initial=0.0))


class Instruments(Readings):
    """The sensors' `Readings`, and those of any `objectives`.

    There is one column for each input in `wall` (the Φ of v = Φu) and `body_force`.
    `drag_and_lift` reads the forces on the bodies, with the side force in 3D. `remarks` are for
    the user, and `unresolved` names the devices that are narrower than the cells.

    `lags` has each actuator's time constant, or zero. One that needs a lag gets a short one, by the
    flow's `time_unit` D/U. `energies` has the objectives that are energies, by their place.
    `sensors_feel_lifting` and `cost_feels_lifting` tell whether those outputs feel the lifting of a
    wall actuator, as `near_walls` explains. Every such actuator has a lag. `reads_rates` tells
    whether a sensor reads a pressure or a force, which follow the rate of a jet.
    """

    def __init__(
        self,
        domain: Domain,
        actuators: Sequence[Actuator],
        sensors: Sequence[Sensor],
        force_scale: float,
        length: float,
        speed: float,
        objectives: Sequence[Sensor] = (),
        disturbances: Sequence[Actuator] = (),
    ) -> None:
        self._domain = domain
        self.time_unit = length / speed
        self.remarks: list[Remark] = []
        self.unresolved: list[str] = []
        self._vanishing: set[str] = set()
        self.wall, self.body_force = self._acting("actuators", actuators)
        self.disturbances = self._disturbing(disturbances)
        readings = self._placed("sensors", sensors)
        super().__init__(domain, readings, force_scale)
        weighed = self._placed("objectives", objectives)
        self.objectives = Readings(domain, weighed, force_scale) if weighed else None
        by_sensors, by_cost = (
            felt_liftings(domain, actuators, self._moves_wall(self.wall), outputs, length)
            for outputs in (readings, weighed or readings)
        )
        self.reads_rates = any(each.holds_pressure for each in readings)
        self.sensors_feel_lifting = bool(by_sensors.any())
        self.cost_feels_lifting = bool(by_cost.any())
        self.lags = np.array([actuator.time_constant for actuator in actuators])
        self._give_a_lag((by_sensors | by_cost) & (self.lags == 0))
        self.energies = {
            index: each for index, each in enumerate(objectives) if isinstance(each, KineticEnergy)
        }
        forces = [force_reading(domain, domain.bodies, n) for n in range(domain.space.dimension)]
        self.drag_and_lift = Readings(domain, forces, force_scale)
        self.remarks += [remark.about("forces = true") for remark in forces[0].remarks]

    def require_readings(self, section: str) -> None:
        """Of the "sensors" or the "objectives", for a stage that cannot do without them."""
        if section in self._vanishing:
            raise InputError(
                f"All [[{section}]] read zero by symmetry in the modes with m = "
                f"{self._domain.wavenumber:g}. Add one off the axis, or stop at --until spectrum."
            )

    def _acting(self, section: str, devices: Sequence[Actuator]) -> tuple[Array, Array]:
        """Their wall velocities and their forces."""
        domain = self._domain
        actions = []
        for number, device in enumerate(devices, 1):
            with naming(section, number):
                actions.append(conforming(domain, device.action(domain)))
                self._require_effect([actions[-1].wall, actions[-1].force])
            self._keep_remarks(f"{section}.{number}", actions[-1])
            domain.require_balance(actions[-1].wall, f"{section}.{number}", "Use a slot-pair.")
        wall = columns([action.wall for action in actions], domain.space.size)
        return wall, columns([action.force for action in actions], domain.space.size)

    def _disturbing(self, devices: Sequence[Actuator]) -> Disturbances:
        wall, force = self._acting("disturbances", devices)
        lags = np.array([device.time_constant for device in devices])
        for index in np.flatnonzero(self._moves_wall(wall) & (lags == 0)):
            lags[index] = _NOISE_LAG * self.time_unit
            text = (
                "a wall velocity that is white noise would have infinite energy, so it gets a "
                f"lag = {lags[index]:.3g}. Set that key to your noise's correlation time."
            )
            self.remarks.append(note(text).about(f"disturbances.{index + 1}"))
        intensities = np.array([device.noise_intensity or 1.0 for device in devices])
        return Disturbances(wall, force, lags, intensities)

    def _placed(self, section: str, sensors: Sequence[Sensor]) -> list[Reading]:
        readings = []
        for number, sensor in enumerate(sensors, 1):
            with naming(section, number):
                readings.append(sensor.reading(self._domain))
                if readings[-1].weights:
                    self._require_effect(readings[-1].weights)
            self._keep_remarks(f"{section}.{number}", readings[-1])
        if readings and not any(each.weights for each in readings):
            self._vanishing.add(section)
        return readings

    def _keep_remarks(self, name: str, placed: Action | Reading) -> None:
        self.remarks += [remark.about(name) for remark in placed.remarks]
        if not placed.resolved:
            self.unresolved.append(name)

    def _require_effect(self, fields: Sequence[Array]) -> None:
        size = total(self._domain.comm, sum(np.abs(field).sum() for field in fields))
        if not np.isfinite(size):
            raise InputError("its values are not all finite. Check its parameters.")
        if not size:
            raise InputError("it is zero at every node. Move or widen it, or refine the mesh.")

    def _moves_wall(self, velocities: Array) -> np.ndarray:
        return total(self._domain.comm, np.abs(velocities).sum(axis=0)) > 0

    def _give_a_lag(self, chosen: np.ndarray) -> None:
        for index in np.flatnonzero(chosen):
            self.lags[index] = _SHORT_LAG * self.time_unit
            text = (
                "pressure and forces follow the rate at which it acts, and so does the flow at a "
                f"wall, so it gets a short lag = {self.lags[index]:.3g}. Set that key to your "
                "actuator's time constant."
            )
            self.remarks.append(note(text).about(f"actuators.{index + 1}"))
