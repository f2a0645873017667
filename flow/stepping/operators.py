"""All that a time step about one base flow needs, and that twins share."""

from collections.abc import Sequence

from stillwake.core.runtime.parallel import Array
from stillwake.flow.linearization import Linearization
from stillwake.flow.stepping.implicit import ImplicitSteps
from stillwake.flow.stepping.outputs import Level, Outputs


class Operators:
    """For a constant inflow, whose `factor` is 1. `flow/inflow/changing.py` has the others."""

    def __init__(self, linear: Linearization) -> None:
        base = linear.steady
        self._explicit = linear.domain.equations.explicit_terms(base.velocity, base.viscosity)
        self.outputs = Outputs(linear)
        self.factorisations = ImplicitSteps(linear)

    def level(self, w: Array, factor: float) -> Level:
        return Level(w, *self._explicit(w))

    def inertia(self, factors: Sequence[float], dt: float) -> Array | None:
        """M U' of the base flow U at the last of three steps with these factors, if it moves."""
        return None

    def base_readings(self, factor: float) -> tuple[Array, Array]:
        """The base flow's forces, and the sensors' reading of it."""
        return self.outputs.steady_forces, self.outputs.steady_y

    def offset(self, factor: float) -> Array | float:
        """The base flow, less that about which the step is linearised."""
        return 0.0
