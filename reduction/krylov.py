"""Block Arnoldi on the index-2 system: the paper's extended space, and the rational one."""

from abc import ABC, abstractmethod

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.orthogonalisation import Block
from stillwake.core.runtime.parallel import Array
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System
from stillwake.reduction.basis import Basis

# A run is held about ten times over, which counts beside the basis in a very large system.
_RUN_COLUMNS, _COLUMNS_IF_LARGE, _LARGE = 64, 24, 500_000
# A pole that would move by less than this factor is not worth a factorisation.
_SAME_POLE = 1.25


class BlockArnoldi(ABC):
    """Grows a basis that starts with M⁻¹ΠB. Each chain applies one operator to its last block."""

    _longest_run: int
    """The most blocks that are made before they meet the basis."""

    def __init__(self, system: System) -> None:
        self._begin(system, system.mass.solve(system.B))
        image = system.apply(self._chains[0].X)
        squares = np.diag(inner(system.comm, image, system.mass.solve(image)))
        self.frequency = float(np.sqrt(squares.mean()) if squares.any() else 1.0)
        """The rate of change of what the basis still lacks. Callers keep it current."""

    def _begin(self, system: System, start: Array) -> None:
        self.system = system
        self.start = start
        self.basis = Basis(system)
        self._solver = ShiftedSolver(system)
        first = self.basis.new_block(start)
        self._chains = self.basis.extend(first, [first.width])
        self.width = self._chains[0].width
        self._turn = 0
        self._run_length = 2

    @property
    def exhausted(self) -> bool:
        """Whether the basis spans an invariant subspace, on which projection is exact."""
        return not any(block.width for block in self._chains)

    def grow(self, dimension: int) -> None:
        """Add blocks until the basis has at least this dimension, or is exhausted."""
        while self.basis.dimension < dimension and not self.exhausted:
            chains, count = list(self._chains), len(self._chains)
            most = _RUN_COLUMNS if self.system.velocity.size < _LARGE else _COLUMNS_IF_LARGE
            room = min(most, dimension - self.basis.dimension)
            # The run starts with the chains' last blocks: most of a new block lies along those.
            run = Block.joined([*chains, Block.empty(len(self.start), room + self.width)])
            first = end = sum(block.width for block in chains)
            widths: list[int] = []
            while end - first < room and len(widths) < self._run_length:
                chain = (self._turn + len(widths)) % count
                X = self._apply(chain, chains[chain])
                block = chains[chain] = self.basis.new_block(X, run.columns(0, end))
                run.X[:, end : end + block.width], run.MX[:, end : end + block.width] = block
                widths.append(block.width)
                end += block.width
            stored = self.basis.extend(run.columns(first, end), widths, exact=count)
            for block in stored:
                self._chains[self._turn % count] = block
                self._turn += 1
            longer = min(self._run_length + 2, self._longest_run)
            self._run_length = longer if len(stored) == len(widths) else len(stored)

    def leftover(self) -> tuple[Array, Array]:
        """W and S of the Arnoldi relation M⁻¹ΠA V = V T + W Sᵀ. W is as wide as one block."""
        basis, system = self.basis, self.system
        mixture = np.random.default_rng(0).standard_normal((basis.dimension, self.width))
        image = system.apply(basis.combine(mixture))
        outside = system.mass.solve(image) - basis.combine(basis.projected_matrix() @ mixture)
        W = self.basis.new_block(outside)
        S = basis.coordinates(system.dual.apply(W.X))
        # Rounding leaves a trace of V in W, which matters once the space is nearly invariant.
        return W.X, S - basis.projected_matrix().T @ basis.coordinates(W.MX)

    def close(self) -> None:
        self._solver.close()

    @abstractmethod
    def _apply(self, chain: int, block: Block) -> Array: ...


class ExtendedArnoldi(BlockArnoldi):
    """The paper's Algorithm 2: the poles 0 and ∞, from two factorisations."""

    # One step. In longer runs the two chains feed each other's rounding errors, and the space
    # soon stops being a Krylov space.
    _longest_run = 2

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._solver.factor_near(0.0, 1e-2 * self.frequency)
        self._chains.insert(0, self._chains[0])

    def _apply(self, chain: int, block: Block) -> Array:
        if chain == 0:
            return self._solver.solve(block.MX)
        return self.system.mass.solve(self.system.apply(block.X))


class ShiftedExtendedArnoldi(BlockArnoldi):
    """The poles σ and ∞, from two factorisations, with σ at the start block's slow rate.

    The pole 0 spends most of its steps on slow modes, and ∞ resolves little but the mesh's finest
    ones. So σ takes three steps of four, as in the unequal spaces of Jagels and Reichel.
    """

    _longest_run, _CYCLE = 16, 4

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._steps = 0
        if self.width:
            self._solver.factor_near(0.0, 1e-2 * self.frequency)
            X = self._solver.solve(self._chains[0].MX)
            slow = np.diag(inner(system.comm, X, multiply(system.M, X))).mean() ** -0.5
            pole = max(float(slow), 1e-2 * self.frequency)
            self._solver.factor_near(pole, 0.1 * pole)

    def _apply(self, chain: int, block: Block) -> Array:
        self._steps += 1
        if self._steps % self._CYCLE:
            return self._solver.solve(block.MX)
        return self.system.mass.solve(self.system.apply(block.X))


class RationalArnoldi(BlockArnoldi):
    """A real pole at `frequency`. A new pole replaces the factors and keeps their analysis."""

    _longest_run = 16

    def _apply(self, chain: int, block: Block) -> Array:
        pole = self._solver.shift
        if pole is None or not 1 / _SAME_POLE < self.frequency / pole.real < _SAME_POLE:
            self._solver.factor_near(self.frequency, 0.1 * self.frequency)
        return self._solver.solve(block.MX)
