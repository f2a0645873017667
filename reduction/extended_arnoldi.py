"""The paper's Algorithm 2: extended block Arnoldi on the index-2 system, with the poles 0 and ∞."""

from collections.abc import Generator

from stillwake.core.system import System
from stillwake.reduction.basis import Basis, typical_rate


def extended_block_arnoldi(system: System) -> Generator[Basis]:
    """Grow a basis V of the extended Krylov space of F = M⁻¹ΠA and b = M⁻¹ΠB:

        span{b, F⁻¹b, F b, F⁻²b, …, F^(m−1) b, F^(−m) b}

    Each product with F or F⁻¹ is a saddle-point solve, so Π is never formed. The basis is yielded
    after each half of a block V_j = [V_j⁽¹⁾, V_j⁽²⁾], until it spans an invariant subspace.

    `Basis.add` orthonormalises in the inner product of M, and projects each block on Gᵀv = 0
    again. The paper leaves that out, but rounding errors off the constraint grow at every step.
    """
    basis = Basis(system)
    with system.solver() as stiffness:
        # Steps 1 and 2: solve the saddle-point systems of M and of A for B, and orthonormalise.
        first = basis.add(system.mass.solve(system.B))
        yield basis
        # The pole moves off 0 only if A is singular.
        stiffness.factor_near(0.0, 1e-2 * typical_rate(system, first.X))
        second = basis.add(stiffness.solve(first.MX))
        yield basis

        # Step 3, for j = 1, 2, … By step 3a, `first` is V_j⁽¹⁾ and `second` is V_j⁽²⁾.
        while first.width or second.width:
            # Step 3b: solve with M for A V_j⁽¹⁾. Steps 3c to 3e: orthonormalise, and append.
            first = basis.add(system.mass.solve(system.apply(first.X)))
            yield basis
            # Step 3b: solve with A for M V_j⁽²⁾. Steps 3c to 3e likewise.
            second = basis.add(stiffness.solve(second.MX))
            yield basis


class ExtendedArnoldi:
    """`extended_block_arnoldi`, for callers that grow any Krylov space to a dimension."""

    def __init__(self, system: System) -> None:
        self._halves = extended_block_arnoldi(system)
        self.basis = next(self._halves)
        self.width = self.basis.dimension
        self.exhausted = False

    def grow(self, dimension: int) -> None:
        while self.basis.dimension < dimension and not self.exhausted:
            self.exhausted = next(self._halves, None) is None

    def close(self) -> None:
        self._halves.close()
