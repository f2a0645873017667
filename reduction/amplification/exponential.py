"""The free motion M v' = A v + G p, Gᵀv = 0, at many times from one Krylov space.

Arnoldi's method on S = (σM − A)⁻¹M gives H = VᵀM S V, and v(t) ≈ V exp(t (σ − H⁻¹)) e₁ ‖v(0)‖ (van
den Eshof and Hochbruck, 2006). S is bounded, so fast modes cost neither steps nor digits.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.linalg

from stillwake.core.blocks import inner
from stillwake.core.panels import Panels
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, on_root, total
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System
from stillwake.reduction.amplification.energy import Energy

ROUNDING = 1e-9
"""The error that is always allowed, as a share of the whole field at its time."""
UNDERFLOW = 1e-12
"""The same, as a share of the field at the start."""
# σ times the span of time. Diffusion is quickest near 20, and waves at their phase over the span.
_SHIFT = 60.0
# Fewer steps would let the slow modes converge before a fast, lightly damped one has shown.
_FEWEST_STEPS = 32
# Past this, orthogonalising costs several solves, and shorter spans are quicker.
_MOST_STEPS = 256
# A span is quartered at most so often.
_MOST_CUTS = 6
# A mode this much faster than σ has died out, and would cost the exponential its digits.
_INSTANT = 1e5
# The errors of a span that others follow may grow with them, so it is this much more accurate.
_SPARE = 1e-2
# The square of this must not overflow in the adjoint's turn.
_LARGEST = 1e60
# A direction shorter than this, beside the one it came from, is rounding error.
_NOISE = 1e-13
# A pass of Gram-Schmidt that leaves less than this has lost digits, and is repeated.
_CANCELLED = 0.1


class Exponential:
    """Takes a load M v(0) to v(t), with the `accuracy` relative to what the energy `seen` holds."""

    def __init__(self, system: System, seen: Energy) -> None:
        self._system = system
        self._seen = seen
        self._solver = ShiftedSolver(system)
        self._span = self._shortest_span = self._shift = 0.0

    def prepare(self, span: float) -> None:
        """Factor for times up to this one. Those down to a quarter of it are served well."""
        self._shortest_span = span / 4**_MOST_CUTS
        if span:
            self._factor(span)

    def __call__(self, load: Array, times: Sequence[float], accuracy: float) -> Array:
        """A column for each of the times."""
        field = self._system.mass.solve(load)
        found = {0.0: field}
        now = 0.0
        while waiting := sorted(t for t in times if t > now):
            end = min(waiting[-1], now + self._span)
            stops = [*(t for t in waiting if t < end), end]
            spare = 1.0 if end == waiting[-1] else _SPARE
            fields = self._advance(field, np.array(stops) - now, spare * accuracy)
            if fields is None:
                self._cut_span(waiting[-1])
                continue
            field = fields[:, -1:]
            found |= {t: fields[:, i : i + 1] for i, t in enumerate(stops) if t in waiting}
            now = end
            if not self._length(field)[0] < _LARGEST * max(self._length(found[0.0])[0], 1.0):
                raise ComputationError(
                    f"By t = {now:g} the energy has grown more than {_LARGEST**2:.0e} times: the "
                    "system is unstable. Ask for shorter times."
                )
        return np.vstack([found[t].T for t in times]).T

    def close(self) -> None:
        self._solver.close()

    def _factor(self, span: float) -> None:
        self._span = span
        self._shift = self._solver.factor_near(_SHIFT / span, 1 / span)

    def _cut_span(self, time: float) -> None:
        if self._span <= self._shortest_span:
            raise ComputationError(
                f"The motion up to t = {time:g} cannot be followed, even in spans of "
                f"{self._span:.3g}: too many modes oscillate undamped. Ask for shorter times."
            )
        self._factor(self._span / 4)

    def _advance(self, start: Array, times: Array, accuracy: float) -> Array | None:
        """The fields at these ascending times, or None if the space would grow too large."""
        comm = self._system.comm
        length, load = self._length(start)
        if not length:
            return np.zeros((len(start), len(times)))
        V = Panels(comm, len(start))
        H = np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
        v = start / length
        load = load / length
        earlier = np.zeros((0, len(times)))
        next_check = _FEWEST_STEPS
        shares = np.ones(len(times))
        for k in range(1, _MOST_STEPS + 1):
            V.append(v)
            v, load = self._next_vector(V, v, load, H[: k + 1, k - 1])
            is_complete = not H[k, k - 1] or k == self._system.velocity.size
            if k < next_check and not is_complete:
                continue
            next_check = k + max(6, k // 10)
            C = on_root(comm, partial(_small_motion, H[:k, :k], self._shift, times))
            with np.errstate(all="ignore"):
                sizes = np.linalg.norm(C, axis=0)
                change = C - np.pad(earlier, ((0, k - len(earlier)), (0, 0)))
                errors = np.linalg.norm(change, axis=0)
                in_doubt = ~(errors <= np.maximum(ROUNDING * sizes, UNDERFLOW)) & (not is_complete)
                is_near = np.all((errors <= accuracy * shares * sizes)[in_doubt])
            if is_complete or (len(earlier) and is_near and np.isfinite(sizes).all()):
                fields = V.combine(C)
                if not in_doubt.any():
                    return length * fields
                # A region may hold a small share of the field, and that share must be right too.
                shares = np.sqrt(self._seen.of(fields)) / np.maximum(sizes, UNDERFLOW)
                if np.all((errors <= accuracy * shares * sizes)[in_doubt]):
                    return length * fields
            earlier = C
        return None

    def _next_vector(self, V: Panels, v: Array, load: Array, column: Array) -> tuple[Array, Array]:
        """One step of Arnoldi's method from V's last column v and its load. It fills H's column."""
        w = self._solver.solve(load)
        # S is near I/σ on slow modes, so this cheap step takes most of the cancellation.
        column[-2] = inner(V.comm, load, w)[0, 0]
        w -= column[-2] * v
        length, load = self._length(w)
        for _ in range(3):
            before = length
            along = V.coordinates(load)
            column[:-1] += along[:, 0]
            w = V.combine(-along, w)
            length, load = self._length(w)
            if length > _CANCELLED * before:
                break
        if length <= _NOISE * np.linalg.norm(column):
            return w, load
        column[-1] = length
        return w / length, load / length

    def _length(self, v: Array) -> tuple[float, Array]:
        """The M norm of one column, and M times it."""
        load = multiply(self._system.M, v)
        with np.errstate(all="ignore"):
            return math.sqrt(abs(total(self._system.comm, np.vdot(v, load)))), load


