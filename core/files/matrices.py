"""Recognise and check a user's system M v' = A v + G p + B u, Gᵀ v = 0, y = C v + D u."""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from stillwake.core.blocks import even_share
from stillwake.core.eliminated import Eliminated
from stillwake.core.files.arrays import check_format_version, read_arrays
from stillwake.core.files.formats.petsc_objects import petsc_parts
from stillwake.core.files.formats.values import Array
from stillwake.core.files.leftovers import (
    likely_constraint,
    likely_feedthrough,
    likely_mass,
    likely_weights,
    other_dynamics,
    sample_time,
    unused_notes,
)
from stillwake.core.files.names import (
    Names,
    Variables,
    about,
    canonical,
    checked_names,
    dense,
    is_capital,
    letter,
    listing,
    naming,
    numbered,
    shape_text,
)
from stillwake.core.files.pencils.algebraic import eliminated, without_tiny_block
from stillwake.core.files.pencils.checks import (
    SAVED_PRECISION,
    is_positive_definite,
)
from stillwake.core.files.pencils.constraints import (
    agreed_constraint,
    full_rank,
    given_constraints,
    split_pencil,
)
from stillwake.core.files.pencils.dirichlet import (
    find_dirichlet,
    held_at_zero,
    pinned_pressures,
)
from stillwake.core.files.pencils.pencil import Pencil
from stillwake.core.files.pencils.row_scaling import balancing, scaled_rows, symmetrising
from stillwake.core.files.pencils.shares import Share, padded
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm, together

SYSTEM_ROLES = ["A", "M", "G", "J", "B", "C", "D", "Ts", "Dirichlet"]

_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Matrices:
    """A checked system: M is symmetric positive definite, and G has full column rank.

    G may have no columns. `is_velocity` marks the velocities among the unknowns as they were
    given. `weights` names the unused variables that look like those of a cost. `notes` says what
    was interpreted or changed on the way. The last `held` columns of G are no pressures: each holds
    a Dirichlet unknown or an eliminated one at zero. `balance` is that of a `System`. `given` has
    the matrices as they were read, and `fixed` marks the Dirichlet unknowns in those.
    """

    M: sparse.csr_array
    A: sparse.csr_array
    G: sparse.csr_array
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    is_velocity: np.ndarray
    weights: tuple[str, ...]
    notes: tuple[str, ...]
    held: int
    balance: np.ndarray | None
    eliminated: Eliminated | None
    given: Pencil
    fixed: np.ndarray


def read_matrices(path: Path, names: Names | None = None) -> Matrices:
    """Read a system from one file, or from a folder with one file per matrix."""
    arrays = read_arrays(path)
    if path.suffix == ".npz" and len(arrays) == 1 and sparse.issparse(*arrays.values()):
        raise InputError(
            f"{path} holds one unnamed sparse matrix, as scipy.sparse.save_npz writes it. "
            "Put one such file per matrix (A.npz, M.npz, ...) in a folder and give the folder."
        )
    with about(path):
        return recognise(arrays, names)


