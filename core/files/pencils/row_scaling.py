"""Factors for the equations of a user's system. They change neither its response nor its gains.

M is the energy, so it is made symmetric on loading. It is also the inner product of every Krylov
method, which should weigh the states alike: `System.balanced` applies those factors.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from stillwake.core.dense_form import FEW_STATES, DenseForm
from stillwake.core.files.names import canonical
from stillwake.core.files.pencils.checks import SAVED_PRECISION

# Convection makes couplings this unequal, and that is no matter of units.
_UNEQUAL = 1e2
# Balancing is applied only if it shrinks A, or B and C, by this much.
_WORTHWHILE = 1e3
# A coupling without a mirror image, and the ports, decide only what nothing else does.
_ONE_WAY, _PORTS = 1e-4, 1e-8
# A lighter link would be lost in rounding, and leave the fit singular.
_FAINTEST = 1e-12


class _Links(NamedTuple):
    """Wishes x[first] − x[second] = difference, each with a weight."""

    first: np.ndarray
    second: np.ndarray
    difference: np.ndarray
    weight: np.ndarray


def symmetrising(M: sparse.csr_array) -> np.ndarray | None:
    """Factors for the rows that make M symmetric, if it is not so and there are such.

    M leaves one factor open in each of its blocks. With a median of 1, the order of the unknowns
    does not count, and a few rows that were scaled do not change the energy of the others.
    """
    masses = M.diagonal()
    if np.any(masses < 0) or _is_symmetric(M):
        return None
    i, j, forward, backward = _mirrored(M)
    if not (masses[i].all() and masses[j].all()):
        return None
    weight = np.abs(forward / masses[i] * backward / masses[j])
    both = (weight > 0) & np.isfinite(weight)
    difference = np.log(np.abs(backward[both] / forward[both]))
    links = _Links(i[both], j[both], difference, weight[both].clip(_FAINTEST, 1.0))
    logarithms = _fitted(len(masses), links)
    count, block = connected_components(M, directed=False)
    factors = np.exp(logarithms - ndimage.median(logarithms, block, np.arange(count))[block])
    return factors if _is_symmetric(scaled_rows(M, factors)) else None


def balancing(
    M: sparse.csr_array, A: sparse.csr_array, B: np.ndarray, C: np.ndarray
) -> np.ndarray | None:
    """Factors for the rows, if the states' units differ much. They keep M symmetric."""
    first = mirror_balancing(M, A, B, C)
    factors = np.ones(len(B)) if first is None else first
    second = _chain_balancing(
        scaled_rows(M, factors), scaled_rows(A, factors), factors[:, None] * B, C
    )
    return first if second is None else factors * second


@np.errstate(over="ignore")
def _chain_balancing(
    M: sparse.csr_array, A: sparse.csr_array, B: np.ndarray, C: np.ndarray
) -> np.ndarray | None:
    """For integrators whose couplings have no mirror image, as in a filter's companion form.

    They are balanced as a small dense system, in which one more state stands for all the others.
    """
    i, j, _, backward = _mirrored(A)
    is_chained = np.isin(np.arange(len(B)), [i[backward == 0], j[backward == 0]])
    is_chained[_mirrored(M)[0]] = False
    # A row of lags has rates of its own, by which `mirror_balancing` has judged it.
    parts = connected_components(A[is_chained][:, is_chained], directed=False)[1]
    is_chained[is_chained] = np.isin(parts, parts[A.diagonal()[is_chained] == 0])
    if not 0 < is_chained.sum() <= FEW_STATES:
        return None
    roots = np.sqrt(M.diagonal())
    A = abs(sparse.diags_array(1 / roots) @ A @ sparse.diags_array(1 / roots))
    place = np.where(is_chained, np.cumsum(is_chained), 0)
    lump = sparse.csr_array((np.ones(len(B)), (place, np.arange(len(B)))))
    B, Ct = (np.sqrt(lump @ (ports / roots[:, None]) ** 2) for ports in (B, C.T))
    small = (lump @ A @ lump.T).toarray()
    small[0, 0] = np.median(A.diagonal()[~is_chained]) if not is_chained.all() else 0.0
    if not all(np.isfinite(part @ part.T).all() for part in (B, Ct)):
        return None
    form = DenseForm(small, B, Ct.T, small[:0], np.ones(len(small))).balanced_with_ports()
    scales = (form.scales / form.scales[place.min()])[place].clip(2.0**-200, 2.0**200)
    return scales**-2 if scales.max() > _WORTHWHILE * scales.min() else None


