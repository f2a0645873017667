"""The way from a flow to the states of its reduced model, and back."""

from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI  # noqa: F401

import dolfinx
from numpy.typing import ArrayLike, NDArray

from stillwake.core.arguments import real_array
from stillwake.core.blocks import concatenated
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.functions.transfer import RecentTransfers
from stillwake.flow.linearization import Linearization
from stillwake.flow.stepper import Simulation
from stillwake.flow.stepping.inputs import checked_input
from stillwake.reduction.bases import Bases


@dataclass(frozen=True, eq=False, repr=False)
class FlowBases(Bases):
    """The bases of a study's model. Its v leaves out the lifting of the walls' velocities, and ends
    with the actions of any actuators that lag.
    """

    linear: Linearization = field(repr=False)

    def to_states(self, v: ArrayLike | Simulation) -> NDArray:
        """Project on the model's states.

        Args:
            v: A `Simulation` as it stands, or states of `study.system` as for any `Bases`.

        Returns:
            x = WᵀM v, on every rank.
        """
        return super().to_states(v.own_state if isinstance(v, Simulation) else v)

    def deviation(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Give the perturbation that a state of the model stands for.

        Args:
            x: That state.
            u: The actuators' input at that moment; by default zero. It sets the wall's velocity
                at those without a lag.

        Returns:
            This rank's part of the whole field, as `Simulation.deviation` is.
        """
        linear, v = self.linear, self.from_states(real_array("x", x))
        if v.ndim > 1:
            raise InputError("x must be one state of the model, not a matrix.")
        actions = checked_input(u, linear.system.inputs)
        lagging = v[len(linear.fluid.B) :]
        actions[linear.instruments.lags > 0] = concatenated(self.velocity.comm, lagging)
        return linear.fields(v) + linear.lifting @ actions

    def function(
        self,
        x: ArrayLike,
        u: ArrayLike | None = None,
        V: dolfinx.fem.FunctionSpace | None = None,
        *,
        perturbation: bool = False,
    ) -> dolfinx.fem.Function:
        """Give the flow that a state of the model stands for to DOLFINx.

        Args:
            x: That state.
            u: The input, as for `deviation`.
            V: A space of your own, as for `Study.functions`; by default the flow's.
            perturbation: Whether to leave the base flow out.

        Returns:
            A new Function.
        """
        w = self.deviation(x, u)
        if perturbation:
            return self._transfers.into(V)(w, "perturbation")
        if self.linear.domain.wavenumber:
            raise InputError(
                "A mode with a wavenumber and its base flow make no single field on the section. "
                "Pass perturbation=True."
            )
        return self._transfers.into(V)(self.linear.steady.velocity + w, "flow")

    @cached_property
    def _transfers(self) -> RecentTransfers:
        return RecentTransfers(self.linear.domain.space)