# Penalties of up to 1e300 overflow the tests for them, and infinity compares as it should.
@np.errstate(all="ignore")
def recognise(
    arrays: Mapping[str, Any], names: Names | None = None, comm: Comm = MPI.COMM_SELF
) -> Matrices:
    """Make a checked system of named arrays, which are left unchanged. A dict is a struct.

    On several ranks, each gets its own rows: those that it has of A, if that is a PETSc matrix.
    """
    arrays, spread = petsc_parts(arrays, comm)
    with together(comm):
        check_format_version(arrays, "The system")
        variables = Variables(arrays, checked_names(names or {}, SYSTEM_ROLES))
        if variables.chosen.get("J", "") is None:
            raise InputError(
                "J=none is unclear. Pass G=none for no constraint, or G=G to ignore J."
            )
        variables.enter_struct_with("ABC")
        notes = [f"The system was read from {variables.struct}."] if variables.struct else []
        _refuse_discrete(sample_time(variables, time_steps=False))
        system_name, A = _system_matrix(variables)
        inputs = variables.require("B", "input matrix")
        outputs = variables.require("C", "output matrix")
        mass_name, M = _mass(variables, A, notes, spread)
    share = _share_of(A, spread.get(system_name), comm)
    A, M = share.rows_of(A, system_name in spread), share.rows_of(M, mass_name in spread)
    if not share.any(M.nnz):
        raise InputError(f"{mass_name} is zero, so not positive definite. Give the mass matrix.")
    time_steps = not _is_surely_continuous(share.diagonal(M), share.diagonal(A))
    has_mass = share.column_sums(abs(M)) + share.row_sums(abs(M)) > 0
    with together(comm):
        _refuse_discrete(sample_time(variables, time_steps))
    covered = _coverings(A, has_mass, share)
    input_name, B = _port(*inputs, "rows", covered, notes, share, inputs[0] in spread)
    output_name, Ct = _port(*outputs, "columns", covered, notes, share, outputs[0] in spread)
    with together(comm):
        D = _feedthrough(variables, (Ct.shape[1], B.shape[1]), notes, spread)

    given = Pencil(M, A, B, Ct)
    fixed = _dirichlet(variables, given, has_mass, notes, share)
    massless = ~has_mass & ~fixed
    pencil = without_tiny_block(given.without(fixed, share), massless, notes, share)
    pencil, algebraic, feedthrough = eliminated(pencil, massless, share)
    is_velocity = _velocities(has_mass, fixed, algebraic, notes, share)
    held = (fixed | algebraic) & is_velocity
    pencil = pencil.with_mass_at(held, share)
    rows = share.among(is_velocity)
    with together(comm):
        constraints = given_constraints(variables, is_velocity, notes)
    marks = fixed[is_velocity][rows.own], algebraic[is_velocity][rows.own]
    constraints = [
        (name, _on_free_velocities(name, rows.rows_of(G, name in spread), *marks))
        for name, G in constraints
    ]
    # The G of the equations and that of the constraint would differ.
    if comm.size == 1 and not constraints and (factors := symmetrising(pencil.M)) is not None:
        notes.append(
            f"The rows of all matrices were scaled so that {mass_name} is symmetric, by factors "
            "with a median of 1 in each of its blocks. That symmetric matrix is the energy."
        )
        pencil = pencil.times_rows(factors)
    M, A = pencil.M, pencil.A
    if not is_velocity.all():
        M, A, G = split_pencil(mass_name, pencil, is_velocity, notes, share)
        constraints.insert(0, ("the pressure columns of A", G))
    B = _on_the_velocities(input_name, pencil.B, "rows", is_velocity, share)
    Ct = _on_the_velocities(output_name, pencil.Ct, "columns", is_velocity, share)
    C = np.ascontiguousarray(Ct.T)
    with together(comm):
        if not (constraints or variables.chosen.keys() & {"G", "J"}):
            suspect = likely_constraint(variables, M.shape[1], (len(C), B.shape[1]))
            _refuse_default("G", "the constraint", suspect, "the system has none")
        if cause := other_dynamics(variables):
            raise InputError(cause)
    M = _checked_mass(mass_name, M, notes, rows)
    G = full_rank(agreed_constraint(constraints, M.shape[0], notes, rows), M, notes, rows)
    balance = None if G.shape[1] else _balance(M, A, B, C, notes, comm)
    if held.any():
        G = held_at_zero(G, held[is_velocity], rows)

    notes += _origin_notes(variables)
    weights = likely_weights(variables, B.shape[1], (len(C), M.shape[1], len(is_velocity)))
    variables.used.update(weights)
    notes += unused_notes(variables)
    gone = Eliminated(np.flatnonzero(algebraic[is_velocity]), feedthrough)
    return Matrices(
        *(M, A, G, B, C, D + feedthrough, is_velocity, tuple(weights), tuple(notes)),
        held=int(held.sum()),
        balance=balance,
        eliminated=gone if algebraic.any() else None,
        given=given,
        fixed=fixed,
    )


def _share_of(A: sparse.csr_array, own_rows: int | None, comm: Comm) -> Share:
    if len(set(comm.allgather(A.shape))) > 1:
        raise InputError(
            "A has another size on each rank. Give it as one distributed PETSc matrix."
        )
    if own_rows is None:
        return Share(comm, even_share(comm, A.shape[0]))
    return Share.of(comm, own_rows)


