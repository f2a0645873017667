"""The cost ∫ zᵀQ z + 2 zᵀN u + uᵀR u with z = C v, and its change to one with unit weights.

With WᵀR W = I and u = W w − R⁻¹Nᵀz, the cost is ∫ zᵀ(Q − N R⁻¹Nᵀ) z + wᵀw. The solvers need to
know only that form, and the Riccati equation and its residual stay the same.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stillwake.core.blocks import triangular_factor
from stillwake.core.files.names import real_array, shape_text
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.sparse import multiply
from stillwake.core.system import System

type Weight = ArrayLike | sparse.sparray

# On a matrix with unit diagonal: the rounding of single precision, and of double precision.
_SAVED_PRECISION, _ROUNDING = 1e-6, 1e-13
# Q is factored as a dense matrix, and each of its directions widens the Krylov blocks.
_MOST_WEIGHED = 3000
_R, _Q, _N = "The input weight R", "The output weight Q", "The cross weight N"


@dataclass(frozen=True, eq=False)
class UnitCost:
    """A `system` with the cost ∫ |C v|² + |w|², for the input u = `input_scale` w − `direct` v.

    Each rank holds its columns of `direct`, which is None without a cross term.
    """

    system: System
    input_scale: Array
    direct: Array | None


def unit_cost(
    system: System, input_weight: Weight, output_weight: Weight, cross_weight: Weight | None = None
) -> UnitCost:
    """Check the weights, and move them into the system."""
    comm, ids, velocities = system.comm, system.velocity.ids, system.velocity.size

    def read() -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        R = _square(_R, input_weight, {system.inputs: "inputs"})
        Q = _square(_Q, output_weight, {velocities: "velocities", system.outputs: "outputs"})
        return R, Q, _cross(cross_weight, (Q.shape[0], velocities), system.inputs)

    R, Q, N = on_root(comm, read)
    if len(N) != Q.shape[0]:
        N = _on_the_outputs(system, N)
    if system.eliminated is not None:
        R, N = system.eliminated.weights(Q, R, N)
    W = on_root(comm, lambda: _inverse_root(R))
    root = on_root(comm, lambda: _remaining_root(Q, N @ W))
    if Q.shape[0] == system.outputs:
        C, coupled = root @ system.C, N.T @ system.C
    else:
        C, coupled = root[:, ids].toarray(), N[ids].T
    # Projected like the rest of the gain, which then ignores what violates the constraint.
    direct = multiply(system.M, system.mass.solve(coupled.T @ W @ W.T)).T if N.any() else None
    shifted = system if direct is None else system.with_loop(system.B, direct.T)
    D = np.zeros((len(C), system.inputs))
    return UnitCost(replace(shifted, B=system.B @ W, C=C, D=D, eliminated=None), W, direct)


def _square(title: str, weight: Any, sizes: dict[int, str]) -> sparse.csr_array:
    """The symmetric matrix of a number, a diagonal or a matrix. A number takes the last size."""
    given = real_array(title, weight)
    if min(given.shape) == 1:
        diagonal = sparse.coo_array(given).toarray().ravel()
        size = list(sizes)[-1]
        matrix = sparse.diags_array(diagonal * np.ones(size) if diagonal.size == 1 else diagonal)
    else:
        matrix = given
    if matrix.shape not in [(size, size) for size in sizes]:
        counts = " or the ".join(f"{size} {kind}" for size, kind in reversed(sizes.items()))
        raise InputError(
            f"{title} is {shape_text(given)}. Give one number, or a diagonal or a square matrix "
            f"for the {counts}."
        )
    matrix = sparse.csr_array(matrix)
    entries, lengths = sparse.coo_array(matrix - matrix.T), np.sqrt(np.abs(matrix.diagonal()))
    uneven = np.abs(entries.data) > _SAVED_PRECISION * lengths[entries.row] * lengths[entries.col]
    if uneven.any():
        i, j = entries.row[uneven][0], entries.col[uneven][0]
        raise InputError(
            f"{title} is not symmetric: entry ({i + 1}, {j + 1}) is {matrix[i, j]:.8g}, and entry "
            f"({j + 1}, {i + 1}) is {matrix[j, i]:.8g}. Give both triangles, and not a factor."
        )
    return sparse.csr_array((matrix + matrix.T) / 2)


def _cross(weight: Any, rows: tuple[int, int], inputs: int) -> Array:
    given = real_array(_N, 0.0 if weight is None else weight)
    if given.shape == (1, 1) and not given.sum():
        return np.zeros((rows[0], inputs))
    for N in (given, given.T):
        if N.shape[0] in rows and N.shape[1] == inputs:
            return sparse.coo_array(N).toarray()
    raise InputError(
        f"{_N} is {shape_text(given)}. Give it as {rows[0]} x {inputs}: a row for each row of Q, "
        "and a column for each input."
    )


def _on_the_outputs(system: System, given: Array) -> Array:
    """N, from CᵀN with a row for each velocity."""
    both = triangular_factor(system.comm, np.hstack([system.C.T, given[system.velocity.ids]]))

    def fit() -> Array:
        Ct, target = np.hsplit(both, [system.outputs])
        lengths = np.linalg.norm(Ct, axis=0)
        lengths[lengths == 0] = 1.0
        N = np.linalg.lstsq(Ct / lengths, target)[0] / lengths[:, None]
        misses, sizes = np.linalg.norm([Ct @ N - target, target], axis=1)
        if np.any(misses > _SAVED_PRECISION * sizes):
            raise InputError(
                f"{_N} couples the inputs to velocities that the outputs do not measure, so the "
                f"cost can be negative. Give it as {system.outputs} x {system.inputs} (outputs x "
                "inputs), or give Q on the velocities too."
            )
        return N

    return on_root(system.comm, fit)


def _inverse_root(R: sparse.csr_array) -> Array:
    """W with WᵀR W = I."""
    if np.all(R.diagonal() > 0):
        scale = R.diagonal()[:, None] ** -0.5
        if R.count_nonzero() == len(scale):
            return np.diagflat(scale)
        values, vectors = np.linalg.eigh(scale * R.toarray() * scale.T)
        if values[0] > _ROUNDING * values[-1]:
            return scale * vectors / np.sqrt(values)
    raise InputError(
        f"{_R} must be positive definite, but its least eigenvalue is "
        f"{np.linalg.eigvalsh(R.toarray())[0]:.3g}. Give every input, and every combination of "
        "them, a positive weight."
    )


def _remaining_root(Q: sparse.csr_array, NW: Array) -> sparse.csr_array:
    """L of full row rank with LᵀL = Q − N R⁻¹Nᵀ."""
    diagonal = Q.diagonal()
    weighed = np.flatnonzero(diagonal > 0)
    indefinite = InputError(
        f"{_Q} must be positive semidefinite, but has a negative eigenvalue, so the cost has no "
        "minimum. Check its signs, and that no entry Q_ij exceeds √(Q_ii Q_jj)."
    )
    too_large = InputError(
        f"{_N} is too large for Q and R: Q − N R⁻¹Nᵀ has a negative eigenvalue, so the cost can "
        "be negative. Lower N, or raise Q or R. The cost has the term 2 zᵀN u."
    )
    if Q[diagonal <= 0].count_nonzero():
        raise indefinite
    if not weighed.size:
        raise InputError(f"{_Q} is zero, so nothing asks for feedback. Give a positive weight.")
    if NW[diagonal <= 0].any():
        raise too_large
    if weighed.size > _MOST_WEIGHED:
        raise InputError(
            f"{_Q} weighs {weighed.size} unknowns, and the most is {_MOST_WEIGHED}: the solver "
            "needs a cost of low rank. Write Q as CᵀC, and give that C as the outputs."
        )
    lengths = np.sqrt(diagonal[weighed])
    spread = sparse.csr_array(
        (lengths, (np.arange(weighed.size), weighed)), shape=(weighed.size, len(diagonal))
    )
    if Q.count_nonzero() == weighed.size and not NW.any():
        return spread
    scaled = Q[weighed][:, weighed].toarray() / np.outer(lengths, lengths)
    coupling = NW[weighed] / lengths[:, None]
    values, vectors = np.linalg.eigh(scaled - coupling @ coupling.T)
    size = max(values[-1], 1.0)
    if values[0] < -_SAVED_PRECISION * size:
        alone = np.linalg.eigvalsh(scaled)[0] < -_SAVED_PRECISION * size
        raise indefinite if alone else too_large
    kept = values > _ROUNDING * size
    return sparse.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T @ spread)
