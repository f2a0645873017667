"""The table [forcing]: a harmonic or constant input in open loop, in place of the feedback."""

import math
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator

from stillwake.control.user_law import Harmonic
from stillwake.core.settings import BadKeyError, NonNegative, Number, Settings, as_tuple

Numbers = Annotated[tuple[Number, ...], BeforeValidator(as_tuple)]


class ForcingSettings(Settings):
    amplitude: Numbers
    strouhal: NonNegative = 0.0
    phase: Numbers = (0.0,)

    def require_fit(self, actuators: int) -> None:
        if not actuators:
            raise BadKeyError("forcing", "it needs [[actuators]]. Add one.")
        for key, values in (("amplitude", self.amplitude), ("phase", self.phase)):
            if len(values) not in (1, actuators):
                raise BadKeyError(
                    f"forcing.{key}",
                    f"give one number, or a list of {actuators}, not of {len(values)}.",
                )

    def law(self, actuators: int, time_unit: float) -> Harmonic:
        """`time_unit` is the Strouhal number's D/U."""
        return Harmonic(
            np.broadcast_to(self.amplitude, actuators),
            2 * math.pi * self.strouhal / time_unit,
            np.radians(self.phase),
        )
