"""What held a gain schedule back: saturation, observability or controllability."""

import numpy as np

from stillwake.flow.space import TaylorHood
from stillwake.simulation.averaging import MeanFlow
from stillwake.simulation.capture.design import Design

# A sine that is clipped for this share of the time asks for 12% more than the limit.
_OFTEN_SATURATED = 0.3
# The sensors have lost the motion once they show this share of the variance that its size would
# suggest, which is half of the amplitude.
_FAINT = 0.25


def diagnose(
    design: Design, space: TaylorHood, limit: float, weighs_sensors: bool = True
) -> dict[str, str]:
    """`held_by` and `advice`, from the last window of a design that gave up.

    A gain whose cost weighs objectives, and not the sensors, owes nothing to them.
    """
    last = design.last
    if last.saturated > _OFTEN_SATURATED:
        return {
            "held_by": "limit",
            "advice": f"The input was saturated for {last.saturated:.0%} of the time. "
            f"Raise control.limit, to {2 * limit:g} at first.",
        }
    reads_sensors = bool(last.schedule.controllers)
    seen = _seen(last.mean) / _seen(design.free)
    if (weighs_sensors or reads_sensors) and seen < _FAINT:
        place = ", ".join(f"{x:.3g}" for x in _strongest_motion(last.mean, space))
        return {
            "held_by": "sight",
            "advice": f"The remaining motion is poorly observable: the sensors show under "
            f"{seen + 0.01:.0%} as much of it as they did of the free shedding. Add one where it "
            f"is strongest, near [{place}].",
        }
    if reads_sensors:
        return {
            "held_by": "sight",
            "advice": "The input was seldom saturated, but what the sensors tell did not let it "
            "damp the motion. Add a sensor nearer to the actuators.",
        }
    return {
        "held_by": "reach",
        "advice": "The input was seldom saturated and the motion is observable, but it is poorly "
        "controllable. Add or move an actuator to where the flow leaves the body.",
    }


def _seen(mean: MeanFlow) -> float:
    """The variance of the sensors' readings over that of the flow."""
    variance = float(np.sum(mean.y_squared - mean.y**2))
    return max(variance, 1e-300) / max(mean.fluctuation_energy, 1e-300)


def _strongest_motion(mean: MeanFlow, space: TaylorHood) -> list[float]:
    motion = space.velocities(mean.w_squared - mean.w**2).sum(axis=1)
    own: tuple = max(zip(motion.tolist(), space.points.tolist(), strict=True), default=(-1.0, []))
    return max(space.comm.allgather(own))[1]
