"""A case's actuators and sensors, placed on the mesh and checked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.flow.devices.actuators import Action, Actuator
from stillwake.flow.devices.sensors import Reading, Sensor, force_reading
from stillwake.flow.domain import Domain
from stillwake.flow.remarks import Remark, note


@contextmanager
def _naming(section: str, number: int) -> Iterator[None]:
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


class Instruments(Readings):
    """The sensors' `Readings`, and those of any `objectives`.

    There is one column for each input in `wall` (the Φ of v = Φu) and `body_force`.
    `drag_and_lift` reads the forces on the bodies, with the side force in 3D. `remarks` are for
    the user, and `unresolved` names the devices that are narrower than the cells.

    `lags` has each actuator's time constant, or zero. One that needs a lag gets `short_lag`.
    """

    def __init__(
        self,
        domain: Domain,
        actuators: Sequence[Actuator],
        sensors: Sequence[Sensor],
        force_scale: float,
        short_lag: float,
        objectives: Sequence[Sensor] = (),
    ) -> None:
        self._domain = domain
        size = domain.space.size
        self.remarks: list[Remark] = []
        self.unresolved: list[str] = []
        actions = []
        for number, actuator in enumerate(actuators, 1):
            with _naming("actuators", number):
                actions.append(actuator.action(domain))
                self._require_effect([actions[-1].wall, actions[-1].force])
            self._keep_remarks(f"actuators.{number}", actions[-1])
            domain.require_balance(actions[-1].wall, f"actuators.{number}", "Use a slot-pair.")
        self.wall = columns([action.wall for action in actions], size)
        self.body_force = columns([action.force for action in actions], size)
        readings = self._placed("sensors", sensors)
        self.lags = np.array([actuator.time_constant for actuator in actuators])
        if any(reading.pressure is not None or reading.force is not None for reading in readings):
            self._give_jets_a_lag(short_lag)
        super().__init__(domain, readings, force_scale)
        weighed = self._placed("objectives", objectives)
        self.objectives = Readings(domain, weighed, force_scale) if weighed else None
        forces = [force_reading(domain, domain.bodies, n) for n in range(domain.space.dimension)]
        self.drag_and_lift = Readings(domain, forces, force_scale)
        self.remarks += [remark.about("forces = true") for remark in forces[0].remarks]

    def _placed(self, section: str, sensors: Sequence[Sensor]) -> list[Reading]:
        readings = []
        for number, sensor in enumerate(sensors, 1):
            with _naming(section, number):
                readings.append(sensor.reading(self._domain))
                self._require_effect(readings[-1].weights)
            self._keep_remarks(f"{section}.{number}", readings[-1])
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

    def _give_jets_a_lag(self, lag: float) -> None:
        domain = self._domain
        weights = domain.space.by_node(domain.flux_weights)
        for index, wall in enumerate(self.wall.T):
            values = domain.space.by_node(wall)
            normal = np.abs(np.sum(weights * values, axis=1)).sum()
            whole = np.linalg.norm(weights, axis=1) @ np.linalg.norm(values, axis=1)
            normal, whole = total(domain.comm, [normal, whole])
            if normal > 1e-3 * whole and not self.lags[index]:
                self.lags[index] = lag
                text = (
                    "pressure and forces follow the rate at which it blows, so it gets a short "
                    f"lag = {lag:.3g}. Set that key to your jet's time constant."
                )
                self.remarks.append(note(text).about(f"actuators.{index + 1}"))
