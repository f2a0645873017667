"""The linear system about a steady state, with exact Dirichlet boundary control.

Prescribing v = Φu on the walls would bring in u' and a constraint that is not zero. The lifting Z
equals Φ on the walls, is divergence-free, and is M-orthogonal to the divergence-free fields that
vanish there. With the deviation written as P v + Z u, the u' term is a gradient and falls into
the pressure, which leaves the paper's form with B = PᵀA Z.

Pressure and forces do feel u'. So an actuator can have a lag τ: its action a, with τ a' = u − a,
then takes the place of u above and is a state, whose rate the outputs can use.
"""

from dataclasses import dataclass, replace

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.extension import own_share, with_states
from stillwake.core.parallel import Array, total
from stillwake.core.petsc import PETSc
from stillwake.core.sparse import multiply, transposed
from stillwake.core.system import System
from stillwake.flow.domain import Domain
from stillwake.flow.instruments import Instruments
from stillwake.flow.steady import SteadyState


@dataclass(frozen=True, eq=False)
class Linearization:
    """`fluid` lives on the free unknowns; `jacobian` and `lifting` on whole fields.

    `system` is `fluid` with the states of the actuators that lag after its own, if there are any.
    `regulated` is that with the outputs that the cost weighs, which are `fluid`'s.
    """

    domain: Domain
    instruments: Instruments
    steady: SteadyState
    fluid: System
    system: System
    regulated: System
    jacobian: PETSc.Mat
    lifting: Array

    def fields(self, X: np.ndarray) -> np.ndarray:
        """The velocities among the system's states, as whole fields that vanish on the walls."""
        return self.domain.P @ X[: self.domain.P.shape[1]]

    def close(self) -> None:
        """Free the matrices that belong to this steady state."""
        for system in (self.fluid, self.system, self.regulated):
            if "dual" in vars(system):
                system.dual.A.destroy()
            system.A.destroy()
        if self.system is not self.fluid:
            self.system.mass.close()
            self.system.M.destroy()
            self.system.G.destroy()
        self.jacobian.destroy()


def linearize(domain: Domain, instruments: Instruments, steady: SteadyState) -> Linearization:
    P, M, Phi = domain.P, domain.equations.M, instruments.wall
    A = domain.equations.jacobian(steady.velocity, steady.viscosity)
    inside, _ = domain.mass.saddle.solve_with_pressure(
        -(P.T @ multiply(M, Phi)), -multiply(domain.divergence, Phi)
    )
    Z = Phi + P @ inside
    B = P.T @ (multiply(A, Z) + instruments.body_force)

    weights = _without_pressure(domain, instruments)
    At = transposed(A)
    c = instruments.velocity + steady.viscosity * instruments.shear + multiply(At, weights)
    At.destroy()
    D = inner(domain.comm, c, Z) + inner(domain.comm, weights, instruments.body_force)
    matrices = (domain.M, domain.restrict(A), domain.G, B, (P.T @ c).T, D)
    fluid = system = regulated = System(*matrices, domain.velocity, domain.pressure, domain.mass)
    if instruments.lags.any():
        system = _with_lags(fluid, -inner(domain.comm, weights, multiply(M, Z)), instruments.lags)
        regulated = replace(system, C=np.pad(fluid.C, ((0, 0), (0, len(system.B) - len(B)))))
    return Linearization(domain, instruments, steady, fluid, system, regulated, A, Z)


def _with_lags(fluid: System, E: Array, lags: Array) -> System:
    """E has the outputs' terms in the rate of each actuator's action."""
    lagging = np.flatnonzero(lags)
    rates, own = 1 / lags[lagging], own_share(fluid.comm, len(lagging))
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


def _without_pressure(domain: Domain, instruments: Instruments) -> Array:
    """Test fields χ with which the force and pressure sensors read χᵀ(A w + f).

    The momentum residual is zero on the free unknowns, so χ may be changed there at will. It is
    chosen to cancel the terms in p and v'. What stays is a term in u', which belongs to blowing
    through a wall, and for a turning wall vanishes with the mesh width.
    """
    chi = instruments.force
    inside, _ = domain.mass.saddle.solve_with_pressure(
        -(domain.P.T @ multiply(domain.equations.M, chi)),
        -multiply(domain.divergence, chi) - domain.R.T @ instruments.pressure,
    )
    return chi + domain.P @ inside
