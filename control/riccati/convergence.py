"""How the Riccati solver follows its own convergence, and what it says when that fails."""

import math
from typing import NamedTuple

import numpy as np

from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress

# Above this, advice to raise the tolerance would bring a useless gain.
_LARGEST_USEFUL_RESIDUAL = 1e-3
NOTHING_SEEN = "The outputs see no divergence-free field. Check C, or the sensors."
_UNKNOWN_CAUSE = (
    "Stillwake could not tell why. Possible causes are an unstable mode that the inputs hardly "
    "reach or the cost hardly sees, extreme weights, and states in very different units."
)


class MissedToleranceError(ComputationError):
    """`finding` is what happened, without advice. `floor` is the residual that rounding allows:
    infinite if there was no solution at all, and 0 if the space was only too small.
    """

    def __init__(self, finding: str, advice: str = "", floor: float = 0.0) -> None:
        super().__init__(f"{finding} {advice or _UNKNOWN_CAUSE}")
        self.finding = finding
        self.floor = floor


class Check(NamedTuple):
    """The estimated residual at one dimension; infinite if the small equation had no solution."""

    dimension: int
    residual: float


class Solved(NamedTuple):
    """This rank's rows of Z, with X ≈ Z Zᵀ, and how accurate that is."""

    Z: Array
    residual: float
    gain_error: float
    history: tuple[Check, ...]


class Pace(NamedTuple):
    """The growth of the dimension between small solves, and the share of the tolerance that the
    last one aims at.
    """

    growth: float
    aim: float


class Convergence:
    """The residuals and the gains of one solve so far."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.history: list[Check] = []
        self._gains: list[tuple[Check, Array]] = []
        self._misses: list[float] = []
        self._gain_error = 0.0

    def add(self, check: Check, gain: Array | None) -> None:
        """`gain` has the coordinates of M⁻¹Kᵀ in the basis, which only grows."""
        self.history.append(check)
        if gain is not None:
            self._gains.append((check, gain))

    def forget_last(self) -> None:
        """Before the same dimension is tried again."""
        last = self.history.pop()
        self._gains = [(check, gain) for check, gain in self._gains if check is not last]
        self._misses.clear()

    def tell(self, progress: Progress) -> None:
        dimension, residual = self.history[-1]
        done = math.log(min(max(residual, self.tolerance), 1.0)) / math.log(self.tolerance)
        progress(done, f"dimension {dimension}, residual {residual:.1e}")

    def gain_error(self, residual: float, exact: bool) -> float:
        """An estimate of ‖K − K*‖ / ‖K‖ in the norm of M⁻¹, for the latest gain.

        An earlier gain's error is about its distance from the latest, and errors fall in step with
        the residual. But the residual can also fall for reasons that K does not feel. So, unless
        the space is `exact`, the error is at least what the gains' own convergence predicts.
        """
        *earlier, (last, gain) = self._gains[-4:]
        size = float(np.linalg.norm(gain))
        if not size or (exact and not earlier):
            return residual
        if not earlier:
            return math.inf
        distances = [
            float(np.linalg.norm(np.pad(old, ((0, len(gain) - len(old)), (0, 0))) - gain)) / size
            for _, old in earlier
        ]
        in_step = max(
            distance * residual / max(check.residual, residual, 1e-300)
            for distance, (check, _) in zip(distances[-2:], earlier[-2:], strict=True)
        )
        if exact:
            return max(in_step, residual)
        own = distances[-1]
        if len(earlier) > 1 and distances[-2] > own:
            first, second = (check.dimension for check, _ in earlier[-2:])
            own *= (own / distances[-2]) ** ((last.dimension - second) / (second - first))
        return max(in_step, own)

    def accepts(self, residual: float, gain_error: float) -> bool:
        """The cost is quadratic in K's error, so that may be the root of the tolerance."""
        if not residual <= self.tolerance:
            self._misses.append(residual)
            return False
        self._gain_error = gain_error
        return gain_error <= math.sqrt(self.tolerance)

    @property
    def is_stalling(self) -> bool:
        """Whether the true residual has missed, or a small estimate has stopped falling."""
        before, now = self.history[-2:][0], self.history[-1]
        is_small = before.residual < _LARGEST_USEFUL_RESIDUAL
        return bool(self._misses) or (is_small and now.residual > before.residual)

    @property
    def is_at_floor(self) -> bool:
        """Whether three true residuals in a row have missed, without halving."""
        return len(self._misses) > 2 and self._misses[-1] > 0.5 * self._misses[-3]

    def next_dimension(self, width: int, pace: Pace) -> int:
        """Where the residual should pass the tolerance, if that is near; else one stride on."""
        now = self.history[-1]
        rates = [
            math.log(before.residual / now.residual) / (now.dimension - before.dimension)
            for before in self.history[-3:-1]
            if 0 < now.residual < before.residual < math.inf
        ]
        stride = max((pace.growth - 1) * now.dimension, 3 * width)
        if now.residual <= self.tolerance:
            stride /= 4
        elif rates:
            remaining = math.log(now.residual / (pace.aim * self.tolerance)) / max(rates)
            if remaining < 1.5 * stride:
                stride = remaining
        return now.dimension + max(round(stride), width)

    def failure(self) -> MissedToleranceError:
        last, misses = self.history[-1], self._misses
        advice = (
            "Raise the largest dimension (control.max_dimension, --max-dimension) or the tolerance."
        )
        floor = 0.0
        if self._gain_error:
            finding = f"the residual is small, but K may be wrong by {self._gain_error:.1e}."
        elif misses:
            floor = min(misses)
            finding = f"rounding errors hold the true residual at {floor:.1e}."
            advice = advice_at(floor)
        elif last.residual == math.inf:
            finding = (
                f"it found no stabilising solution of the projected equation at dimension "
                f"{last.dimension}."
            )
            advice, floor = "", math.inf
        else:
            finding = f"the residual is about {last.residual:.1e} at dimension {last.dimension}."
        return MissedToleranceError(missed(self.tolerance, finding), advice, floor)


def advice_at(floor: float) -> str:
    return "Ask for a larger tolerance." if floor <= _LARGEST_USEFUL_RESIDUAL else ""


def missed(tolerance: float, finding: str) -> str:
    return (
        f"The Riccati solver missed the tolerance {tolerance:.1e}, so there is no gain: {finding}"
    )
