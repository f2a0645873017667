"""Which rows that hold nothing but their diagonal were overwritten by a Dirichlet condition.

A code may leave any number there. Such a row may as well be a mode that nothing else drives, so it
is judged by the matrices around it. docs/matrices.md has the rules as a table.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stillwake.core.files.names import numbered
from stillwake.core.files.pencils.pencil import Pencil
from stillwake.core.runtime.errors import InputError

# Fewer unknowns than this do not show the pattern of a mesh, or of its boundary.
_MANY = 8
# A node has at most this many times the neighbours, and the load, of the free node with the most.
_LIKE_A_NODE = 2
# Penalties are added to the diagonal, so two of them agree only this closely.
SAME = 1e-5


class Overwritten(NamedTuple):
    """Marks over all unknowns. The `doubtful` ones stay, as states."""

    found: np.ndarray
    doubtful: np.ndarray


def overwritten_rows(pencil: Pencil, penalised: np.ndarray, constrained: bool) -> Overwritten:
    """`constrained` says whether the system has a pressure."""
    M, A, B, _ = pencil
    masses, diagonal = M.diagonal(), A.diagonal()
    in_M, in_A = off_diagonal(M), off_diagonal(A)
    alone = (in_A.sum(axis=1) == 0) & ~penalised
    coupled = ~alone & ~penalised & (masses > 0)
    own_mass = in_M.sum(axis=1) == 0
    algebraic = alone & own_mass & (masses == 0) & (diagonal != 0)
    # No mass matrix has a column without its row.
    lopsided = alone & own_mass & (in_M.sum(axis=0) > 0) & coupled.any()
    states = alone & ~lopsided & (masses != 0)

    is_consistent = bool(in_M[coupled].nnz)
    is_mesh = coupled.sum() >= (2 if is_consistent else _MANY)
    neighbours = in_A.count_nonzero(axis=0)
    states &= neighbours <= _LIKE_A_NODE * neighbours[coupled].max(initial=0)
    isolated = own_mass & (neighbours == 0)
    alike = np.isclose(np.abs(diagonal), np.abs(masses), rtol=SAME, atol=0) | (diagonal == 0)
    typed = np.zeros_like(states)
    typed[states] = is_typed(diagonal[states]) & (is_typed(masses[states]) | ~own_mass[states])
    is_identity = not is_consistent and np.all(np.isin(masses[~penalised], (0, 1)))

    is_finite_element = is_consistent or constrained
    masses_differ = len(np.unique(masses[masses != 0])) > 1
    telling = is_finite_element | ~isolated | alike | (typed & masses_differ)
    several = (states | algebraic | lopsided | penalised).sum() > 1
    plural = states.sum() > 1 or bool(lopsided.any())
    likely = (plural & telling) | (typed & ~own_mass) | (masses < 0)
    likely &= _is_mostly_mirrored(in_A[coupled][:, coupled])
    likely |= own_mass & (masses == 1) & alike
    likely &= states & is_mesh & (not is_identity)

    # A lag's state is loaded too, but it acts on the flow through A alone.
    no_state = ~own_mass | (isolated & (alike | (typed & (states.sum() >= _MANY))))
    is_wall = is_finite_element and several and coupled.sum() >= _MANY
    may_be_loaded = lopsided | (is_wall & (algebraic | (likely & no_state)))
    loads = np.abs(B)
    largest = loads[may_be_loaded].max(axis=0, initial=0.0)
    is_force = largest <= _LIKE_A_NODE * loads[coupled].max(axis=0, initial=0.0)
    driven = np.where(may_be_loaded, B[:, ~is_force].any(axis=1), B.any(axis=1))

    pressures = ~alone & own_mass & (masses == 0) & (diagonal == 0)
    _refuse_boundary_input(driven & (lopsided | (algebraic & (in_A[pressures].sum(axis=0) > 0))))
    found = (algebraic | lopsided | likely) & ~driven
    is_suspect = (is_mesh | (diagonal > 0)) & (~B.any(axis=1) | (states.sum() >= _MANY) & typed)
    return Overwritten(found, states & ~found & is_suspect)


def is_typed(values: np.ndarray) -> np.ndarray:
    """Whether each looks like a constant of a program: a power of ten, or there several times."""
    exponents = np.round(np.log10(np.abs(values) + 1e-300) / SAME)
    _, kinds, counts = np.unique(exponents, return_inverse=True, return_counts=True)
    return (exponents % round(1 / SAME) == 0) | (counts[kinds] > 1)


def off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return abs(matrix - sparse.diags_array(matrix.diagonal()))


def _is_mostly_mirrored(couplings: sparse.csr_array) -> bool:
    """On a mesh, two nodes are each other's neighbours. In a chain of filters they are not."""
    pattern = couplings.sign()
    return 2 * pattern.multiply(pattern.T).count_nonzero() > pattern.count_nonzero()


def _refuse_boundary_input(unknowns: np.ndarray) -> None:
    if unknowns.any():
        raise InputError(
            f"An input sets the Dirichlet unknowns {numbered(unknowns)}, and they enter M or the "
            "constraint, so the system depends on that input's rate. Subtract a lifting of the "
            "boundary values, and give its load as B, with zeros in those rows."
        )
