"""One controller of fixed order for many small plants at once.

It minimises Σ log Jᵢ over the controller's (A, B, C), where Jᵢ is the squared H2 norm of its loop
with plant i. The logarithm makes each plant count alike, and is a barrier against instability.
The gradient follows from the loop's two Gramians, and BFGS does the
rest. A loop that is unstable at first is shifted to the left, by less in each round.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dtrsyl

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.reduction.statespace import StateSpace

# For plants whose time is scaled by their main frequency: the first distance of a shifted loop from
# the axis, and the share of the distance that a round has gained which the next one keeps.
_FIRST_GAP, _KEPT_GAP = 0.02, 0.25
# The shifts will not vanish if so many rounds leave more than this share of them.
_PATIENCE, _LEAST_SHRINKING = 3, 0.8
# Enough to get away from the barrier. Once all loops are stable, at most so many rounds follow.
_ITERATIONS_A_ROUND, _MOST_ROUNDS = 30, 40
# BFGS ends once a round lowers the mean logarithm by less than this. The minimum lies in a flat
# valley, and where a search stops short of it, rounding decides the controller.
_LEAST_GAIN = 5e-5
# Armijo's condition, and the halvings after which a step is lost in rounding.
_SUFFICIENT, _MOST_HALVINGS = 1e-4, 30
# A harmonic's band has this half-width, over its frequency. It adds the squared gain there to the
# controller's squared norm, so many times.
_BAND_WIDTH, _BAND_WEIGHT = 0.03, 10.0


@dataclass(frozen=True, eq=False)
class SmallPlant:
    """x' = A x + B u + B_w w,  y = C x + D u + n,  with the cost E |C_z x|² + E |u|².

    w and n are white, with unit variance.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Bw: Array
    Cz: Array

    def closed(self, controller: StateSpace) -> Array:
        """The loop's matrix, under u = controller y. The controller has D = 0."""
        n = len(self.A)
        A = np.empty((n + controller.order,) * 2)
        A[:n, :n] = self.A
        A[:n, n:] = self.B @ controller.C
        A[n:, :n] = controller.B @ self.C
        A[n:, n:] = controller.A + controller.B @ self.D @ controller.C
        return A

    def growth(self, controller: StateSpace) -> float:
        """The largest real part of the loop's poles."""
        return float(np.linalg.eigvals(self.closed(controller)).real.max())

    def behind(self, actuator: StateSpace) -> "SmallPlant":
        """With a filter before its input. The filter's states come last."""
        n = len(self.A)
        more = (0, actuator.order)
        A = scipy.linalg.block_diag(self.A, actuator.A)
        A[:n, n:] = self.B @ actuator.C
        return SmallPlant(
            A,
            np.vstack([self.B @ actuator.D, actuator.B]),
            np.hstack([self.C, self.D @ actuator.C]),
            self.D @ actuator.D,
            np.pad(self.Bw, (more, (0, 0))),
            np.pad(self.Cz, ((0, 0), more)),
        )


def h2_cost(plant: SmallPlant, controller: StateSpace, shift: float = 0.0) -> tuple[float, Array]:
    """J of the loop less `shift` I, with its gradient in A, B and C. Infinite if it is unstable."""
    n = len(plant.A)
    Bk, Ck = controller.B, controller.C
    T, U = scipy.linalg.schur(plant.closed(controller), check_finite=False)
    T[np.diag_indices_from(T)] -= shift
    if T.diagonal().max() >= 0:
        return math.inf, np.zeros(0)
    B = np.hstack([U[:n].T @ plant.Bw, U[n:].T @ Bk])
    C = np.vstack([plant.Cz @ U[:n], Ck @ U[n:]])
    P, p_scale, _ = dtrsyl(T, T, -B @ B.T, tranb="T")
    Q, q_scale, _ = dtrsyl(T, T, -C.T @ C, trana="T")
    P /= p_scale
    Q /= q_scale
    cost = float(np.sum((C @ P) * C))
    if not cost >= 0:
        return math.inf, np.zeros(0)
    M = U @ (Q @ P) @ U.T
    on_B = M[n:, :n] @ plant.C.T + M[n:, n:] @ (plant.D @ Ck).T + U[n:] @ (Q @ (U[n:].T @ Bk))
    on_C = plant.B.T @ M[:n, n:] + (Bk @ plant.D).T @ M[n:, n:] + Ck @ U[n:] @ P @ U[n:].T
    return cost, 2 * _packed(M[n:, n:], on_B, on_C)


def idle_plant(inputs: int, outputs: int, harmonics: Sequence[int] = ()) -> SmallPlant:
    """Its readings ignore its inputs. Its states are resonators that cost, one at each harmonic."""
    turning = np.array([[-_BAND_WIDTH, 1], [-1, -_BAND_WIDTH]])
    A = np.kron(np.diag(np.repeat(harmonics, inputs)), turning).astype(float)
    B = np.zeros((len(A), inputs))
    B[::2] = np.tile(np.eye(inputs), (len(harmonics), 1))
    Cz = np.diag(np.sqrt(-2 * _BAND_WEIGHT * A.diagonal()))
    C, D, Bw = np.zeros((outputs, len(A))), np.zeros((outputs, inputs)), np.zeros((len(A), 0))
    return SmallPlant(A, B, C, D, Bw, Cz)


