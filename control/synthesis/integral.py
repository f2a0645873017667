"""Integral action around an LQG controller, which holds some readings at their set-points.

The controller reads e, the readings less their set-points. With E picking those that are held,

    z' = −E e / T + M⁺ (u_applied − u) / T,    u = C x + M z.

M makes the steady gain from z to E e the identity, so the offsets decay at about the rate 1/T. The
second term is back-calculation: while the input is cut, z follows what was applied. The observer
is told of M z, so its error stays as it was.
"""

from dataclasses import dataclass, replace

import numpy as np

from stillwake.control.controller import Controller, held_sensors
from stillwake.control.synthesis.margins import loop_margins, sensitivity
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.reduction.frequency import fine_grid, gains
from stillwake.reduction.statespace import StateSpace

# The usual bound on the peak sensitivity of a loop that is to settle without ringing.
_PEAK_SENSITIVITY = 1.4
# The share of the disk margin that is kept. No integrator leaves much more than the ample one.
_KEPT, _AMPLE_MARGIN = 0.9, 0.8
# The rates 1/T that are tried, in decay rates of the slowest mode, which a faster one would await.
_RATES = 4 * 2 ** (-np.arange(33) / 2)


@dataclass(frozen=True, eq=False)
class IntegralAction:
    """A column of steady `inputs` moves one held reading by 1, and all sensors by the `readings`.

    `set_points` is as in `Controller`. `time` is T, or None for the shortest that is safe.
    """

    set_points: Array
    inputs: Array
    readings: Array
    time: float | None = None

    def around(self, core: Controller, plant: StateSpace) -> Controller:
        """`core` has W and no D. T is chosen on the small `plant`."""
        W = np.asarray(core.W)
        estimate = -np.linalg.solve(core.A - W @ core.C, core.B @ self.readings + W @ self.inputs)
        M = self.inputs - core.C @ estimate
        inner = sensitivity(plant, core)
        rates = -inner.poles.real.max() * _RATES
        if rates[0] <= 0:
            raise ComputationError(
                f"The LQG controller of order {core.order} does not stabilise its model, so no "
                "integral action can be added. Raise control.max_order or control.order."
            )
        if self.time is None:
            return self._joined(core, M, self._safe_rate(core, M, plant, rates))
        controller = self._joined(core, M, 1 / self.time)
        if sensitivity(plant, controller).poles.real.max() >= 0:
            raise ComputationError(
                f"With control.integral_time = {self.time:g} the loop is unstable. Raise it, or "
                f'set it to "auto", which takes {1 / self._safe_rate(core, M, plant, rates):.3g}.'
            )
        return controller

    def _joined(self, core: Controller, M: Array, rate: float) -> Controller:
        W, count = np.asarray(core.W), M.shape[1]
        A = np.block([[core.A, W @ M], [np.zeros((count, core.order + count))]])
        B = np.vstack([core.B, -rate * np.eye(core.B.shape[1])[held_sensors(self.set_points)]])
        W = np.vstack([W, rate * np.linalg.pinv(M)])
        return Controller(A, B, np.hstack([core.C, M]), core.D, W, self.set_points)

    def _safe_rate(self, core: Controller, M: Array, plant: StateSpace, rates: Array) -> float:
        """The fastest at which the integrators' loop does not ring, and the margin is kept."""
        held = held_sensors(self.set_points)
        inner = sensitivity(plant, core)
        B = inner.B + np.vstack([np.zeros_like(plant.B), np.asarray(core.W)])
        C = np.hstack([plant.C, plant.D @ core.C])
        from_z = replace(inner, B=B @ M, C=C[held], D=plant.D[held] @ M)
        grid = fine_grid(from_z)
        # Each reading counts by the input that it takes, so the sensors' units do not matter.
        sizes = np.linalg.norm(self.inputs, axis=0)
        integrated = from_z.response(grid) * np.outer(sizes, 1 / sizes) / (1j * grid)[:, None, None]

        def margin(rate: float) -> float:
            loop = sensitivity(plant, self._joined(core, M, rate))
            return loop_margins(loop).disk if loop.poles.real.max() < 0 else 0.0

        wanted = _KEPT * min(margin(rates[-1]), _AMPLE_MARGIN)
        for rate in rates[:-1]:
            peak = gains(np.linalg.inv(np.eye(len(held)) + rate * integrated)).max()
            if peak <= _PEAK_SENSITIVITY and margin(rate) > wanted:
                return float(rate)
        return float(rates[-1])


def integral_time(controller: Controller) -> float:
    """The T of a controller that `IntegralAction` made."""
    return float(1 / np.abs(controller.B[-1]).max())