def _balance(
    M: sparse.csr_array,
    A: sparse.csr_array,
    B: np.ndarray,
    C: np.ndarray,
    notes: list[str],
    comm: Comm,
) -> np.ndarray | None:
    if comm.size > 1:
        notes.append(
            "The states of distributed matrices are not balanced. If their units differ by many "
            "powers of ten, scale them, or load the matrices from a file."
        )
        return None
    if (balance := balancing(M, A, B, C)) is not None:
        notes.append(
            "The states differ much in their units, so the solvers balance them, and measure the "
            "Riccati residual in that scale. All results are in your units."
        )
    return balance


def _dirichlet(
    variables: Variables, pencil: Pencil, has_mass: np.ndarray, notes: list[str], share: Share
) -> np.ndarray:
    if variables.chosen.get("Dirichlet"):
        raise InputError("The role Dirichlet takes only none, which keeps all unknowns as states.")
    if "Dirichlet" in variables.chosen:
        return np.zeros_like(has_mass)
    has_pressures = np.any(~has_mass & (share.diagonal(pencil.A) == 0))
    has_gradient = any(variables.size(name) > 1 for name in variables.beside("[gj]")) or any(
        map(variables.chosen.get, "GJ")
    )
    return find_dirichlet(pencil, bool(has_pressures or has_gradient), notes, share)


def _velocities(
    has_mass: np.ndarray, fixed: np.ndarray, algebraic: np.ndarray, notes: list[str], share: Share
) -> np.ndarray:
    """Which unknowns the results are numbered by."""
    pinned = pinned_pressures(fixed, has_mass | algebraic, share)
    if pinned.any():
        notes.append(f"Of those, {numbered(pinned)} were taken as pressures, and are left out.")
    has_pressures = np.any(~has_mass & ~fixed & ~algebraic)
    if algebraic.any():
        numbering = (
            "Results leave them out, like the pressures."
            if has_pressures
            else "Results keep your numbering. K is zero there, and modes and fields hold zeros in "
            "place of their values."
        )
        notes.append(
            f"The unknowns {numbered(algebraic)} have no mass, and an invertible block of A, so "
            f"they were eliminated (index 1). {numbering}"
        )
    return has_mass | (fixed & ~pinned) | (algebraic & ~has_pressures)


def _on_free_velocities(
    name: str, G: sparse.csr_array, fixed: np.ndarray, algebraic: np.ndarray
) -> sparse.csr_array:
    if G[algebraic].nnz:
        raise InputError(
            f"{name} constrains unknowns that have no mass, and that follow an input or other "
            "unknowns. Eliminate them from all matrices. If they are boundary values, subtract a "
            "lifting, and give its load as B."
        )
    return scaled_rows(G, 1.0 * ~fixed)


def _refuse_discrete(name: str | None) -> None:
    if name:
        raise InputError(
            f"{name} is not zero, so this is a discrete-time system, and Stillwake needs "
            "M v' = A v + B u. Give the continuous-time matrices (d2c in MATLAB). If these are "
            f"continuous already, pass {naming('Ts', 'none')}."
        )


def _is_surely_continuous(masses: np.ndarray, diagonal: np.ndarray) -> bool:
    """The diagonal's mean is about that of the eigenvalues: above −1 for a sampled system."""
    return bool(np.sum(diagonal[masses > 0] / masses[masses > 0] + 1) < 0)


def _refuse_default(role: str, meaning: str, suspect: str | None, default: str) -> None:
    if suspect:
        raise InputError(
            f"There is no {role}, but {suspect} may be {meaning}. If it is, pass "
            f"{naming(role, suspect)}. If {default}, pass --name {role}=none."
        )


def _origin_notes(variables: Variables) -> list[str]:
    notes = [
        f"{'The negative of ' * (chosen[1] < 0)}{chosen[0]} was taken as {role}."
        for role, chosen in variables.chosen.items()
        if chosen
    ]
    patterns = [
        n
        for n in sorted(variables.used & variables.arrays.keys())
        if _is_pattern(variables.arrays[n])
    ]
    notes += [
        f"{name} is a pattern without values: its entries were taken as 1." for name in patterns
    ]
    outside = sorted(n for n in variables.used - {"stillwake_format"} if "." not in n)
    if variables.struct and outside:
        notes.append(f"Taken from outside {variables.struct}: {listing(outside)}.")
    return notes


