"""The keys of `[temperature]`."""

import math
from typing import Annotated, Self

from pydantic import model_validator

from stillwake.core.settings import Auto, Direction, Number, Positive, Settings

NO_TEMPERATURE = "the flow carries no temperature. Add a table [temperature] with prandtl."


class TemperatureSettings(Settings):
    """`rayleigh` and `richardson` refer to the case's length, and to a difference of 1."""

    prandtl: Positive
    rayleigh: Annotated[Positive | None, Auto] = None
    richardson: Annotated[Number | None, Auto] = None
    gravity: Annotated[Direction | None, Auto] = None

    @model_validator(mode="after")
    def _one_buoyancy(self) -> Self:
        if self.rayleigh is not None and self.richardson is not None:
            raise ValueError(
                "give rayleigh for a flow that buoyancy drives, or richardson beside the case's "
                'reynolds, not both. Set the other to "none".'
            )
        return self

    @property
    def reynolds(self) -> float | None:
        """That of the free-fall speed, if there is a Rayleigh number."""
        return None if self.rayleigh is None else math.sqrt(self.rayleigh / self.prandtl)

    @property
    def buoyancy(self) -> float:
        """The Richardson number, which is 1 in units of the free-fall speed."""
        return self.richardson or float(self.rayleigh is not None)

    @property
    def coefficients(self) -> tuple:
        """All that the equations take from here. A Rayleigh number only sets the viscosity."""
        return self.prandtl, self.buoyancy, self.gravity
