"""The largest singular value of a map P between two energies, with its vectors.

A field x acts through its load W_in x. The optimum is the leading eigenvector of
T = Pᴴ W_out P W_in, found by Rayleigh-Ritz in a space that grows by the residual. From one vector
that is the Lanczos method, with thick restarts (Wu and Simon, 2000). Neither W is ever inverted.
"""

from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stillwake.core.blocks import inner
from stillwake.core.eigen.basics import DENSE_SIZE
from stillwake.core.response import Solve, Task
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.reduction.amplification.energy import Energy

# The space is cut back from the first width to the second. That bounds the memory, and keeps the
# pairs in which a wave packet's singular values come.
_WIDEST = 24
_KEPT = 10
# A flat spectrum takes a few hundred sweeps, and one with a gap under ten.
_MOST_SWEEPS = 2000
# Rounding leaves a residual near this, after a few hundred solves.
_LEAST_TOLERANCE = 1e-7
# An exact residual is orthogonal to the space. With less than this outside, it is the maps' error.
_LEAST_NEW_SHARE = 0.1
# Past the tolerance, so many sweeps may go to ruling out a larger gain. The maps' errors end that.
_SWEEPS_FOR_DOUBT = 12
# From a random start, the residual aims this much lower. A small system's sweeps cost little.
_CAUTION, _CAUTION_IF_SMALL = 10.0, 1e3


class Optimum(NamedTuple):
    """`source` has unit energy, and `response` the energy `ratio`. Both are this rank's rows."""

    value: float
    ratio: float
    residual: float
    source: NDArray
    response: NDArray


