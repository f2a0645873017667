"""The perturbations of a linearised flow, with or without feedback, and their kinetic energy."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from stillwake.control.delay import in_series, pade, pade_order
from stillwake.control.synthesis.stability import joined_system
from stillwake.core.blocks import inner
from stillwake.core.extension import own_share
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.core.system import System
from stillwake.flow.linearization import Linearization
from stillwake.flow.regions import BoxMass
from stillwake.reduction.amplification.energy import Energy, energy_in
from stillwake.reduction.statespace import StateSpace

# Of the delay's phase. A loop that cancels a disturbance magnifies this some hundred times.
_PADE_ERROR = 1e-9


@dataclass(frozen=True, eq=False)
class Perturbations:
    """The `system`'s states x are the fluid's, then those of any lags and of the controller.

    The actuators' actions are a = Fᵀx, with this rank's rows of F in `actions`. They move the
    fluid too: the whole perturbation is P v + Z a, with the linearisation's lifting Z.
    """

    linear: Linearization
    system: System
    actions: Array | None = None

    def fields(self, X: NDArray) -> NDArray:
        """The whole perturbations of a block of states."""
        fields = self.linear.fields(X)
        if self.actions is None:
            return fields
        return fields + self.linear.lifting @ inner(self.system.comm, self.actions, X)

    def forcing_energy(self, box: BoxMass | None) -> Energy:
        """Of a force on the fluid, which reaches no other state."""
        return replace(self, actions=None).energy(box)

    def energy(self, box: BoxMass | None) -> Energy:
        """Of the whole perturbation, in a box or everywhere."""
        system, domain = self.system, self.linear.domain
        if box is None and system is self.linear.fluid:
            return energy_in(system)
        others = len(system.B) - domain.P.shape[1]

        def times(X: Array) -> Array:
            fields = self.fields(X)
            loads = multiply(domain.equations.M, fields) if box is None else box.times(fields)
            product = np.pad(domain.Pt @ loads, ((0, others), (0, 0)))
            if self.actions is not None:
                product += self.actions @ inner(system.comm, self.linear.lifting, loads)
            return product

        diagonal = box.diagonal() if box else domain.equations.M.getDiagonal().array.copy()
        return Energy(system, times, np.pad(domain.Pt.power(2) @ diagonal, (0, others)))

    def close(self) -> None:
        """Free the matrices that were made for a closed loop."""
        system = self.system
        if system.loop is None:
            return
        if "dual" in vars(system):
            system.dual.A.destroy()
        if system.M is not self.linear.system.M:
            system.mass.close()
            for matrix in (system.M, system.A, system.G):
                matrix.destroy()


def under_feedback(
    linear: Linearization, law: Array | StateSpace, delay: float = 0.0, frequency: float = 0.0
) -> Perturbations:
    """The `law` is this rank's columns of a gain, or a controller that reads the sensors.

    A delay is replaced by a Padé approximant that holds up to this angular `frequency`.
    """
    plant = linear.system
    late = pade(delay, pade_order(delay * frequency, _PADE_ERROR), plant.inputs) if delay else None
    if isinstance(law, StateSpace):
        system = joined_system(plant, law if late is None else in_series(law, late))
    elif late is None:
        system = plant.closed_loop(law)
    else:
        system = joined_system(replace(plant, C=-law, D=np.zeros((plant.inputs,) * 2)), late)
    assert system.loop is not None
    # The loop is A − U Wᵀ, and U starts with the plant's B.
    actions = -system.loop[1][:, : plant.inputs]
    lagging = np.flatnonzero(linear.instruments.lags)
    actions[:, lagging] = 0.0
    own = lagging[own_share(plant.comm, len(lagging))]
    actions[len(linear.fluid.B) + np.arange(len(own)), own] = 1.0
    return Perturbations(linear, system, actions)
