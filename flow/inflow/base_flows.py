"""The base flows for a range of factors on the inflow, interpolated between true ones.

The factor multiplies the velocity of each inflow and far field. Moving walls, terms and
temperatures stay as they are, so each node is solved for, and none is taken from a similarity.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.interpolation import log_weights, next_node
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.runtime.progress import Progress, part_of, silent
from stillwake.core.sparse import multiply
from stillwake.flow.domain import Domain
from stillwake.flow.steady import SteadyState, solve_steady
from stillwake.flow.terms.sponge import Sponge

# Of a base flow, in the energy norm. It enters what is measured, and not the flow itself.
_TOLERANCE = 1e-4
_MOST_NODES = 30
# Of a factor. Nodes this close would magnify what Newton's method leaves in their base flows.
_SAME_NODE = 1e-6


def scaled_unknowns(domain: Domain) -> np.ndarray:
    """Which unknowns of a whole field grow with the inflow: the velocities, but on walls."""
    space = domain.space
    on_walls = np.zeros(len(space.nodes.ids), bool)
    for name in domain.solid_walls:
        on_walls |= np.isin(space.nodes.ids, domain.curves[name].nodes)
    scaled = np.zeros((len(on_walls), space.layout.width), bool)
    scaled[domain.ties.summed(on_walls) == 0, space.layout.velocity] = True
    return scaled.ravel()


def require_changeable_inflow(domain: Domain) -> None:
    inflow = domain.boundary_values * scaled_unknowns(domain)
    if not total(domain.comm, np.abs(inflow).sum()):
        raise InputError(
            "simulation.inflow scales inflows and far fields, and this flow has none. Moving "
            "walls, forces and buoyancy keep their strength. Drop the key."
        )
    for number, term in enumerate(domain.terms, 1):
        if isinstance(term, Sponge) and term.velocity is None:
            raise InputError(
                f"simulation.inflow: the sponge of terms.{number} would go on pulling towards the "
                "stream at the case's own speed. Drop it, or give it a velocity, which stays fixed."
            )
    domain.require_balance(inflow, "simulation.inflow leaves moving walls out", "Add an outflow.")


def can_change_inflow(domain: Domain) -> bool:
    try:
        require_changeable_inflow(domain)
    except InputError:
        return False
    return True


class BaseFlows:
    """`states` are the true base flows at the `factors`, of which the first is 1.

    `velocities` and `momenta` have a column for each. The nodes are those asked for, and then
    Leja's between them. Each of these is predicted before it is solved for, and `error` is the
    miss at the last, which joins the nodes too.
    """

    def __init__(
        self,
        domain: Domain,
        steady: SteadyState,
        factors: Iterable[float],
        progress: Progress = silent,
    ) -> None:
        self._domain = domain
        self._scaled = scaled_unknowns(domain)
        self.factors = [1.0]
        self.states = [steady]
        self.velocities = steady.velocity[:, None]
        for factor in factors:
            self._add(factor, self._scaled_neighbour(factor), progress)
        self.error = math.inf if len(self.factors) > 1 else 0.0
        while self.error > _TOLERANCE:
            if len(self.factors) == _MOST_NODES:
                raise ComputationError(
                    f"simulation.inflow: {_MOST_NODES} base flows interpolate the others only to "
                    f"{self.error:.1g}, and {_TOLERANCE:g} is needed. Narrow the range of factors."
                )
            factor = domain.comm.bcast(next_node(self.factors))
            predicted = self.velocities @ self.weights(factor)
            found = self._add(factor, predicted, progress)
            self.error = self._norm(found - predicted) / self._norm(found)
        domain.newton_solver.close()
        self.momenta = multiply(domain.equations.M, self.velocities)

    def weights(self, factor: float) -> Array:
        """Of the `states`. They meet 1 and a exactly, and with them all boundary conditions."""
        nodes = np.array(self.factors)
        weights = log_weights(nodes, factor) * (factor / nodes)
        if len(nodes) > 1:
            # What is interpolated is U / a. The rest goes to the outer nodes' line, taken at a = 0.
            ends = [nodes.argmin(), nodes.argmax()]
            low, high = nodes[ends]
            weights[ends] += (1 - weights.sum()) * np.array([high, -low]) / (high - low)
        return weights

    def at(self, factor: float) -> SteadyState:
        weights, first = self.weights(factor), self.states[0]
        pressure = np.column_stack([state.pressure for state in self.states]) @ weights
        velocity = self.velocities @ weights
        return SteadyState(factor * first.reynolds, first.viscosity, velocity, pressure, math.nan)

    def _nearest(self, factor: float) -> int:
        return int(np.abs(np.log(np.array(self.factors) / factor)).argmin())

    def _scaled_neighbour(self, factor: float) -> Array:
        index = self._nearest(factor)
        return self.velocities[:, index] * np.where(self._scaled, factor / self.factors[index], 1)

    def _add(self, factor: float, guess: Array, progress: Progress) -> Array:
        """Newton's method keeps the boundary values of the guess. Returns the base flow."""
        index = self._nearest(factor)
        if abs(factor / self.factors[index] - 1) < _SAME_NODE:
            return guess
        first, start = self.states[0], replace(self.states[index], velocity=guess)
        reynolds = factor * first.reynolds

        def advice(_: SteadyState) -> str:
            return f"simulation.inflow asks for it, at the factor {factor:.3g}. Stay nearer to 1."

        shown = part_of(progress, 0.0, f"the base flow at {factor:.3g} times the inflow")
        state = solve_steady(self._domain, reynolds, first.viscosity, start, shown, advice)
        self.factors.append(factor)
        self.states.append(state)
        self.velocities = np.column_stack([self.velocities, state.velocity])
        return state.velocity

    def _norm(self, field: Array) -> float:
        momentum = multiply(self._domain.equations.M, field)
        return math.sqrt(float(inner(self._domain.comm, field, momentum)))
