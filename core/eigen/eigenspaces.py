"""Multiple eigenvalues: all their modes, in a basis that does not depend on how they were found."""

import numpy as np

from stillwake.core.blocks import inner, triangular_factor
from stillwake.core.eigen.basics import LARGEST_RESIDUAL, SAME, Pairs, copies
from stillwake.core.orthogonalisation import InnerProduct
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System, mass_roots

# Inverse iteration this near to the value gains a factor of ten a step on modes within 1e-3 of it.
_OFFSET = 1e-4
_ITERATIONS = 8
# The block is wider than a double mode's space at first, and grows fourfold.
_FIRST_WIDTH = 4
_MOST_WIDTH = 64
# The modes of a defective eigenvalue differ by less than this.
_INDEPENDENT = 1e-5


def groups_of(values: ComplexArray) -> np.ndarray:
    """A row for each distinct value, which marks its copies."""
    same = copies(values, values)
    return same[:, ~np.tril(same, -1).any(axis=1)].T


def completed(system: System, solver: ShiftedSolver, pairs: Pairs, width: int) -> Pairs:
    """With all copies of each unstable eigenvalue of which a block of this width found its fill."""
    values = np.array([value for value, _ in pairs], complex)
    zero = SAME * np.median(np.abs(values)) if pairs else 0.0
    whole = []
    for group in groups_of(values):
        value, found = complex(values[group][0]), [pairs[n] for n in np.flatnonzero(group)]
        if group.sum() >= width and value.real > SAME * abs(value) and abs(value) > zero:
            more = _eigenspace(system, solver, value)
            found = more if len(more) > len(found) else found
        whole += found
    return whole


def _eigenspace(system: System, real_solver: ShiftedSolver, value: complex) -> Pairs:
    """By inverse iteration just beside the value, on a block that is wider than its eigenspace."""
    comm = system.comm
    roots = mass_roots(system)
    is_real = abs(value.imag) <= SAME * abs(value)
    width = _FIRST_WIDTH
    offset = _OFFSET * abs(value)
    if not is_real:
        real_solver.close()
    with real_solver if is_real else system.solver(complex_shifts=True) as solver:
        shift = solver.factor_near(value.real + offset if is_real else value + offset, 100 * offset)
        while width <= _MOST_WIDTH:
            X: np.ndarray = system.velocity.random(min(width, system.order)) / roots
            for _ in range(_ITERATIONS):
                Q, MQ = InnerProduct(comm, system).orthonormal(X)
                X = solver.solve(MQ)
            T = inner(comm, MQ.conj(), X)
            theta, Y = on_root(comm, lambda: np.linalg.eig(T))  # noqa: B023
            misses = np.linalg.norm(triangular_factor(comm, roots * (X - Q @ T) @ Y), axis=0)
            values = shift - 1 / theta
            kept = copies(values, np.array([value]))[:, 0]
            kept &= misses <= LARGEST_RESIDUAL / _OFFSET * np.abs(theta)
            if kept.sum() < width:
                return [(complex(values[n]), X @ Y[:, n]) for n in np.flatnonzero(kept)]
            width *= 4
    raise ComputationError(
        f"The unstable eigenvalue {value:.4g} is there {_MOST_WIDTH} times or more, so no few "
        "inputs can hold it. Check that A holds the coupling and the damping."
    )


def settled(
    system: System, values: ComplexArray, modes: ComplexArray, probes: Array
) -> tuple[ComplexArray, ComplexArray]:
    """The modes of each multiple eigenvalue made orthonormal under M, and real if that is real.

    The first takes all that the first of the `probes` reads, the second the rest of the second's.
    """
    comm, values, modes = system.comm, values.copy(), modes.copy()
    for group in groups_of(values):
        if (count := group.sum()) == 1:
            continue
        X: np.ndarray = modes[:, group]
        # Rounding can split a real double eigenvalue into a conjugate pair.
        is_real = bool(np.all(np.abs(values[group].imag) <= SAME * np.abs(values[group])))
        if is_real:
            X = np.hstack([X.real, X.imag])
        squares, turns = comm.bcast(np.linalg.eigh(inner(comm, X.conj(), multiply(system.M, X))))
        if squares[-count] > _INDEPENDENT**2 * squares[-1]:
            X = X @ (turns[:, -count:] / np.sqrt(squares[-count:]))
            read = inner(comm, np.hstack([probes, system.velocity.random(count)]), X)
            modes[:, group] = X @ comm.bcast(np.linalg.qr(read[:count].conj().T)[0])
            values[group] = values[group].real if is_real else values[group]
    return values, modes
