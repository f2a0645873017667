"""The linear system about a base flow, with exact Dirichlet boundary control.

Prescribing v = Φu on the walls would bring in u' and a constraint that is not zero. The lifting Z
equals Φ on the walls, is divergence-free, and is M-orthogonal to the divergence-free fields that
vanish there. With the perturbation written as P v + Z u, the u' term is a gradient and falls
into the pressure, which leaves the paper's form with B = PᵀA Z.

Pressure and forces do feel u'. So an actuator can have a lag τ: its action a, with τ a' = u − a,
then takes the place of u above and is a state, whose rate the outputs can use.

An output reads C v + D a + E a'. The split between the first two terms depends on the lifting, and
at a wall both grow without bound as the cells get thinner. So a cost there weighs their sum.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.extension import own_share, with_states
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import multiply, transposed
from stillwake.core.system import System
from stillwake.flow.devices.instruments import Instruments, Readings
from stillwake.flow.devices.sensors import Reading
from stillwake.flow.domain import Domain
from stillwake.flow.energy_modes import energy_weights, harmonic_snapshots
from stillwake.flow.regions import BoxMass
from stillwake.flow.steady import SteadyState


@dataclass(frozen=True, eq=False)
class Linearization:
    """`fluid` lives on the free unknowns; `jacobian` and `lifting` on whole fields.

    `system` is `fluid` with the states of the actuators that lag after its own, if there are any.
    """

    domain: Domain
    instruments: Instruments
    steady: SteadyState
    fluid: System
    system: System
    jacobian: PETSc.Mat
    lifting: Array

    @cached_property
    def regulated(self) -> System:
        """`system` with the outputs that the cost weighs: the objectives, or else `fluid`'s."""
        fluid, instruments = self.fluid, self.instruments
        C, D = fluid.C, fluid.D
        if instruments.objectives is not None:
            C, D = self._outputs(instruments.objectives)
        elif self.system is fluid:
            return fluid
        rows = [(C[[index]], D[[index]]) for index in range(len(C))]
        for index, (weights, _) in self.energy_modes.items():
            readings = Readings(self.domain, [Reading(velocity=c) for c in weights.T], 1.0)
            rows[index] = self._outputs(readings)
        if self.energy_modes:
            C, D = map(np.vstack, zip(*rows, strict=True))
        lagging = np.flatnonzero(instruments.lags)
        on_actions = D[:, lagging[own_share(fluid.comm, len(lagging))]]
        C = np.hstack([C, on_actions * instruments.cost_feels_lifting])
        return replace(self.system, C=C, D=D)

    @cached_property
    def energy_modes(self) -> dict[int, tuple[Array, float]]:
        """For each objective that is an energy: its modes' weights, and their share of it."""
        instruments = self.instruments
        if not instruments.energies:
            return {}
        loads = np.hstack([self.fluid.B, self.disturbances.B])
        snapshots = harmonic_snapshots(self.domain, self.fluid, loads, instruments.time_unit)
        return {
            index: energy_weights(
                self.domain, snapshots, BoxMass(self.domain.space, energy.box), energy.modes
            )
            for index, energy in instruments.energies.items()
        }

    @cached_property
    def disturbances(self) -> "InputTerms":
        """For a unit action of each."""
        placed = self.instruments.disturbances
        if not placed:
            return InputTerms(self.fluid.B[:, :0], placed.wall, placed.body_force)
        return input_terms(self.domain, self.jacobian, placed.wall, placed.body_force)

    def fields(self, X: np.ndarray) -> np.ndarray:
        """The velocities among the system's states, as whole fields that vanish on the walls."""
        return self.domain.P @ X[: self.domain.P.shape[1]]

    def close(self) -> None:
        """Free the matrices that belong to this base flow."""
        for system in (self.fluid, self.system, vars(self).get("regulated", self.fluid)):
            if "dual" in vars(system):
                system.dual.A.destroy()
            system.A.destroy()
        if self.system is not self.fluid:
            self.system.mass.close()
            self.system.M.destroy()
            self.system.G.destroy()
        self.jacobian.destroy()
        self.domain.solvers.close()

    def _outputs(self, readings: Readings) -> tuple[Array, Array]:
        inputs = InputTerms(self.fluid.B, self.lifting, self.instruments.body_force)
        C, D, _ = output_terms(self.domain, self.jacobian, self.steady.viscosity, readings, inputs)
        return C, D