def _small_motion(H: Array, shift: float, times: Array) -> Array:
    """exp(t (σ − H⁻¹)) e₁ at ascending times, without the modes that die at once."""
    basis, H, state = _lasting_part(H, 1 / (_INSTANT * shift))
    T = shift * np.eye(len(H)) - np.linalg.inv(H)
    states = []
    last_step = 0.0
    # A space that has not converged may have Ritz values that overflow.
    with np.errstate(all="ignore"):
        for step in np.diff(times, prepend=0.0):
            if not math.isclose(step, last_step, rel_tol=1e-12):
                propagator = scipy.linalg.expm(step * T)
                last_step = step
            state = propagator @ state
            states.append(state)
        return basis @ np.array(states).T


def _lasting_part(H: Array, least: float) -> tuple[Array, Array, Array]:
    """A basis of the modes with eigenvalues above `least`, H on it, and their share of e₁."""
    identity = np.eye(len(H))
    if np.linalg.cond(H, 1) * least < np.linalg.norm(H, 1):
        return identity, H, identity[0]
    R, Q, count = scipy.linalg.schur(H, sort=lambda real, imag: math.hypot(real, imag) > least)
    slow, fast = slice(count), slice(count, None)
    shares = Q[0, slow]
    if 0 < count < len(H):
        blocks = R[slow, slow], R[fast, fast], R[slow, fast]
        coupling, scale, _ = scipy.linalg.lapack.dtrsyl(*blocks, isgn=-1)
        shares = shares + coupling @ Q[0, fast] / scale
    return Q[:, slow], R[slow, slow], shares
