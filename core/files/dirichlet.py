"""Dirichlet unknowns that a finite-element code has left in its matrices.

Some codes put a penalty on the diagonal of A, of M or of both, and others overwrite the row with
one of the identity. Here each such unknown is cut off from all others, and is then held at zero by
a constraint of its own. So the system keeps the user's numbering.
"""

import numpy as np
from scipy import sparse

from stillwake.core.files.names import canonical, listing

# A penalty exceeds the rows beside it by this much. A smaller one stays, as a fast state.
_PENALTY = 1e6
# The other entries of its row and column, and of B and C, are within this of their neighbours'.
_ORDINARY = 1e2
# Penalties are added to the diagonal, so two of them agree only this closely.
_SAME = 1e-5


def find_dirichlet(
    M: sparse.csr_array, A: sparse.csr_array, B: np.ndarray, C: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Which of the unknowns are Dirichlet unknowns. B and C span them all."""
    penalised = _penalised(M, A, B, C)
    overwritten = _unit_rows(M, A) & ~B.any(axis=1) & ~penalised
    fixed = penalised | overwritten
    if not (B[~fixed].any() and C[:, ~fixed].any()):
        return np.zeros_like(fixed)
    for found, sign in ((penalised, "a penalty on the diagonal"), (overwritten, "a unit row")):
        if found.any():
            numbers = listing([str(row + 1) for row in np.flatnonzero(found)])
            notes.append(
                f"Dirichlet unknowns, each with {sign}, were removed: {numbers} (counting from 1). "
                "Results keep your numbering, and are zero there."
            )
    return fixed


def cut_off(matrix: sparse.csr_array, fixed: np.ndarray, diagonal: np.ndarray) -> sparse.csr_array:
    """The matrix with nothing but this diagonal in the fixed rows and columns."""
    free = sparse.diags_array((~fixed).astype(float))
    return canonical(free @ matrix @ free + sparse.diags_array(np.where(fixed, diagonal, 0.0)))


def held_at_zero(G: sparse.csr_array, fixed: np.ndarray) -> sparse.csr_array:
    """G with a further column for each fixed velocity."""
    columns = sparse.eye_array(len(fixed), format="csc")[:, np.flatnonzero(fixed)]
    return canonical(sparse.hstack([G, columns]))


def pinned_pressures(fixed: np.ndarray, has_mass: np.ndarray) -> np.ndarray:
    """Which fixed unknowns without mass are pressures: a single one, or those among the others."""
    massless = fixed & ~has_mass
    pressures = np.flatnonzero(~fixed & ~has_mass)
    if not len(pressures):
        return np.zeros_like(fixed)
    if massless.sum() == 1:
        return massless
    are_last = not has_mass[pressures[0] :].any()
    return massless & are_last & (np.arange(len(fixed)) > pressures[0])


def growing_alone(
    M: sparse.csr_array, A: sparse.csr_array, G: sparse.csr_array, B: np.ndarray
) -> list[str]:
    """A note on unknowns that may be Dirichlet unknowns, but may as well be unstable modes."""
    alone = (np.diff(M.indptr) == 1) & (np.diff(A.indptr) == 1) & (np.diff(G.indptr) == 0)
    rows = np.flatnonzero(alone & (A.diagonal() > 0) & ~B.any(axis=1))
    note = (
        f"Velocities {listing([str(row + 1) for row in rows])} (counting from 1) grow by "
        "themselves, and no input acts on them. If they are Dirichlet unknowns, remove their rows "
        "and columns from all matrices."
    )
    return [note] if rows.size else []


def _penalised(
    M: sparse.csr_array, A: sparse.csr_array, B: np.ndarray, C: np.ndarray
) -> np.ndarray:
    """A fast actuator, or a state in another unit, differs by its large couplings."""
    masses, diagonal = M.diagonal(), A.diagonal()
    if not np.any(masses > 0):
        return masses > 0
    in_A = _stands_out(A, masses > 0)
    in_M = _stands_out(M, masses > 0)
    others = (masses > 0) & ~in_A & ~in_M
    if not others.any():
        return np.zeros_like(others)
    rate = np.median(abs(A).sum(axis=1)[others] / masses[others])
    fast = in_A & (np.abs(diagonal) >= _PENALTY * rate * masses)
    # A fast mode that grows is never removed on its size alone.
    fast &= (diagonal < 0) | ((_couplings(A) + _couplings(M) > 0) & _is_typed(diagonal))
    twice = np.isclose(np.abs(diagonal), masses, rtol=_SAME, atol=0) & _is_typed(masses)
    # No change of units makes a consistent mass matrix so weakly coupled.
    unit = sparse.diags_array(np.where(masses > 0, masses, np.inf) ** -0.5)
    coupling = _couplings(unit @ M @ unit)
    heavy = in_M & (coupling**2 < 1 / _PENALTY) & ((coupling > 0) | (in_A & twice))
    found = fast | heavy
    for ports in (np.abs(B), np.abs(C.T)):
        found &= np.all(ports <= _ORDINARY * ports[others].max(axis=0), axis=1)
    return found


def _stands_out(matrix: sparse.csr_array, has_mass: np.ndarray) -> np.ndarray:
    """Whether each diagonal entry is huge beside the rows next to it, and its couplings are not."""
    size, diagonal = abs(matrix), np.abs(matrix.diagonal())
    couplings = _couplings(matrix)
    dominant = diagonal > _PENALTY * couplings
    # A row that has no couplings dominates too, so it must also be far above the typical one.
    dominant &= diagonal > _PENALTY * np.quantile(size.sum(axis=1)[has_mass], 0.1, method="lower")
    if not dominant.any():
        return dominant
    rest = np.where(has_mass & ~dominant, size @ (~dominant).astype(float), 0.0)
    beside = ((size + size.T).sign() @ sparse.diags_array(rest)).max(axis=1).toarray().ravel()
    beside = np.where(beside > 0, beside, rest.max())
    return dominant & (diagonal > _PENALTY * beside) & (couplings <= _ORDINARY * beside)


def _unit_rows(M: sparse.csr_array, A: sparse.csr_array) -> np.ndarray:
    """Where M is the identity, a row with only ±1 may be any mode, and so it stays."""
    masses, diagonal = M.diagonal(), np.abs(A.diagonal())
    alone_in_A, alone_in_M = (_off_diagonal(matrix).sum(axis=1) == 0 for matrix in (A, M))
    algebraic = alone_in_M & (masses == 0) & (diagonal > 0)
    unit_mass = alone_in_M & (masses == 1)
    if np.all(unit_mass | (masses == 0)):
        return alone_in_A & algebraic
    in_both = unit_mass & np.isin(diagonal, (0, 1))
    in_A_only = ~alone_in_M & (diagonal == 1)
    return alone_in_A & (algebraic | in_both | in_A_only)


def _is_typed(values: np.ndarray) -> np.ndarray:
    """Whether each looks like a constant of a program: a power of ten, or there several times."""
    exponents = np.round(np.log10(np.abs(values) + 1e-300) / _SAME)
    _, kinds, counts = np.unique(exponents, return_inverse=True, return_counts=True)
    return (exponents % round(1 / _SAME) == 0) | (counts[kinds] > 1)


def _off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return abs(matrix - sparse.diags_array(matrix.diagonal()))


def _couplings(matrix: sparse.csr_array) -> np.ndarray:
    off = _off_diagonal(matrix)
    return np.maximum(off.sum(axis=0), off.sum(axis=1))
