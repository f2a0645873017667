"""The unknowns without mass in a user's pencil, where A couples them among themselves.

A tiny block only fixes the level of a pressure, and is dropped. An invertible one makes the pencil
one of index 1, and its unknowns are eliminated. Any other is refused with its index.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, structural_rank
from scipy.sparse.linalg import splu

from stillwake.core.files.names import canonical, numbered
from stillwake.core.files.pencils.constraints import same_columns_up_to_scale
from stillwake.core.files.pencils.index import equilibrating, index_text
from stillwake.core.files.pencils.pencil import Pencil
from stillwake.core.files.pencils.shares import WHOLE, Share
from stillwake.core.runtime.errors import InputError

# Of the pressure's Schur complement. Scripts add from 1e-10 to 1e-6 times p q.
_TINY = 1e-5
# Elimination may make this many entries, or this many times those of A.
_MOST_ENTRIES, _MOST_GROWTH = 4_000_000, 10
# A block of a larger condition number, once it is equilibrated, counts as singular.
_SINGULAR = 1e12


class Elimination(NamedTuple):
    """The pencil with zeros for the `unknowns`, and what they passed from u to C v."""

    pencil: Pencil
    unknowns: np.ndarray
    feedthrough: np.ndarray


def without_tiny_block(
    pencil: Pencil, massless: np.ndarray, notes: list[str], share: Share = WHOLE
) -> Pencil:
    """Drop a pressure block that is as good as zero, such as that of 1e-10 p q."""
    moving = share.diagonal(pencil.M) > 0
    pressures, velocities = np.flatnonzero(massless), np.flatnonzero(moving)
    momentum, continuity = pencil.A[moving[share.own]], pencil.A[massless[share.own]]
    block = abs(continuity[:, pressures])
    if not (share.any(block.nnz) and len(pressures) > 1):
        return pencil
    rows = share.among(moving)
    G, Jt = momentum[:, pressures], rows.transposed(continuity[:, velocities])
    # The diagonal of J A⁻¹G, with the sums of A's rows for A, is too small if anything.
    stiffness = abs(momentum[:, velocities]).sum(axis=1)
    compliance = sparse.diags_array(1 / np.where(stiffness > 0, stiffness, np.inf))
    schur = share.column_sums(compliance @ abs(Jt.multiply(G)))
    shares = share.row_sums(block) / np.where(schur > 0, schur, np.inf)
    has_port = share.whole(pencil.B.any(axis=1) | pencil.Ct.any(axis=1))[pressures]
    # On several ranks the block is not searched for parts, and stays or goes as a whole.
    part = np.zeros(len(pressures), int)
    if share.comm.size == 1:
        part = connected_components(block, directed=False)[1]
    tiny = np.isin(part, part[shares > 0]) & ~np.isin(part, part[(shares > _TINY) | has_port])
    if not 0 < tiny.sum() < len(velocities):
        return pencil
    if not same_columns_up_to_scale(G[:, tiny], Jt[:, tiny], rows):
        return pencil
    notes.append(
        f"The pressure block of A is {shares[tiny].max():.0e} of the pressure's Schur complement, "
        "as when it only fixes the pressure's level. It was set to zero, so Gᵀv = 0 holds exactly."
    )
    dropped = 1.0 * np.isin(np.arange(len(massless)), pressures[tiny])
    return pencil._replace(A=canonical(pencil.A - share.scaled(pencil.A, dropped)))


def eliminated(pencil: Pencil, massless: np.ndarray, share: Share = WHOLE) -> Elimination:
    """Solve 0 = A₂₁ x + A₂₂ z + B₂ u for z. Pressures, which have no part in A₂₂, stay."""
    A, size = pencil.A, len(massless)
    block = abs(share.scaled(A, 1.0 * massless))
    algebraic = share.column_sums(block) + share.row_sums(block) > 0
    if not algebraic.any():
        return Elimination(pencil, algebraic, np.zeros((pencil.Ct.shape[1], pencil.B.shape[1])))
    if share.comm.size > 1:
        raise InputError(
            f"The unknowns {numbered(algebraic)} have no mass, and their block of A is not zero. "
            "They cannot be eliminated from distributed matrices. Load those on one rank or from a "
            "file. If the block stabilises a pressure, use inf-sup stable elements instead."
        )
    z, rest = np.flatnonzero(algebraic), pencil.without(algebraic)
    others = sparse.diags_array(1.0 * ~algebraic)
    into = canonical(others @ A[:, z])
    out_of = canonical(sparse.hstack([A[z] @ others, sparse.csr_array(pencil.B[z])]))
    part = connected_components(A[z][:, z], directed=False)[1]
    _require_cheap(part, into, out_of, A.nnz, algebraic)
    solved = _solved(canonical(A[z][:, z]), part, out_of)
    if solved is None:
        raise InputError(
            f"The unknowns {numbered(algebraic)} have no mass, and their block of A is neither "
            f"zero nor invertible: {index_text(pencil)}. Stillwake takes index 1, and index 2 in "
            "the form A = [A G; G' 0]. If that block stabilises a pressure, pin one pressure, or "
            "use inf-sup stable elements."
        )
    from_states, from_inputs = solved[:, :size], solved[:, size:].toarray()
    reduced = rest._replace(
        A=canonical(rest.A - into @ from_states),
        B=rest.B - into @ from_inputs,
        Ct=rest.Ct - from_states.T @ pencil.Ct[z],
    )
    if not all(np.isfinite(part).all() for part in (reduced.A.data, reduced.B, reduced.Ct)):
        raise InputError(f"To eliminate {numbered(algebraic)} overflows. Give them other units.")
    return Elimination(reduced, algebraic, -pencil.Ct[z].T @ from_inputs)


def _require_cheap(
    part: np.ndarray, into: sparse.csr_array, out_of: sparse.csr_array, nnz: int, which: np.ndarray
) -> None:
    """Each connected part couples all the equations that it enters to all that it follows."""
    rows, columns = (np.diff(_touched(part, side).indptr) * 1.0 for side in (into.T, out_of))
    entries = max(rows @ columns, len(part) * columns.max())
    most = max(_MOST_ENTRIES, _MOST_GROWTH * nnz)
    if entries > most:
        raise InputError(
            f"The unknowns {numbered(which)} have no mass, and their block of A is not zero. The "
            "pencil has index 1 if that block is invertible, but to eliminate them would make "
            f"{entries:.1e} entries, and the most is {most:.1e}. If the block stabilises or "
            "penalises a pressure, use inf-sup stable elements, and leave it out."
        )


def _touched(part: np.ndarray, matrix: sparse.sparray) -> sparse.csr_array:
    """A row for each part, with an entry in each column in which one of its rows has one."""
    members = sparse.csr_array((np.ones(len(part)), (part, np.arange(len(part)))))
    return canonical(members @ abs(matrix))


def _solved(
    block: sparse.csr_array, part: np.ndarray, right: sparse.csr_array
) -> sparse.csr_array | None:
    """block⁻¹ right, or None if that is singular. The parts share the columns of one solve."""
    size = block.shape[0]
    if structural_rank(block) < size:
        return None
    rows, columns = equilibrating(block)
    try:
        factors = splu(sparse.csc_array(rows[:, None] * block * columns))
    except RuntimeError:
        return None
    probe = factors.solve(np.random.default_rng(0).standard_normal(size))
    if not np.abs(probe).max() < _SINGULAR:
        return None
    if not right.nnz:
        return right
    touched = _touched(part, right)
    counts = np.diff(touched.indptr)
    places = touched.copy()
    places.data = np.arange(touched.nnz) - np.repeat(touched.indptr[:-1], counts)
    entries = sparse.coo_array(right)
    packed = np.zeros((size, counts.max()))
    packed[entries.row, places[part[entries.row], entries.col]] = entries.data
    packed = columns[:, None] * factors.solve(rows[:, None] * packed)
    solution = touched[part]
    solution.data = packed[np.arange(counts.max()) < counts[part, None]]
    return canonical(solution)