def tune(
    plants: Sequence[SmallPlant],
    start: StateSpace,
    decay: float,
    progress: Progress = silent,
    gain_weight: float = 0.0,
    harmonics: Sequence[int] = (),
) -> StateSpace:
    """The controller's own poles are to lie left of −`decay`. Once all loops are stable, the
    logarithm of its own squared H2 norm joins their mean, times `gain_weight`. In that norm, the
    bands around these `harmonics` of the frequency 1 count more.

    The search ends early if it finds that it cannot make every loop stable, so check the result.
    """
    inputs, outputs = start.D.shape
    # In a loop with a plant that does nothing, the controller must be stable by itself.
    everything = [*plants, idle_plant(inputs, outputs, harmonics)]
    wanted = np.append(np.zeros(len(plants)), -decay)
    growths = np.array([plant.growth(start) for plant in everything])
    shifts = np.where(growths < wanted - 1e-3 * _FIRST_GAP, wanted, growths + _FIRST_GAP)
    search = _Search(everything, start, progress)
    left = [float(np.sum(shifts - wanted))]
    while left[-1]:
        if len(left) > _PATIENCE and left[-1] > _LEAST_SHRINKING * left[-1 - _PATIENCE]:
            return search.controller
        search.aim_at(shifts)
        search.iterate()
        growths = np.array([plant.growth(search.controller) for plant in everything])
        shifts = np.maximum(growths + _KEPT_GAP * (shifts - growths), wanted)
        left.append(float(np.sum(shifts - wanted)))
    search.aim_at(shifts, gain_weight)
    for _ in range(_MOST_ROUNDS):
        if search.iterate() < _LEAST_GAIN:
            break
    return search.controller


def best_of(plants: Sequence[SmallPlant], controllers: Sequence[StateSpace]) -> StateSpace:
    """That with the fewest unstable loops, and then the least Σ log J over the others."""

    def rank(controller: StateSpace) -> tuple[int, float]:
        costs = np.array([h2_cost(plant, controller)[0] for plant in plants])
        unstable = np.isinf(costs)
        return unstable.sum() + (controller.poles.real.max() >= 0), np.log(costs[~unstable]).sum()

    return min(controllers, key=rank)


class _Search:
    """BFGS with backtracking, which an infinite cost does not trouble."""

    def __init__(self, plants: Sequence[SmallPlant], start: StateSpace, progress: Progress) -> None:
        self._plants = plants
        self._progress = progress
        self.controller = start
        # It outlasts a change of the shifts. Begun anew, BFGS would be too slow to remove them.
        self._inverse: Array | None = None

    def aim_at(self, shifts: Array, gain_weight: float = 0.0) -> None:
        self._shifts = shifts
        self._gain_weight = gain_weight
        self._floors = np.zeros(len(shifts))
        costs = [
            h2_cost(plant, self.controller, shift)[0]
            for plant, shift in zip(self._plants[:-1], shifts, strict=False)
        ]
        # Without a floor, the idle plant would reward a controller that does nothing.
        self._floors[-1] = np.median(costs)
        self._value, self._gradient = self._objective(self.controller)

    def iterate(self) -> float:
        """One round. Returns how far the objective fell."""
        first = self._value
        if math.isinf(first):
            return 0.0
        for _ in range(_ITERATIONS_A_ROUND):
            self._progress(0.0, f"tuning on {len(self._plants) - 1} plants")
            if not self._step():
                break
        return first - self._value

    def _step(self) -> bool:
        gradient = self._gradient
        H = self._inverse
        step = -0.1 * gradient / (np.linalg.norm(gradient) or 1.0) if H is None else -H @ gradient
        for _ in range(_MOST_HALVINGS):
            moved = _moved(self.controller, step)
            value, new_gradient = self._objective(moved)
            if value < self._value + _SUFFICIENT * (gradient @ step):
                break
            step /= 2
        else:
            self._inverse = None
            return H is not None
        change = new_gradient - gradient
        if (curvature := step @ change) > 0:
            H = np.eye(len(step)) * curvature / (change @ change) if H is None else H
            Hy = H @ change / curvature
            H = H + np.outer(step, step) * (1 + change @ Hy) / curvature
            self._inverse = H - np.outer(Hy, step) - np.outer(step, Hy)
        self.controller = moved
        self._value = value
        self._gradient = new_gradient
        return True

    def _objective(self, controller: StateSpace) -> tuple[float, Array]:
        logarithms, gradients = [], []
        for plant, shift, floor in zip(self._plants, self._shifts, self._floors, strict=True):
            cost, gradient = h2_cost(plant, controller, shift)
            if math.isinf(cost):
                return cost, gradient
            logarithms.append(math.log(cost + floor))
            gradients.append(gradient / (cost + floor))
        value, slope = float(np.mean(logarithms)), np.mean(gradients, axis=0)
        if self._gain_weight:
            # The last cost is the idle plant's.
            value += self._gain_weight * math.log(cost)
            slope += self._gain_weight * gradient / cost
        return value, slope


def _packed(A: Array, B: Array, C: Array) -> Array:
    return np.concatenate([A.ravel(), B.ravel(), C.ravel()])


def _moved(controller: StateSpace, step: Array) -> StateSpace:
    matrices = controller.A, controller.B, controller.C
    parts = np.split(step, np.cumsum([matrix.size for matrix in matrices[:2]]))
    A, B, C = (X + part.reshape(X.shape) for X, part in zip(matrices, parts, strict=True))
    return StateSpace(A, B, C, controller.D)