def linearize(domain: Domain, instruments: Instruments, steady: SteadyState) -> Linearization:
    """`domain` is the base flow's own, or that of its modes with a wavenumber."""
    space = domain.space
    steady = replace(steady, velocity=space.layout.widened(steady.velocity, len(space.nodes.ids)))
    A = domain.equations.jacobian(steady.velocity, steady.viscosity)
    inputs = input_terms(domain, A, instruments.wall, instruments.body_force)
    C, D, E = output_terms(domain, A, steady.viscosity, instruments, inputs)
    matrices = (domain.M, domain.restrict(A), domain.G, inputs.B, C, D)
    fluid = system = System(*matrices, domain.velocity, domain.pressure, domain.mass)
    if instruments.lags.any():
        system = _with_lags(fluid, E, instruments.lags)
    return Linearization(domain, instruments, steady, fluid, system, A, inputs.lifting)


class InputTerms(NamedTuple):
    """B on the free unknowns; the `lifting` Z and the body `force` on whole fields."""

    B: Array
    lifting: Array
    force: Array


def input_terms(domain: Domain, A: PETSc.Mat, Phi: Array, force: Array) -> InputTerms:
    """For inputs that set these wall velocities and forces. A is the Jacobian on whole fields."""
    inside, _ = domain.mass.solve_with_pressure(
        -(domain.P.T @ multiply(domain.equations.M, Phi)), -multiply(domain.divergence, Phi)
    )
    Z = Phi + domain.P @ inside
    return InputTerms(domain.P.T @ (multiply(A, Z) + force), Z, force)


def output_terms(
    domain: Domain, A: PETSc.Mat, viscosity: float, readings: Readings, inputs: InputTerms
) -> tuple[Array, Array, Array]:
    """C, D and E of y = C v + D a + E a', where a are the actuators' actions."""
    comm = domain.comm
    Z = inputs.lifting
    c, weights = output_fields(domain, A, viscosity, readings)
    D = inner(comm, c, Z) + inner(comm, weights, inputs.force)
    return (domain.P.T @ c).T, D, -inner(comm, weights, multiply(domain.equations.M, Z))


def output_fields(
    domain: Domain, A: PETSc.Mat, viscosity: float, readings: Readings
) -> tuple[Array, Array]:
    """Whole fields c and χ of y = cᵀw + χᵀ(f − M Z a'), where f is the actuators' force."""
    weights = _without_pressure(domain, readings)
    At = transposed(A)
    c = readings.velocity + viscosity * readings.shear + multiply(At, weights)
    At.destroy()
    return c, weights


def _with_lags(fluid: System, E: Array, lags: Array) -> System:
    """E has the outputs' terms in the rate of each actuator's action."""
    lagging = np.flatnonzero(lags)
    rates = 1 / lags[lagging]
    own = own_share(fluid.comm, len(lagging))
    # With the mass of a velocity, the new states weigh like the others in every norm.
    mass = float(total(fluid.comm, fluid.M.getDiagonal().array.sum())) / fluid.velocity.size
    system = with_states(fluid, -np.diag(rates), fluid.B[:, lagging], mass)
    B = np.vstack(
        [fluid.B * (lags == 0), (mass * rates[:, None] * np.eye(len(lags))[lagging])[own]]
    )
    C = np.hstack([fluid.C, (fluid.D[:, lagging] - E[:, lagging] * rates)[:, own]])
    D = fluid.D.copy()
    D[:, lagging] = E[:, lagging] * rates
    return replace(system, B=B, C=C, D=D)


def _without_pressure(domain: Domain, readings: Readings) -> Array:
    """Test fields χ with which the force and pressure sensors read χᵀ(A w + f).

    The momentum residual is zero on the free unknowns, so χ may be changed there at will. It is
    chosen to cancel the terms in p and v'. What stays is a term in u', which belongs to blowing
    through a wall, and for a turning wall vanishes with the mesh width.
    """
    chi = readings.force
    inside, _ = domain.mass.solve_with_pressure(
        -(domain.P.T @ multiply(domain.equations.M, chi)),
        -multiply(domain.divergence, chi) - domain.R.T @ readings.pressure,
    )
    return chi + domain.P @ inside