def _is_pattern(stored: Any) -> bool:
    return sparse.issparse(stored) and stored.dtype == bool


def _system_matrix(variables: Variables) -> tuple[str, sparse.csr_array]:
    name, A = variables.require("A", "system matrix")
    if A.shape[0] != A.shape[1]:
        raise InputError(f"{name} is {shape_text(A)}. Give the square system matrix as A.")
    if _is_pattern(variables.arrays[name]):
        raise InputError(f"{name} is a pattern without values. Export it with its real values.")
    return name, canonical(A)


def _mass(
    variables: Variables, A: sparse.csr_array, notes: list[str], spread: Collection[str]
) -> tuple[str, sparse.csr_array]:
    size = A.shape[0]
    found = variables.find("ME", may_be_scalar=size == 1)
    chosen = "M" in variables.chosen
    if found is None:
        if not chosen:
            suspect = likely_mass(variables, size, spread)
            _refuse_default("M", "the mass matrix", suspect, "M is the identity")
        notes.append("There is no M or E, so the mass matrix is the identity.")
        return "The identity", sparse.eye_array(size, format="csr")
    name, M = found[0], canonical(found[1])
    if size > 1 and sorted(M.shape) == [1, size]:
        notes.append(f"The vector {name} was taken as the diagonal of the mass matrix.")
        M = canonical(sparse.diags_array(M.toarray().ravel()))
    if M.shape != A.shape:
        raise InputError(
            f"{name} is {shape_text(M)}, but A is {shape_text(A)}. Give both for the velocities "
            "alone, or both for the whole pencil."
        )
    if letter(name) == "E" and not chosen:
        for flag in variables.beside("havee"):
            if not variables.take(flag).sum():
                raise InputError(
                    f"{flag} is 0, which says that {name} is to be ignored. Choose with "
                    f"{naming('M', name)}, or with --name M=none for the identity."
                )
        notes.append(f"{name} was taken as the mass matrix M.")
    return name, M


def _checked_mass(
    name: str, M: sparse.csr_array, notes: list[str], share: Share
) -> sparse.csr_array:
    indefinite = (
        f"The mass matrix {name} is not positive definite: {{}}. Check its sign, and remove "
        "Dirichlet unknowns from all matrices."
    )
    diagonal = share.diagonal(M)
    if not np.all(diagonal > 0):
        place = np.argmin(diagonal)
        cause = f"its diagonal is {diagonal[place]:g} at velocity {place + 1} (counting from 1)"
        raise InputError(indefinite.format(cause))
    Mt = share.transposed(M)
    asymmetry = share.largest(abs(share.scaled(M - Mt, diagonal**-0.5).data))
    if asymmetry > SAVED_PRECISION:
        raise InputError(
            f"The mass matrix {name} is not symmetric (by {asymmetry:.1e} of its diagonal), and "
            "must be symmetric positive definite. Save both triangles. If rows were scaled or "
            "overwritten, save the matrices from before that."
        )
    if asymmetry > 0:
        M = canonical((M + Mt) / 2)
    if asymmetry > _ROUNDING:
        notes.append(f"{name} was symmetric only to {asymmetry:.0e}; its symmetric part is used.")
    if not is_positive_definite(M, share):
        raise InputError(indefinite.format("it has a zero or negative eigenvalue"))
    return M


def _coverings(A: sparse.csr_array, has_mass: np.ndarray, share: Share) -> dict[int, np.ndarray]:
    """By their number, the unknowns that B or C may cover: all, or the velocities alone.

    Those may include Dirichlet unknowns that have no mass, and only a diagonal in A.
    """
    is_alone = (share.row_sums(share.off_diagonal(A)) == 0) & (share.diagonal(A) != 0)
    choices = has_mass | is_alone, has_mass, np.ones_like(has_mass)
    return {int(marks.sum()): marks for marks in choices}


