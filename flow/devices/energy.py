"""The perturbation's kinetic energy as an objective."""

from typing import Annotated

from pydantic import Field

from stillwake.core.runtime.errors import InputError
from stillwake.core.settings import Auto, Point, Size
from stillwake.flow.devices.sensors import Reading, Sensor
from stillwake.flow.domain import Domain
from stillwake.flow.regions import BoxMass

# Each mode widens the block of the Riccati solver's Krylov space.
_MOST_MODES = 100


class KineticEnergy(Sensor):
    """½∫|v|² over the fluid, or over a box. A Riccati equation weighs so many POD `modes` of it."""

    type = "energy"
    unit_powers = (1, 1)
    box: Annotated[tuple[Point, Point] | None, Auto] = None
    modes: Annotated[Size, Field(le=_MOST_MODES)] = 12

    def reading(self, domain: Domain) -> Reading:
        """The energy is not linear, so this only marks where it is measured."""
        region = BoxMass(domain.space, self.box)
        if not region.volume:
            raise InputError("its box holds no fluid, or is much thinner than the cells. Widen it.")
        return Reading(velocity=region.diagonal())


def rows_of(objectives: tuple[Sensor, ...]) -> list[int]:
    """How many outputs of the regulated system stand for each objective."""
    return [each.modes if isinstance(each, KineticEnergy) else 1 for each in objectives]
