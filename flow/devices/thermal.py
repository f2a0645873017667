"""Heaters, and sensors of the temperature and of the heat flux."""

from typing import Self

import numpy as np
from pydantic import model_validator

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import Point, Positive, suggestion
from stillwake.flow.devices.actuators import Action, Actuator, BodyForce
from stillwake.flow.devices.faces import checked_foot
from stillwake.flow.devices.sensors import LocalSensor, Reading, Sensor, normal_slope
from stillwake.flow.devices.symmetry import is_on_axis, vanishing
from stillwake.flow.domain import Domain
from stillwake.flow.heat.nusselt import conduction_weights
from stillwake.flow.heat.settings import NO_TEMPERATURE
from stillwake.flow.heat.transport import Heat
from stillwake.flow.remarks import Remark, warning
from stillwake.mesh.boundaries.sides import Side


def _heat(domain: Domain) -> Heat:
    if domain.heat is None:
        raise InputError(NO_TEMPERATURE)
    return domain.heat


def _held(domain: Domain, name: str, otherwise: str) -> Side:
    """The facets of a boundary that prescribe the temperature."""
    parts = _heat(domain).parts
    alike = [key for key in domain.curves if key.casefold() == name.casefold()]
    if name not in alike and len(alike) != 1:
        raise InputError(f"[boundaries] has no '{name}'. {suggestion(name, domain.curves)}")
    if (key := name if name in alike else alike[0]) not in parts:
        raise InputError(
            f"the boundary '{name}' prescribes no temperature. Name one that does: "
            f"{', '.join(parts)}. {otherwise}"
        )
    return parts[key]


class Heater(Actuator):
    """On a `boundary`, the input is added to its temperature: all over it, or at the peak of a hat
    that falls to zero within `radius` of `at`.

    In the fluid, it is the peak of the source exp(−r² / 2 radius²), in units of U/L.
    """

    type = "heater"
    unit_powers = (0, 0)
    boundary: str | None = None
    at: Point | None = None
    radius: Positive | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.at is None) != (self.radius is None) or not (self.boundary or self.at):
            raise ValueError(
                "give a boundary, with at and radius for a part of it, or at and radius alone for "
                "a source in the fluid."
            )
        return self

    def action(self, domain: Domain) -> Action:
        heat = _heat(domain)
        if self.boundary is None:
            along_x = np.eye(domain.space.dimension)[0].tolist()
            source = BodyForce(**self.chosen("at", "radius"), direction=along_x).action(domain)
            rate = domain.space.layout.scalar_weight * heat.speed / heat.length
            return source._replace(force=rate * heat.from_first(source.force))
        wall = _held(domain, self.boundary, "Or drop the key, for a source in the fluid.")
        profile, remarks = self._profile(domain, wall)
        values = heat.on_side(wall, profile)
        return Action(values, np.zeros_like(values), tuple(remarks))

    def _profile(self, domain: Domain, wall: Side) -> tuple[Array, list[Remark]]:
        if self.at is None or self.radius is None:
            return np.ones(len(wall.points)), []
        foot, placed = checked_foot(wall, str(self.boundary), self.at)
        centres = foot.point + domain.periodicity.shifts(wall.dimension, wall.size + self.radius)
        distances = np.linalg.norm(wall.points - centres[:, None], axis=2)
        hat = (1 - distances / self.radius).clip(min=0).sum(axis=0)
        # The far face of a thin body may lie within the radius too.
        hat *= wall.normals @ foot.normal > -0.5
        remarks = list(placed)
        if 0 < np.count_nonzero(hat) < 3:
            advice = "so its heat depends on the mesh. Widen it, or refine the mesh there."
            remarks.append(warning(f"it holds fewer than three nodes, {advice}"))
        return hat, remarks


class Thermometer(LocalSensor):
    """The temperature at a point, or its mean over a disc, a ball or a box."""

    type = "temperature"
    unit_powers = (0, 0)
    axis = 0
    quantity = "temperature"
    at_a_wall = "heat-flux"

    def _weights(self, domain: Domain, weights: Array) -> Array:
        return _heat(domain).from_first(weights)


class HeatFlux(Sensor):
    """The Nusselt number −L ∂θ/∂n of a boundary: its mean, or that `at` a point."""

    type = "heat-flux"
    unit_powers = (0, 0)
    boundary: str
    at: Point | None = None

    def reading(self, domain: Domain) -> Reading:
        heat = _heat(domain)
        instead = 'Where the heat flux is prescribed, use type = "temperature".'
        wall = _held(domain, self.boundary, instead)
        if self.at is None:
            weights = conduction_weights(domain.space, heat, wall)
            return Reading(velocity=heat.length / wall.measure * weights)
        slope, _, remarks = normal_slope(domain, wall, self.boundary, self.at)
        if domain.wavenumber and is_on_axis(domain, np.array(self.at)):
            return Reading(remarks=(vanishing(domain, "the heat flux on the axis"),))
        return Reading(velocity=-heat.length * heat.assemble(slope), remarks=remarks)
