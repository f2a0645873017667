"""The free motion M v' = A v + G p, Gᵀv = 0, at many times from one Krylov space.

Arnoldi's method on S = (σM − A)⁻¹M gives H = VᵀM S V, and v(t) ≈ V exp(t (σ − H⁻¹)) e₁ ‖v(0)‖ (van
den Eshof and Hochbruck, 2006). S is bounded, so fast modes cost neither steps nor digits.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg

from stillwake.core.arnoldi import Arnoldi, mass_norm, split_modes
from stillwake.core.eigen.basics import copies
from stillwake.core.eigen.lasting import fastest_lasting_rate
from stillwake.core.eigen.spectrum import left_modes, rightmost
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.system import System, times_balance
from stillwake.reduction.amplification.energy import Energy, energy_in

ROUNDING = 1e-9
"""The error that is always allowed, as a share of the whole field at its time."""
UNDERFLOW = 1e-12
"""The same, as a share of the field at the start."""
LARGEST = 1e60
"""Of a field over its start. The square of this must not overflow in the adjoint's turn."""
# σ times the span of time. Diffusion is quickest near 20, and waves at their phase over the span.
_SHIFT = 60.0
# Fewer steps would let the slow modes converge before a lightly damped one has shown, whose rate is
# up to the first of these multiples of σ. The steps grow with its root, up to the second multiple.
_FEWEST_STEPS = 32
_REACH, _FARTHEST = 10.0, 100.0
# A still faster mode takes shorter spans, and at most so many.
_MOST_SPANS = 64
# A mode has died out once its decay rate times the time exceeds this.
_DEAD = 25.0
# Past this, orthogonalising costs several solves, and shorter spans are quicker.
_MOST_STEPS = 256
# A span is quartered at most so often.
_MOST_CUTS = 6
# A mode this much faster than σ does not last, and would cost the exponential its digits.
_INSTANT = 1e5
# The errors of a span that others follow may grow with them, so it is this much more accurate.
_SPARE = 1e-2


def lasting_rate(system: System, times: Sequence[float]) -> float:
    """The fastest rate that the motion to these times must follow. Faster modes have died out."""
    if not max(times):
        return 0.0
    return fastest_lasting_rate(system, _DEAD / min(times), _REACH * _SHIFT / max(times))


def overflow(system: System, time: float) -> ComputationError:
    """It calls the system unstable only if its dual has the same growing eigenvalue."""
    with suppress(ComputationError):
        value = rightmost(system, 1).eigenvalues[:1]
        if (
            value.real * time > 1
            and copies(left_modes(system, list(value)).eigenvalues, value).any()
        ):
            return ComputationError(
                f"By t = {time:g} the energy has grown more than {LARGEST**2:.0e} times: the "
                f"system is unstable, with a growth rate of {value[0].real:.4g}. Ask for shorter "
                "times."
            )
    return ComputationError(
        f"Stillwake could not tell the growth: by t = {time:g} the computed energy exceeds "
        f"{LARGEST**2:.0e} times its start, though no eigenvalue was shown to grow. Ask for "
        "shorter times, or give the states units in which A's couplings are smaller."
    )


class Exponential:
    """Takes a load M v(0) to v(t), with the `accuracy` relative to what the energy `seen` holds."""

    def __init__(self, system: System, seen: Energy) -> None:
        self._system = system.balanced
        self._seen = seen
        self._whole = energy_in(system)
        self._solver = self._system.solver()
        self._span = self._shortest_span = self._shift = self._lasting = self._horizon = 0.0

    def prepare(self, span: float, lasting: float = 0.0) -> None:
        """Factor for times up to this one, and for modes that are as fast as `lasting`.

        Times down to a quarter of it are served well.
        """
        self._lasting = lasting
        if lasting * span > _FARTHEST * _SHIFT:
            span = _FARTHEST * _SHIFT / lasting
        self._horizon = _MOST_SPANS * span
        self._shortest_span = span / 4**_MOST_CUTS
        if span:
            self._factor(span)

    def __call__(self, load: Array, times: Sequence[float], accuracy: float) -> Array:
        """A column for each of the times."""
        field = self._system.mass.solve(times_balance(self._whole.system, load))
        found = {0.0: field}
        first_length = mass_norm(self._system, field)[0]
        now = 0.0
        while waiting := sorted(t for t in times if t > now):
            if now >= self._horizon:
                raise ComputationError(
                    f"Stillwake could not tell the growth at t = {waiting[-1]:g}: modes with rates "
                    f"up to {self._lasting:.3g} may last that long, and turn too often to be "
                    f"followed past t = {self._horizon:.3g}. Ask for shorter times."
                )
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
            length = mass_norm(self._system, field)[0]
            if not length < LARGEST * first_length and first_length:
                raise overflow(self._whole.system, now)
            if length <= first_length / LARGEST:
                found |= {t: 0 * field for t in waiting if t > now}
                break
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
                f"{self._span:.3g}, so Stillwake could not tell the growth. Ask for shorter times."
            )
        self._factor(self._span / 4)

    def _advance(self, start: Array, times: Array, accuracy: float) -> Array | None:
        """The fields at these ascending times, or None if the space would grow too large."""
        comm = self._system.comm
        space = Arnoldi(self._system, lambda _, load: self._solver.solve(load), start)
        if not space.length:
            return np.zeros((len(start), len(times)))
        earlier = np.zeros((0, len(times)))
        steps = round(_FEWEST_STEPS * math.sqrt(max(self._lasting / self._shift / _REACH, 1)))
        shares = np.ones(len(times))
        while steps <= _MOST_STEPS:
            H = space.grow(steps)
            k, is_complete = len(H), space.is_complete
            steps += max(6, steps // 10)
            C = on_root(comm, partial(_small_motion, H, self._shift, times))
            with np.errstate(all="ignore"):
                sizes = np.linalg.norm(C, axis=0)
                change = C - np.pad(earlier, ((0, k - len(earlier)), (0, 0)))
                errors = np.linalg.norm(change, axis=0)
                in_doubt = ~(errors <= np.maximum(ROUNDING * sizes, UNDERFLOW)) & (not is_complete)
                is_near = np.all((errors <= accuracy * shares * sizes)[in_doubt])
            if is_complete or (len(earlier) and is_near and np.isfinite(sizes).all()):
                fields = space.V.combine(C)
                if not in_doubt.any():
                    return space.length * fields
                # A region may hold a small share of the field, and that share must be right too.
                whole = np.maximum(self._whole.of(fields), np.finfo(float).tiny)
                shares = np.sqrt(self._seen.of(fields) / whole) * np.minimum(sizes / UNDERFLOW, 1)
                if np.all((errors <= accuracy * shares * sizes)[in_doubt]):
                    return space.length * fields
            earlier = C
        return None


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
    slow, _, right, left = split_modes(H, lambda value: abs(value) > least)
    return right[:, : len(slow)], slow, left[: len(slow), 0]
