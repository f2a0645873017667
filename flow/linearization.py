"""The linear system about a steady state, with exact Dirichlet boundary control.

Prescribing v = Φu on the walls would bring in u' and a constraint that is not zero. The lifting Z
equals Φ on the walls, is divergence-free, and is M-orthogonal to the divergence-free fields that
vanish there. With the deviation written as P v + Z u, the u' term is a gradient and falls into
the pressure, which leaves the paper's form with B = PᵀA Z.
"""

from dataclasses import dataclass

from stillwake.core.blocks import inner
from stillwake.core.parallel import Array
from stillwake.core.petsc import PETSc
from stillwake.core.sparse import multiply, transposed
from stillwake.core.system import System
from stillwake.flow.domain import Domain
from stillwake.flow.instruments import Instruments
from stillwake.flow.steady import SteadyState


@dataclass(frozen=True, eq=False)
class Linearization:
    """`system` lives on the free unknowns; `jacobian` and `lifting` on whole fields."""

    domain: Domain
    instruments: Instruments
    steady: SteadyState
    system: System
    jacobian: PETSc.Mat
    lifting: Array

    def close(self) -> None:
        """Free the matrices that belong to this steady state."""
        if "dual" in vars(self.system):
            self.system.dual.A.destroy()
        self.system.A.destroy()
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
    system = System(*matrices, domain.velocity, domain.pressure, domain.mass)
    return Linearization(domain, instruments, steady, system, A, Z)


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
