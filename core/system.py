"""The index-2 system."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Concatenate, Self

import numpy as np
from numpy.typing import NDArray

from stillwake.core.arguments import real_array
from stillwake.core.blocks import Numbering, inner, norm
from stillwake.core.eliminated import Eliminated
from stillwake.core.reprs import short_repr
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.saddle import MassSolver
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply, scaled_rows, transposed


@dataclass(frozen=True, eq=False)
class System:
    """M v' = A v + G p + B u,  Gᵀv = 0,  y = C v + D u.

    Get one from `load_system` or `Study.system`. All ranks make the same calls on it.

    Attributes:
        M: The symmetric positive definite mass matrix, as a PETSc matrix.
        A: The system matrix without the `loop`, as a PETSc matrix.
        G: The pressure gradient, as a PETSc matrix of full column rank. It may have no columns.
        B: This rank's rows of the input matrix.
        C: This rank's columns of the output matrix.
        D: The feedthrough, whole on every rank.
        velocity: The numbers that this rank's velocities have in files. Its `gather` and
            `scatter` take a block to that order and back.
        pressure: The same for the pressures.
        mass: Applies M⁻¹Π, where Π projects on the constraint. Its `solvers` serve all systems
            that have this G.
        loop: This rank's rows of U and W, if a loop is closed. The system's matrix is then
            A − U Wᵀ, and is never formed.
        notes: What `load_system` interpreted, changed or left unused.
        balance: If the states differ much in their units, a column with a factor for each of this
            rank's equations. Only `balanced` has them applied.
        eliminated: What is left of the algebraic unknowns, if `load_system` eliminated any.

    Example:
        >>> lag = sw.load_system({"A": [[1.0]], "B": [[1.0]], "C": [[1.0]]})
        >>> closed = lag.closed_loop(np.array([[3.0]]))
        >>> closed.apply(np.ones((1, 1)))
        array([[-2.]])
    """

    M: PETSc.Mat
    A: PETSc.Mat
    G: PETSc.Mat
    B: Array
    C: Array
    D: Array
    velocity: Numbering
    pressure: Numbering
    mass: MassSolver
    loop: tuple[Array, Array] | None = None
    notes: tuple[str, ...] = ()
    balance: Array | None = None
    eliminated: Eliminated | None = None

    def __repr__(self) -> str:
        # PETSc knows the sizes without asking the other ranks.
        velocities, pressures = self.G.getSize() if self.G else (None, None)
        return short_repr(
            self,
            velocities=velocities,
            pressures=pressures,
            inputs=self.inputs,
            outputs=self.outputs,
            loop="open" if self.loop is None else "closed",
        )

    @property
    def comm(self) -> Comm:
        """The ranks that share the system."""
        return self.velocity.comm

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.C.shape[0]

    @property
    def order(self) -> int:
        """The number of finite eigenvalues."""
        return self.velocity.size - self.pressure.size

    def apply(self, X: NDArray) -> NDArray:
        """Multiply by the system's matrix.

        Args:
            X: This rank's rows of a real or complex block.

        Returns:
            This rank's rows of A X, with the loop's term if there is one.
        """
        product = multiply(self.A, X)
        if self.loop is not None:
            U, W = self.loop
            product -= U @ inner(self.comm, W, X)
        return product

    def solver(self, complex_shifts: bool = False) -> ShiftedSolver:
        """Make a solver for sM − A, to be used in a `with` block.

        Args:
            complex_shifts: Whether s may be complex. Such factors set a run's peak of memory, so
                those of the mass matrix are freed first.

        Returns:
            A solver that has no shift yet. It inherits an earlier one's symbolic analysis.
        """
        if complex_shifts:
            self.mass.free_factors()
        return ShiftedSolver(self.mass, self.A, self.loop, self.velocity, complex_shifts)

    def with_loop(self, U: Array, W: Array) -> Self:
        """Subtract a term of low rank from the system's matrix.

        Args:
            U: This rank's rows of the left factor.
            W: This rank's rows of the right factor, which is as wide as U.

        Returns:
            The system with U Wᵀ subtracted, which shares this one's sparse matrices.
        """
        U, W = real_array("U", U), real_array("W", W)
        if self.loop is not None:
            U, W = np.hstack([self.loop[0], U]), np.hstack([self.loop[1], W])
        return replace(self, loop=(U, W))

    def closed_loop(self, K: Array) -> Self:
        """Close the loop u = −K v + r.

        Args:
            K: The whole gain or this rank's columns of it, with one row for each input.

        Returns:
            The system from r to y.
        """
        K = real_array("K", K)
        if K.shape == (self.inputs, self.velocity.size):
            K = K[:, self.velocity.ids]
        if not all(self.comm.allgather(K.shape == self.B.T.shape)):
            raise InputError(
                f"K has the shape {np.shape(K)}, but the gain has "
                f"{(self.inputs, self.velocity.size)}, and this rank's columns {self.B.T.shape}."
            )
        if self.eliminated is not None:
            self.eliminated.require_unread(K, self.velocity)
        return replace(self.with_loop(self.B, K.T), C=self.C - self.D @ K)

    @cached_property
    def dual(self) -> Self:
        """The system (M, Aᵀ, G, Cᵀ, Bᵀ, Dᵀ)."""
        loop = None if self.loop is None else self.loop[::-1]
        balance = None if self.balance is None else 1 / self.balance
        turned = replace(self, A=transposed(self.A), B=self.C.T, C=self.B.T, D=self.D.T)
        return replace(turned, loop=loop, balance=balance, eliminated=None)

    @property
    def balanced(self) -> Self:
        """The same states, modes, response and gains, with each equation times its `balance`.

        M is the inner product of every Krylov method, and this one weighs all states alike. It is
        not the energy.
        """
        return self if self.balance is None else self._balanced

    @cached_property
    def _balanced(self) -> Self:
        assert self.balance is not None
        M, A = (scaled_rows(matrix, self.balance[:, 0]) for matrix in (self.M, self.A))
        loop = None if self.loop is None else (self.balance * self.loop[0], self.loop[1])
        B, mass = self.balance * self.B, self.mass.for_matrices(M, self.G, A)
        return replace(self, M=M, A=A, B=B, mass=mass, loop=loop, balance=None)


def with_solver_threads[**P, T](
    function: Callable[Concatenate[System, P], T],
) -> Callable[Concatenate[System, P], T]:
    """For each public function that computes on a system: BLAS leaves the cores to its solver."""

    @wraps(function)
    def wrapped(system: System, *args: P.args, **options: P.kwargs) -> T:
        with system.mass.solvers.choice.threading(system.comm):
            return function(system, *args, **options)

    return wrapped


def times_balance(system: System, X: NDArray) -> NDArray:
    """Takes a block of loads to `system.balanced`, and its left vectors or Riccati factor back."""
    return X if system.balance is None else system.balance * X


def mass_roots(system: System) -> Array:
    """The roots of M's diagonal, as a column. Times these, all states have one unit."""
    return system.mass.roots


def state_norm(system: System, X: NDArray) -> float:
    """About the M norm of a vector or a block, so that the units of the states do not count."""
    return norm(system.comm, mass_roots(system).T * X.T)


def random_load(system: System, columns: int = 1, seed: int = 0) -> Array:
    """Right-hand sides that stir all states alike, whatever their units."""
    return mass_roots(system) * system.velocity.random(columns, seed)