def _port(
    name: str,
    given: Array,
    side: str,
    covered: dict[int, np.ndarray],
    notes: list[str],
    share: Share,
    is_part: bool,
) -> tuple[str, np.ndarray]:
    """B, whose `side` "rows" run over the unknowns, or Cᵀ of a C whose "columns" do."""
    sizes = sorted(covered)
    if share.comm.size > 1 and not is_part:
        given, is_part = _from_all_ranks(name, given, sizes, share.comm)
    port = given if side == "rows" else given.T
    if port.shape[0] not in sizes:
        port = port.T
        if port.shape[0] not in sizes:
            raise InputError(
                f"{name} is {shape_text(given)}, but needs {' or '.join(map(str, sizes))} {side} "
                "to match A. Save all matrices from the same mesh, with the same unknowns removed."
            )
        if port.shape[1] > 1:
            notes.append(f"{name} was {shape_text(given)} and has been transposed.")
    marks = covered[port.shape[0]]
    own = share.among(marks)
    port = own.rows_of(port, is_part) if is_part or sparse.issparse(port) else port[own.own]
    with together(share.comm):
        port = dense(name, port)
    rows = np.zeros((len(marks[share.own]), port.shape[1]))
    rows[marks[share.own]] = port
    return name, rows


def _from_all_ranks(name: str, given: Array, sizes: list[int], comm: Comm) -> tuple[Array, bool]:
    """B or C with its whole shape, and whether it is a part: the ranks gave their own rows."""
    shapes = np.array(comm.allgather(given.shape))
    if np.all(shapes == given.shape) and set(given.shape) & set(sizes):
        entries = canonical(given)
        if len(set(comm.allgather(zlib.crc32(entries.data, zlib.crc32(entries.indices))))) > 1:
            raise InputError(
                f"{name} has the whole size, and differs between the ranks. Give each rank's own "
                "rows without its ghosts, or the same whole matrix on all."
            )
        return given, False
    for axis in (0, 1):
        if shapes[:, axis].sum() in sizes and np.all(shapes[:, 1 - axis] == given.shape[1 - axis]):
            rows = padded(sparse.csr_array(given.T if axis else given), comm)
            return rows.T if axis else rows, True
    raise InputError(
        f"The ranks' parts of {name} are {listing([f'{m} x {n}' for m, n in shapes])}, but must "
        f"add up to {' or '.join(map(str, sizes))} unknowns. Leave out the ghosts."
    )


def _on_the_velocities(
    name: str, port: np.ndarray, side: str, is_velocity: np.ndarray, share: Share
) -> np.ndarray:
    own = is_velocity[share.own]
    role = "input" if side == "rows" else "output"
    # Each input and output has its own units.
    if share.any(abs(port[~own]) > _ROUNDING * share.largest(abs(port))):
        raise InputError(
            f"{name} is not zero in its pressure {side}, and an {role} on the pressure is "
            f"not supported. Eliminate the pressure from that {role}, or remove it."
        )
    if not share.any(port[own]):
        raise InputError(f"{name} is all zero, so the system has no {role}. Check its assembly.")
    return port[own]


def _feedthrough(
    variables: Variables, shape: tuple[int, int], notes: list[str], spread: Collection[str]
) -> np.ndarray:
    found = variables.find("D", may_be_scalar=shape == (1, 1))
    if found is None:
        if "D" not in variables.chosen:
            _refuse_default(
                "D", "the feedthrough", likely_feedthrough(variables, shape), "D is zero"
            )
        return np.zeros(shape)
    name, D = found[0], dense(*found)
    if name in spread:
        raise InputError(f"{name} is distributed. Give the feedthrough as an array, on all ranks.")
    if not is_capital(name) and "D" not in variables.chosen:
        notes.append(f"{name} was taken as the feedthrough D.")
    if D.shape == shape:
        return np.ascontiguousarray(D)
    if D.size == 1 and not D.any():  # as in MATLAB's ss(A, B, C, 0)
        return np.zeros(shape)
    if D.T.shape != shape:
        raise InputError(
            f"{name} is {shape_text(D)}, but C and B make it {shape[0]} x {shape[1]} "
            "(outputs x inputs). Correct it, or pass --name D=none if the system has no "
            "feedthrough."
        )
    if min(shape) > 1:
        notes.append(f"{name} was {shape_text(D)} and has been transposed.")
    return np.ascontiguousarray(D.T)
