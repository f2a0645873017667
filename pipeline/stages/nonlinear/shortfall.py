"""What held a sequence of laws back, and the one thing to change."""

import numpy as np

from stillwake.simulation.averaging import MeanFlow
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.sequence_design import Design

_OFTEN_AT_LIMIT = 0.3
# The sensors have lost sight once they show this share of what the motion's size would suggest.
_FAINT = 0.25


def shortfall(run: FlowRun, design: Design) -> dict[str, str]:
    """`held_by` and `advice`, from the last window of the design run."""
    step, control = design.step, run.case.control
    if step.at_limit > _OFTEN_AT_LIMIT:
        return {
            "held_by": "limit",
            "advice": f"The input spent {step.at_limit:.0%} of the time at its limit. "
            f"Raise control.limit, to {2 * (control.limit or 0):g} at first.",
        }
    # A state feedback for objectives owes nothing to the sensors.
    blind = run.case.objectives and not run.samples_sensors
    seen = 1.0 if blind else _seen(step.mean) / _seen(design.free)
    if seen < _FAINT:
        motion = run.flow.domain.space.by_node(step.mean.w_squared - step.mean.w**2).sum(axis=1)
        strongest = run.flow.domain.space.nodes.gather(motion)
        mesh = run.flow.mesh
        place = run.comm.bcast(mesh and mesh.points[strongest.argmax()].tolist())
        return {
            "held_by": "sight",
            "advice": f"The sensors show under {seen + 0.01:.0%} as much of the remaining motion "
            "as they did of the free shedding. Add one where it is strongest, near "
            f"[{', '.join(f'{x:.3g}' for x in place)}].",
        }
    if run.samples_sensors:
        return {
            "held_by": "sight",
            "advice": "The input stayed mostly within its limit, but what the sensors tell did not "
            "let it damp the motion. Add a sensor nearer to the actuators.",
        }
    return {
        "held_by": "reach",
        "advice": "The input stayed mostly within its limit and the sensors see the motion, but "
        "the actuators hardly move it. Add or move one to where the flow leaves the body.",
    }


def _seen(mean: MeanFlow) -> float:
    """The variance of the sensors' readings over that of the flow."""
    return max(float(np.sum(mean.y_squared - mean.y**2)), 1e-300) / max(mean.sway, 1e-300)
