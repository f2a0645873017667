"""Block Arnoldi with tuned poles. The paper's own space is in `extended_arnoldi`.

These are s-step methods: up to s blocks are made in a row, and then meet the basis together, in
matrix-matrix products.
"""

from abc import ABC, abstractmethod

from stillwake.core.orthogonalisation import Block
from stillwake.core.runtime.parallel import Array
from stillwake.core.system import System
from stillwake.reduction.basis import Basis, typical_rate

_LARGEST_S = 16
# The s blocks are held about ten times over, which counts beside the basis in a very large system.
_MOST_COLUMNS, _COLUMNS_IF_LARGE, _LARGE = 64, 24, 500_000


class BlockArnoldi(ABC):
    """Grows a basis that starts with M⁻¹ΠB. Each step applies an operator to the latest block."""

    def __init__(self, system: System) -> None:
        self._begin(system, system.mass.solve(system.B))
        self.frequency = typical_rate(system, self._latest.X)
        """The rate of change of what the basis still lacks. Callers keep it current."""

    def _begin(self, system: System, start: Array) -> None:
        self.system = system
        self.start = start
        self.basis = Basis(system)
        self._solver = system.solver()
        self._latest = self.basis.add(start)
        self.width = self._latest.width
        self._step = 0
        self._s = 2

    @property
    def exhausted(self) -> bool:
        """Whether the basis spans an invariant subspace, on which projection is exact."""
        return not self._latest.width

    def go_on_from(self, other: "BlockArnoldi") -> None:
        """Take over all that another space has grown, from the same matrices and first block."""
        self.basis.take_over(other.basis)
        self.frequency, self._latest = other.frequency, other._latest
        self._step, self._s = other._step, other._s

    def grow(self, dimension: int) -> None:
        """Add blocks until the basis has at least this dimension, or is exhausted."""
        most = _MOST_COLUMNS if self.system.velocity.size < _LARGE else _COLUMNS_IF_LARGE
        while self.basis.dimension < dimension and not self.exhausted:
            blocks, widths = self._s_steps(min(most, dimension - self.basis.dimension))
            stored = self.basis.extend(blocks, widths)
            self._latest = stored[-1]
            # s grows for as long as no block is lost to rounding.
            self._s = min(self._s + 2, _LARGEST_S) if len(stored) == len(widths) else len(stored)

    def _s_steps(self, columns: int) -> tuple[Block, list[int]]:
        """New blocks side by side, and their widths. Of the basis, they have met the latest one."""
        block = self._latest
        made = Block.joined([block, Block.empty(len(self.start), columns + self.width)])
        first = end = block.width
        widths: list[int] = []
        while end - first < columns and len(widths) < self._s:
            self._step += 1
            block = self.basis.new_block(self._apply(self._step, block), made.columns(0, end))
            made.X[:, end : end + block.width], made.MX[:, end : end + block.width] = block
            widths.append(block.width)
            end += block.width
        return made.columns(first, end), widths

    def close(self) -> None:
        self._solver.close()

    @abstractmethod
    def _apply(self, step: int, block: Block) -> Array: ...


class RationalArnoldi(BlockArnoldi):
    """A real pole at `frequency`. A new pole replaces the factors and keeps their analysis."""

    # A pole that would move by less than this factor is not worth a factorisation.
    _same_pole = 1.25

    def _apply(self, step: int, block: Block) -> Array:
        pole = self._solver.shift
        if pole is None or not 1 / self._same_pole < self.frequency / pole.real < self._same_pole:
            self._solver.factor_near(self.frequency, 0.1 * self.frequency)
        return self._solver.solve(block.MX)


class ShiftedExtendedArnoldi(RationalArnoldi):
    """The poles σ and ∞. σ stays until `frequency` has moved away by a factor of two.

    The paper's pole 0 spends most of its steps on slow modes, and ∞ resolves little but the mesh's
    finest ones. So σ takes seven steps of eight, as in the unequal spaces of Jagels and Reichel.
    """

    _same_pole = 2.0

    def _apply(self, step: int, block: Block) -> Array:
        if step % 8:
            return super()._apply(step, block)
        return self.system.mass.solve(self.system.apply(block.X))
