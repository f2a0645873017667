"""Which rows that hold nothing but their diagonal were overwritten by a Dirichlet condition.

A code may leave any number there. Such a row may as well be a mode that nothing else drives, so it
is judged by the matrices around it. docs/matrices.md has the rules as a table.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stillwake.core.files.names import numbered
from stillwake.core.files.pencils.pencil import Pencil
from stillwake.core.files.pencils.shares import Share
from stillwake.core.runtime.errors import InputError

# Fewer unknowns than this do not show the pattern of a mesh, or of its boundary.
MANY = 8
# A node has at most this many times the neighbours, and the load, of the free node with the most.
_LIKE_A_NODE = 2
# Penalties are added to the diagonal, so two of them agree only this closely.
SAME = 1e-5


class Overwritten(NamedTuple):
    """Marks over all unknowns. The `doubtful` ones stay, as states."""

    found: np.ndarray
    doubtful: np.ndarray


def overwritten_rows(
    pencil: Pencil, penalised: np.ndarray, constrained: bool, share: Share
) -> Overwritten:
    """`constrained` says whether the system has a pressure."""
    rows = _Rows(pencil, penalised, constrained, share)
    likely = rows.likely()
    may_be_loaded = rows.lopsided | rows.bear_forces(likely)
    loads = np.abs(pencil.B)
    largest = share.largest(loads[may_be_loaded[share.own]])
    is_force = largest <= _LIKE_A_NODE * share.largest(loads[rows.coupled[share.own]])
    loaded = share.whole(loads.any(axis=1))
    driven = np.where(may_be_loaded, share.whole(loads[:, ~is_force].any(axis=1)), loaded)
    _refuse_boundary_input(driven & (rows.lopsided | (rows.algebraic & rows.in_constraint)))
    found = (rows.algebraic | rows.lopsided | likely) & ~driven
    doubtful = rows.states & ~found & (rows.is_mesh | (rows.diagonal > 0))
    doubtful &= ~loaded | rows.are_many | (likely & rows.isolated)
    return Overwritten(found, doubtful)


class _Rows:
    """The rows of A that are alone, as marks over all unknowns, by what M has there.

    The `algebraic` ones have no mass. The `lopsided` ones have a column of M without its row, as no
    mass matrix has. The `states` make sense as they stand.
    """

    def __init__(
        self, pencil: Pencil, penalised: np.ndarray, constrained: bool, share: Share
    ) -> None:
        self.masses = masses = share.diagonal(pencil.M)
        self.diagonal = diagonal = share.diagonal(pencil.A)
        in_M, in_A = share.off_diagonal(pencil.M), share.off_diagonal(pencil.A)
        alone = (share.row_sums(in_A) == 0) & ~penalised
        self.coupled = coupled = ~alone & ~penalised & (masses > 0)
        self.own_mass = own_mass = share.row_sums(in_M) == 0
        self.algebraic = alone & own_mass & (masses == 0) & (diagonal != 0)
        self.lopsided = alone & own_mass & (share.column_sums(in_M) > 0) & coupled.any()
        neighbours = share.column_sums(in_A.sign())
        like_nodes = neighbours <= _LIKE_A_NODE * neighbours[coupled].max(initial=0)
        self.states = states = alone & ~self.lopsided & (masses != 0) & like_nodes
        self.isolated = own_mass & (neighbours == 0)
        constraints = own_mass & (masses == 0) & (diagonal == 0)
        self.in_constraint = share.column_sums(in_A[constraints[share.own]]) > 0

        self.alike = np.isclose(abs(diagonal), abs(masses), rtol=SAME, atol=0) | (diagonal == 0)
        self.typed = np.zeros_like(states)
        self.typed[states] = is_typed(diagonal[states])
        self.typed[states] &= is_typed(masses[states]) | ~own_mass[states]

        is_consistent = not own_mass[coupled].all()
        self.constrained = constrained
        self.is_finite_element = is_consistent or constrained
        self.is_identity = not is_consistent and np.all(np.isin(masses[~penalised], (0, 1)))
        self.is_mesh = coupled.sum() >= (2 if is_consistent else MANY)
        self.is_mirrored = _is_mostly_mirrored(share.scaled(in_A, 1.0 * coupled), share)
        self.are_several = (states | self.algebraic | self.lopsided | penalised).sum() > 1
        self.are_many = states.sum() >= MANY

    def likely(self) -> np.ndarray:
        """The `states` that the mesh around them shows to be Dirichlet unknowns."""
        if self.is_identity or not self.is_mesh:
            return np.zeros_like(self.states)
        masses = self.masses
        constants = self.alike | (self.typed & (len(np.unique(masses[masses != 0])) > 1))
        telling = self.is_finite_element | ~self.isolated | constants
        in_company = self.states.sum() > 1 or self.lopsided.any()
        likely = (in_company & telling) | (self.typed & ~self.own_mass) | (masses < 0)
        unit_rows = self.own_mass & (masses == 1) & self.alike
        return self.states & ((likely & self.is_mirrored) | unit_rows)

    def bear_forces(self, likely: np.ndarray) -> np.ndarray:
        """Those on which a load may be a force's tail. A lag's state, which enters A, is none."""
        if not (self.is_finite_element and self.are_several and self.coupled.sum() >= MANY):
            return np.zeros_like(likely)
        no_mode = self.alike | (self.are_many & (self.typed | self.constrained))
        return self.algebraic | (likely & (~self.own_mass | (self.isolated & no_mode)))


def is_typed(values: np.ndarray) -> np.ndarray:
    """Whether each looks like a constant of a program: a power of ten, or there several times."""
    exponents = np.round(np.log10(np.abs(values) + 1e-300) / SAME)
    _, kinds, counts = np.unique(exponents, return_inverse=True, return_counts=True)
    return (exponents % round(1 / SAME) == 0) | (counts[kinds] > 1)


def _is_mostly_mirrored(couplings: sparse.csr_array, share: Share) -> bool:
    """On a mesh, two nodes are each other's neighbours. In a chain of filters they are not."""
    pattern = couplings.sign()
    mirrored = pattern.multiply(share.transposed(pattern))
    return share.comm.allreduce(2 * mirrored.count_nonzero() - pattern.count_nonzero()) > 0


def _refuse_boundary_input(unknowns: np.ndarray) -> None:
    if unknowns.any():
        raise InputError(
            f"An input sets the Dirichlet unknowns {numbered(unknowns)}, and they enter M or the "
            "constraint, so the system depends on that input's rate. Subtract a lifting of the "
            "boundary values, and give its load as B, with zeros in those rows."
        )
