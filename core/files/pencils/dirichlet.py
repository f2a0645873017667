"""Dirichlet unknowns that a finite-element code has left in its matrices.

Some codes put a penalty on the diagonal of A, of M or of both, and others leave nothing but a
diagonal in the row. Here each such unknown is cut off from all others, and is then held at zero by
a constraint of its own. So the system keeps the user's numbering.
"""

import numpy as np
from scipy import sparse

from stillwake.core.files.names import canonical, naming, numbered
from stillwake.core.files.pencils.overwritten import (
    MANY,
    SAME,
    is_typed,
    overwritten_rows,
)
from stillwake.core.files.pencils.pencil import Pencil
from stillwake.core.files.pencils.shares import WHOLE, Share

# A penalty exceeds the rows beside it by this much. A smaller one stays, as a fast state.
_PENALTY = 1e6
# The other entries of its row and column, and of B and C, are within this of their neighbours'.
_ORDINARY = 1e2
# Without a mesh around it, a diagonal must be as large as this.
_PLAINLY_A_PENALTY = 1e15


def find_dirichlet(
    pencil: Pencil, constrained: bool, notes: list[str], share: Share = WHOLE
) -> np.ndarray:
    """Which of the unknowns are Dirichlet unknowns."""
    penalised = _penalised(pencil, share)
    overwritten, doubtful = overwritten_rows(pencil, penalised, constrained, share)
    fixed = penalised | overwritten
    free = ~fixed[share.own]
    if not (share.any(pencil.B[free]) and share.any(pencil.Ct[free])):
        doubtful |= overwritten & (share.diagonal(pencil.M) > 0)
        fixed = penalised = overwritten = np.zeros_like(fixed)
    signs = {"a penalty on the diagonal": penalised, "only a diagonal in its row": overwritten}
    notes += [
        f"Dirichlet unknowns, each with {sign}, were removed: {numbered(found)}. Results keep "
        f"your numbering, and are zero there. If they are states, pass --name Dirichlet=none."
        for sign, found in signs.items()
        if found.any()
    ]
    if (loaded := overwritten & share.whole(pencil.B.any(axis=1))).any():
        notes.append(
            f"B is not zero on the Dirichlet unknowns {numbered(loaded)}. That was taken as the "
            "part of a force that the boundary bears, and left out. If it is meant as a boundary "
            f"value, pass {naming('Dirichlet', 'none')}."
        )
    if doubtful.any():
        notes.append(
            f"The unknowns {numbered(doubtful)} have only a diagonal in their rows, and were kept "
            "as modes of their own. If they are Dirichlet unknowns, set their rows of M to zero."
        )
    return fixed


def held_at_zero(G: sparse.csr_array, fixed: np.ndarray, share: Share = WHOLE) -> sparse.csr_array:
    """G with a further column for each fixed velocity."""
    columns = sparse.eye_array(len(fixed), format="csc")[share.own, np.flatnonzero(fixed)]
    return canonical(sparse.hstack([G, columns]))


def pinned_pressures(fixed: np.ndarray, has_mass: np.ndarray, share: Share) -> np.ndarray:
    """Which fixed unknowns without mass are pressures: a single one, or those among the others.

    A blocked PETSc matrix has the pressures last on each rank.
    """
    massless = fixed & ~has_mass
    pressures = ~fixed & ~has_mass
    if not pressures.any():
        return np.zeros_like(fixed)
    if massless.sum() == 1:
        return massless
    from_first = share.whole(np.logical_or.accumulate(pressures[share.own]))
    return massless & from_first & (not has_mass[from_first].any())


def _penalised(pencil: Pencil, share: Share) -> np.ndarray:
    """Any rate stands out beside an integrator or a slow mode, so that alone is not enough."""
    found = dominant_rows(pencil, share)
    sizes = np.maximum(np.abs(share.diagonal(pencil.A)), np.abs(share.diagonal(pencil.M)))
    free = ~found & (share.diagonal(pencil.M) > 0)
    coupled = np.count_nonzero(share.whole(share.off_diagonal(pencil.A) @ free)[free])
    if coupled > 1 and share.row_sums(share.off_diagonal(pencil.M))[free].any():
        return found
    return found & (sizes >= (_PENALTY if coupled >= MANY else _PLAINLY_A_PENALTY))


def dominant_rows(pencil: Pencil, share: Share = WHOLE) -> np.ndarray:
    """A fast actuator, or a state in another unit, differs by its large couplings."""
    M, A, B, Ct = pencil
    masses, diagonal = np.abs(share.diagonal(M)), share.diagonal(A)
    if not np.any(masses > 0):
        return masses > 0
    in_A = _stands_out(A, masses > 0, share)
    in_M = _stands_out(M, masses > 0, share)
    others = (masses > 0) & ~in_A & ~in_M
    if not others.any():
        return np.zeros_like(others)
    rate = np.median(share.row_sums(abs(A))[others] / masses[others])
    fast = in_A & (np.abs(diagonal) >= _PENALTY * rate * masses)
    # A fast mode that grows is never removed on its size alone.
    fast &= (diagonal < 0) | (
        (_couplings(A, share) + _couplings(M, share) > 0) & is_typed(diagonal)
    )
    twice = np.isclose(np.abs(diagonal), masses, rtol=SAME, atol=0) & is_typed(masses)
    # No change of units makes a consistent mass matrix so weakly coupled.
    coupling = _couplings(share.scaled(M, np.where(masses > 0, masses, np.inf) ** -0.5), share)
    heavy = in_M & (coupling**2 < 1 / _PENALTY) & ((coupling > 0) | (in_A & twice))
    found = fast | heavy
    for ports in (np.abs(B), np.abs(Ct)):
        usual = share.largest(ports[others[share.own]])
        found &= share.whole(np.all(ports <= _ORDINARY * usual, axis=1))
    return found


def _stands_out(matrix: sparse.csr_array, has_mass: np.ndarray, share: Share) -> np.ndarray:
    """Whether each diagonal entry is huge beside the rows next to it, and its couplings are not."""
    size, diagonal = abs(matrix), np.abs(share.diagonal(matrix))
    couplings = _couplings(matrix, share)
    dominant = diagonal > _PENALTY * couplings
    # A row that has no couplings dominates too, so it must also be far above the typical one.
    dominant &= diagonal > _PENALTY * np.quantile(
        share.row_sums(size)[has_mass], 0.1, method="lower"
    )
    if not dominant.any():
        return dominant
    rest = np.where(has_mass & ~dominant, share.whole(size @ (~dominant).astype(float)), 0.0)
    neighbours = (size + share.transposed(size)).sign() @ sparse.diags_array(rest)
    beside = share.whole(neighbours.max(axis=1).toarray().ravel())
    beside = np.where(beside > 0, beside, rest.max())
    return dominant & (diagonal > _PENALTY * beside) & (couplings <= _ORDINARY * beside)


def _couplings(matrix: sparse.csr_array, share: Share) -> np.ndarray:
    off = share.off_diagonal(matrix)
    return np.maximum(share.column_sums(off), share.row_sums(off))
