"""What a simulation reads after each step: the forces, the sensors and the energy."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from stillwake.core.runtime.parallel import Array, total
from stillwake.core.sparse import multiply, transposed
from stillwake.flow.forces import base_readings, body_forces, reaction_to_terms
from stillwake.flow.linearization import Linearization
from stillwake.flow.stepping.snapshots import flow_marks


class Level(NamedTuple):
    """The perturbation at one time, with its remainder N(w) and its momentum M w."""

    w: Array
    N: Array
    Mw: Array


class Outputs:
    """The forces and the sensors as sparse weights on w, p, the actions, and M w' + N(w).

    The last are not zero only at the unknowns `on_bodies`.
    """

    def __init__(self, linear: Linearization) -> None:
        self._linear = linear
        domain = linear.domain
        sensors = linear.instruments
        steady = linear.steady
        both = sensors.drag_and_lift, sensors
        chi = np.hstack([each.force for each in both])
        At = transposed(linear.jacobian)
        on_field = multiply(At, chi)
        At.destroy()
        on_field += np.hstack([each.velocity + steady.viscosity * each.shear for each in both])
        on_pressure = multiply(domain.divergence, chi)
        on_pressure += domain.R.T @ np.hstack([each.pressure for each in both])
        self._on_field = sp.csr_array(on_field.T)
        self._on_pressure = sp.csr_array(on_pressure.T)
        self._on_actions = chi.T @ np.hstack([sensors.body_force, sensors.disturbances.body_force])
        self.on_bodies = np.flatnonzero(chi.any(axis=1))
        self._on_inertia = -chi[self.on_bodies].T
        self.steady_forces = body_forces(domain, steady, sensors.drag_and_lift)
        self.steady_y = base_readings(domain, steady, sensors)
        momentum = multiply(domain.equations.M, steady.velocity)
        is_pushed = domain.equations.pushed_bodies
        self._steady_reaction = self._reaction(steady.velocity) if is_pushed else None
        self.steady_energy = float(total(domain.comm, steady.velocity @ momentum)) / 2

    @cached_property
    def marks(self) -> Array:
        return flow_marks(self._linear)

    def own_share(
        self, now: Level, p: Array, actions: Array, acceleration: Array, offset: Array | float
    ) -> Array:
        """This rank's terms of the perturbation's forces, readings and energy, in that order.

        The `actions` are the actuators', and then the disturbances'.
        `acceleration` is M w' at the unknowns `on_bodies`, and `offset` that of `Operators`.
        """
        share = self._on_field @ now.w + self._on_pressure @ p
        share += self._on_actions @ actions
        share += self._on_inertia @ (acceleration + now.N[self.on_bodies])
        if self._steady_reaction is not None:
            reaction = self._reaction(self._linear.steady.velocity + offset + now.w)
            share[: len(reaction)] += reaction - self._steady_reaction
        return np.concatenate([share, [now.w @ now.Mw / 2]])

    def _reaction(self, w: Array) -> Array:
        linear = self._linear
        forces = linear.instruments.drag_and_lift
        return reaction_to_terms(linear.domain, w, linear.steady.viscosity, forces)
