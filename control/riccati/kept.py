"""One Krylov space for many Riccati equations. That of (Aᵀ, Cᵀ) depends on neither B nor R."""

from collections.abc import Sequence

import numpy as np

from stillwake.control.riccati.convergence import Check
from stillwake.core.blocks import norm
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.core.system import mass_roots
from stillwake.reduction.krylov import BlockArnoldi

# Two systems that differ by less are one, but for rounding.
_SAME = 1e-12
# The error of K is estimated from the gains of so many smaller spaces, each at most this share of
# the next.
_EARLIER, _SHARE = 2, 0.8


class KeptSpace:
    """Holds the space of the last solve, without its factors, for the next one to go on from."""

    def __init__(self) -> None:
        self._space: BlockArnoldi | None = None
        self._marks: list[Array] = []
        self._checked: list[int] = []

    def keep(self, space: BlockArnoldi, history: Sequence[Check]) -> None:
        self._space, self._marks = space, _marks(space)
        self._checked = [check.dimension for check in history]

    def hand_over(self, space: BlockArnoldi, max_dimension: int) -> list[int]:
        """Let a new space go on from the kept one, if that is its own. Either way it is let go.

        Returns the smaller dimensions at which to solve first, or none if the space starts afresh.
        """
        kept, self._space = self._space, None
        if kept is None or type(kept) is not type(space) or kept.basis.dimension > max_dimension:
            return []
        chosen = [kept.basis.dimension]
        for dimension in reversed(self._checked):
            if dimension <= _SHARE * chosen[0] and len(chosen) <= _EARLIER:
                chosen.insert(0, dimension)
        if len(chosen) == 1 or not self._fits(space):
            return []
        space.go_on_from(kept)
        return chosen[:-1]

    def _fits(self, space: BlockArnoldi) -> bool:
        comm, pairs = space.system.comm, list(zip(self._marks, _marks(space), strict=True))
        if not all(comm.allgather(all(old.shape == new.shape for old, new in pairs))):
            return False
        return all(norm(comm, new - old) <= _SAME * norm(comm, old) for old, new in pairs)


def _marks(space: BlockArnoldi) -> list[Array]:
    """What tells a space from others: its first block, and what M and A do to a random field."""
    system, roots = space.system, mass_roots(space.system)
    field = system.velocity.random(1) / roots
    first = space.basis.combine(np.eye(space.width))
    return [roots * first, multiply(system.M, field) / roots, system.apply(field) / roots]
