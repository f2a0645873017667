"""The constraint Gᵀv = 0 of a user's system: given as G or J, or inside a whole pencil."""

import numpy as np
from scipy import sparse

from stillwake.core.files.names import Variables, canonical, listing, shape_text
from stillwake.core.files.pencils.checks import SAVED_PRECISION, independent_columns, unit_columns
from stillwake.core.files.pencils.index import index_text
from stillwake.core.files.pencils.pencil import Pencil
from stillwake.core.files.pencils.shares import WHOLE, Share
from stillwake.core.runtime.errors import InputError


def split_pencil(
    mass_name: str, pencil: Pencil, is_velocity: np.ndarray, notes: list[str], share: Share = WHOLE
) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
    """Take M, A and G out of E = [M 0; 0 0] and [A G; Gᵀ 0], in any order of the unknowns."""
    E, A = pencil.M, pencil.A
    velocities, pressures = np.flatnonzero(is_velocity), np.flatnonzero(~is_velocity)
    own = is_velocity[share.own]
    G = canonical(A[own][:, pressures])
    rows = share.among(is_velocity)
    Jt = rows.transposed(A[~own][:, velocities])
    if not (share.any(G.nnz) and same_columns_up_to_scale(G, Jt, rows)):
        index = f", and {index_text(pencil)}" if share.comm.size == 1 else ""
        raise InputError(
            f"{mass_name} is not positive definite, so its {pressures.size} zero rows were read as "
            "the pressures of a saddle-point pencil, but the constraint rows of A are not "
            f"multiples of its pressure columns{index}. Stillwake takes index "
            "1, and index 2 in the form A = [A G; G' 0]."
        )
    notes.append(
        f"The saddle-point pencil was split into {velocities.size} velocities and "
        f"{pressures.size} pressures."
    )
    if pressures[0] < velocities[-1]:
        notes.append(
            "The pressures are not last. Results are numbered by the velocities alone, which "
            "keep their relative order."
        )
    return canonical(E[own][:, velocities]), canonical(A[own][:, velocities]), G


def same_columns_up_to_scale(
    first: sparse.sparray, second: sparse.sparray, share: Share = WHOLE
) -> bool:
    if first.shape != second.shape:
        return False
    first, second = unit_columns(first, share), unit_columns(second, share)
    signs = np.where(share.column_sums(first.multiply(second)) < 0, -1.0, 1.0)
    differences = (first - second @ sparse.diags_array(signs)).data
    return bool(share.largest(abs(differences)) <= SAVED_PRECISION)


def given_constraints(
    variables: Variables, is_velocity: np.ndarray, notes: list[str]
) -> list[tuple[str, sparse.csr_array]]:
    """G and Jᵀ, as far as they are given, each with one row per velocity."""
    size = np.count_nonzero(is_velocity)
    constraints: list[tuple[str, sparse.csr_array]] = []
    for role in sorted(variables.chosen.keys() & {"G", "J"}) or "GJ":
        found = variables.find(role)
        if found is None:
            continue
        name, given = found
        if size not in given.shape:
            if role == "J" and constraints and min(given.shape) == 1:
                variables.used.discard(name)  # a cost, not a divergence
                continue
            raise InputError(
                f"{name} is {shape_text(given)}, but the system has {size} velocities. Give G as "
                "velocities x pressures, or J as pressures x velocities."
            )
        transposed = given.shape[0] != size or (role == "J" and given.shape[1] == size)
        if transposed or role == "J":
            notes.append(f"{'The transpose of ' if transposed else ''}{name} was taken as G.")
        constraints.append((name, canonical(given.T if transposed else given)))
    return constraints


def agreed_constraint(
    constraints: list[tuple[str, sparse.csr_array]],
    size: int,
    notes: list[str],
    share: Share = WHOLE,
) -> sparse.csr_array:
    if not constraints:
        notes.append("There is no G or J, so the system has no constraint.")
        return sparse.csr_array((size, 0))
    (name, G), *others = constraints
    for other_name, other in others:
        if not same_columns_up_to_scale(G, other, share):
            raise InputError(
                f"The input is ambiguous: {name} and {other_name} give different constraints. "
                "Remove or rename one."
            )
    return G


def full_rank(
    G: sparse.csr_array, M: sparse.csr_array, notes: list[str], share: Share = WHOLE
) -> sparse.csr_array:
    size, pressures = M.shape[1], G.shape[1]
    kept = independent_columns(G, share.diagonal(M), share)
    if kept.size >= size:
        raise InputError(
            f"G has rank {size}, so no velocity but zero meets the constraint. Check that G is "
            "the pressure gradient, and that the elements are inf-sup stable."
        )
    if kept.size == pressures:
        return G
    dropped = [str(column + 1) for column in np.setdiff1d(np.arange(pressures), kept)]
    notes.append(
        f"G has rank {kept.size} with {pressures} columns, as in an enclosed flow. Dependent "
        f"columns were dropped, which leaves the velocities unchanged: {listing(dropped)} "
        "(counting from 1)."
    )
    return canonical(G[:, kept])