class Subspace:
    """Fields X with XᴴW_in X = I, and their responses at each of the values that are still open.

    `symbol` names a value in messages. `floor` gives the ratio of energies below which rounding
    errors hide a part of a response.
    """

    def __init__(
        self,
        values: Iterable[float],
        forcing: Energy,
        response: Energy,
        symbol: str,
        floor: Callable[[NDArray], float],
    ) -> None:
        self._symbol = symbol
        self._floor = floor
        self._forcing = forcing
        self._response = response
        self._comm = forcing.system.comm
        self._is_small = forcing.system.velocity.size <= DENSE_SIZE
        self._noise = response.apply(response.white_noise(1, 0))
        self._X = self._loads = np.zeros((len(forcing.diagonal), 0))
        self._images = dict.fromkeys(values, self._X)

    @property
    def open_values(self) -> Sequence[float]:
        return list(self._images)

    def optimum(self, value: float, tolerance: float) -> Task[Optimum]:
        """Iterate until ‖T x − θ x‖ ≤ `tolerance` θ. The value is then closed.

        It asks for Pᴴ at this value, and for P with a column for each of the `open_values`.

        A gain that is larger by the share δ adds about δ/√m to the residual, if the start is spread
        over m equal ones, and less if the start is unlucky. So a first value aims at the tolerance
        over m.
        """
        if is_first := not self._X.shape[1]:
            yield from self._start()
        weighed = self._response.apply(self._images[value])
        found = None
        passed = 0
        for _ in range(_MOST_SWEEPS):
            ratios, vectors = self._ritz_pairs(value, weighed)
            ratio = max(float(ratios[0]), 0.0)
            source = self._X @ vectors[:, :1]
            response = self._images[value] @ vectors[:, :1]
            miss = (yield Solve(weighed @ vectors[:, :1], adjoint=True)) - ratio * source
            miss /= max(ratio, self._floor(response), np.finfo(float).tiny)
            residual = float(np.sqrt(self._forcing.of(miss)[0]))
            if residual <= tolerance:
                found = Optimum(value, ratio, residual, source[:, 0], response[:, 0])
                passed += 1
                caution = self._caution(found) if is_first or self._is_small else 1.0
                if residual * caution <= tolerance or passed > _SWEEPS_FOR_DOUBT:
                    break
            elif found and ratio > (1 + tolerance) * found.ratio:
                found = None
            if self._X.shape[1] >= _WIDEST:
                self._keep(vectors[:, :_KEPT])
                weighed = weighed @ vectors[:, :_KEPT]
            if not (yield from self._add(miss / residual)):
                break
            weighed = np.hstack([weighed, self._response.apply(self._images[value][:, -1:])])
        if found is None:
            raise missed_tolerance(self._symbol, value, residual, tolerance)
        del self._images[value]
        return found

    def share_missed(self, value: float, noise: Array, responses: Array) -> float:
        """The mean energy that white noise outside the space brings, over the space's best."""
        images = self._images[value]
        outside = responses - images @ inner(self._comm, self._loads.conj(), noise)
        best = self._ritz_pairs(value, self._response.apply(images))[0][0]
        return float(self._response.of(outside).mean() / best) if best > 0 else np.inf

    def _caution(self, found: Optimum) -> float:
        """At least m, which is about the energy of the start's noise along the optimal response."""
        along = inner(self._comm, self._noise, found.response[:, None])
        equals = abs(along.item()) ** 2 / found.ratio if found.ratio else 0.0
        return max(equals, _CAUTION_IF_SMALL if self._is_small else _CAUTION)

    def _start(self) -> Task[None]:
        """From the adjoint's answer to noise, which favours no symmetry and is already smooth."""
        start = yield Solve(self._noise, adjoint=True)
        if not self._forcing.of(start)[0]:
            start = self._forcing.white_noise(1, 0)
        yield from self._add(start / np.sqrt(self._forcing.of(start)))

    def _add(self, x: NDArray) -> Task[bool]:
        """Add what a field of unit energy has outside the space, unless that is too little."""
        for _ in range(2):
            x = x - self._X @ inner(self._comm, self._loads.conj(), x)
        length = np.sqrt(self._forcing.of(x)[0])
        if not length > _LEAST_NEW_SHARE:
            return False
        x = x / length
        load = self._forcing.apply(x)
        self._X = np.hstack([self._X, x])
        self._loads = np.hstack([self._loads, load])
        images = yield Solve(load)
        for value, image in zip(self.open_values, images.T, strict=True):
            self._images[value] = np.vstack([self._images[value].T, image]).T
        return True

    def _keep(self, vectors: NDArray) -> None:
        self._X = self._X @ vectors
        self._loads = self._loads @ vectors
        for value, images in self._images.items():
            self._images[value] = images @ vectors

    def _ritz_pairs(self, value: float, weighed: NDArray) -> tuple[Array, NDArray]:
        """Largest first, with a phase that does not depend on the number of ranks."""
        gram = inner(self._comm, self._images[value].conj(), weighed)
        ratios, vectors = on_root(self._comm, lambda: tuple(np.linalg.eigh(gram)))
        first = np.where(vectors[0], vectors[0], 1)
        return ratios[::-1], (vectors * np.abs(first) / first)[:, ::-1]


def missed_tolerance(symbol: str, value: float, residual: float, tolerance: float) -> Exception:
    return ComputationError(
        f"Stillwake could not tell the gain at {symbol} = {value:g}: its residual {residual:.1e} "
        f"gets no nearer to the tolerance {tolerance:g}. Raise the tolerance, or leave that value "
        "out."
    )


def checked_values(values: ArrayLike, name: str) -> Array:
    try:
        listed = np.atleast_1d(values)
    except ValueError:
        listed = np.zeros(0)
    is_list = listed.dtype.kind in "iuf" and listed.ndim == 1 and listed.size
    if not (is_list and np.all((listed >= 0) & (listed < np.inf))):
        raise InputError(f"The {name} must be one or more finite real numbers, from 0 up.")
    return listed.astype(float)


def check_tolerance(tolerance: float) -> None:
    if not (isinstance(tolerance, Real) and _LEAST_TOLERANCE <= tolerance < 1):
        raise InputError(
            f"The tolerance must be at least {_LEAST_TOLERANCE:g} and below 1, not {tolerance}."
        )


def in_columns(optima: Iterable[Optimum], values: Array) -> tuple[Array, Array, NDArray, NDArray]:
    """The ratios, residuals, sources and responses, in the order of the values."""
    found = {optimum.value: optimum for optimum in optima}
    _, ratios, residuals, sources, responses = zip(*(found[v] for v in values), strict=True)
    return np.array(ratios), np.array(residuals), np.array(sources).T, np.array(responses).T