def mirror_balancing(
    M: sparse.csr_array, A: sparse.csr_array, B: np.ndarray, C: np.ndarray
) -> np.ndarray | None:
    """The factors of `balancing` that the couplings with a mirror image ask for.

    In the norm of M, each coupling becomes about as large as its mirror image. Osborne's iteration
    would do the same, but takes as many sweeps as heat takes to cross the mesh.
    """
    count, group = connected_components(M, directed=False)
    if count == 1:
        return None
    roots = np.sqrt(M.diagonal())
    A = canonical(sparse.diags_array(1 / roots) @ abs(A) @ sparse.diags_array(1 / roots))
    b, c = (np.linalg.norm(ports, axis=1) / roots for ports in (B, C.T))
    i, j, difference, weight = _coupling_links(A)
    if not np.isfinite([difference, weight]).all():
        return None
    unequal = np.where(np.abs(difference) < np.log(_UNEQUAL), 0.0, difference)
    if not unequal.any() and connected_components(A, directed=False)[0] == 1:
        return None
    seen = np.flatnonzero((b > 0) & (c > 0))

    def scale_for(differences: np.ndarray) -> np.ndarray:
        links = _Links(
            np.append(group[i], group[seen]),
            np.append(group[j], np.full(len(seen), count)),
            np.append(differences, np.log(c[seen] / b[seen]) / 2),
            np.append(weight, np.full(len(seen), _PORTS)),
        )
        exponents = _fitted(count + 1, links)[group] / np.log(2)
        # Powers of two leave no rounding errors.
        return 2.0 ** np.round(exponents - np.median(exponents)).clip(-200, 200)

    def log_size(scale: np.ndarray) -> float:
        balanced = sparse.diags_array(scale) @ A @ sparse.diags_array(1 / scale)
        sizes = np.array([balanced.max(), np.linalg.norm(scale * b), np.linalg.norm(c / scale)])
        return float(np.log(sizes[sizes > 0]).sum())

    # Small differences are convection where units come in blocks, but not where they all differ.
    best = min(scale_for(unequal), scale_for(difference), key=log_size)
    return best**2 if log_size(np.ones_like(best)) - log_size(best) > np.log(_WORTHWHILE) else None


def scaled_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    return canonical(sparse.diags_array(factors) @ matrix)


def _coupling_links(A: sparse.csr_array) -> _Links:
    """For the logarithm of the scale of each state. A has no negative entry."""
    i, j, forward, backward = _mirrored(A)
    # No change of units alters these.
    strength = np.sqrt(forward) * np.sqrt(backward)
    rates = A.diagonal() + np.bincount(i, strength, A.shape[0])
    rates = np.where(rates > 0, rates, np.median(rates[rates > 0]) if any(rates > 0) else 1.0)
    typical = np.sqrt(rates[i]) * np.sqrt(rates[j])
    # Without a mirror image, only a coupling that exceeds the rates of both states is amiss.
    allowed = np.minimum(forward, np.maximum(rates[i], rates[j]))
    difference = np.log(np.where(strength > 0, strength, allowed) / forward)
    return _Links(i, j, difference, np.maximum(strength / typical, _ONE_WAY))


def _mirrored(matrix: sparse.csr_array) -> tuple[np.ndarray, ...]:
    """The row, column and value of each entry off the diagonal, and the value of its mirror."""
    entries = sparse.coo_array(matrix - sparse.diags_array(matrix.diagonal()))
    entries.eliminate_zeros()
    i, j = entries.coords
    return i, j, entries.data, matrix[j, i] if len(i) else entries.data


def _fitted(size: int, links: _Links) -> np.ndarray:
    """The weighted least-squares solution, with a zero in each connected part."""
    first, second, difference, weight = links
    rows = np.tile(np.arange(len(first)), 2)
    signs = np.repeat([1.0, -1.0], len(first))
    incidence = sparse.csr_array((signs, (rows, np.append(first, second))), (len(first), size))
    laplacian = canonical(incidence.T @ sparse.diags_array(weight) @ incidence)
    anchors = np.zeros(size)
    anchors[np.unique(connected_components(laplacian)[1], return_index=True)[1]] = 1.0
    matrix = sparse.csc_array(laplacian + sparse.diags_array(anchors))
    return np.atleast_1d(spsolve(matrix, incidence.T @ (weight * difference)))


def _is_symmetric(M: sparse.csr_array) -> bool:
    masses = M.diagonal()
    unit = sparse.diags_array(np.where(masses > 0, masses, 1.0) ** -0.5)
    return bool(abs(unit @ (M - M.T) @ unit).max() <= SAVED_PRECISION)
