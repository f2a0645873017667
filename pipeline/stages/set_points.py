"""The set-points of a run: which apply, whether they can be held, and the law that holds them."""

from dataclasses import replace

import numpy as np

from stillwake.case.set_points import numbered_set_points
from stillwake.case.weights import design_options, units_of
from stillwake.control.controller import Controller, held_sensors, sensor_names
from stillwake.control.schedule import OutputLaw, Schedule
from stillwake.control.synthesis.integral import IntegralAction
from stillwake.core.blocks import inner
from stillwake.core.record import Record
from stillwake.core.response import HarmonicResponse
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.flow.stepping.outputs import Outputs
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.from_case import is_noise_driven

# A steady gain counts as zero if it takes a change of the flow by its own speed to move a reading
# by this share of its unit.
_NO_GAIN = 1e-5


def set_points_of(run: FlowRun) -> Array | None:
    """As in `Controller`. The case's take the place of a given controller's own."""
    case = run.case
    if case.control.set_points and case.control.feedback != "none":
        return np.array(numbered_set_points(case.control.set_points, case.sensors), float)
    return run.given.set_points if isinstance(run.given, Controller) else None


def given_controller(run: FlowRun) -> Controller:
    assert isinstance(run.given, Controller)
    return replace(run.given, set_points=set_points_of(run))


def refuse_misplaced_set_points(run: FlowRun) -> None:
    if (set_points := set_points_of(run)) is None:
        return
    case, control = run.case, run.case.control
    run.require_nonlinear_flow("A set-point")
    own = run.given.set_points if isinstance(run.given, Controller) else None
    problem = None
    if len(set_points) > len(case.actuators):
        problem = (
            f"{len(set_points)} readings are to be held, and that takes as many actuators, but the "
            f"case has {len(case.actuators)}. Drop a set-point, or add an actuator."
        )
    elif callable(run.given):
        problem = "a controller function is not told of them. Hold them in it, and drop the key."
    elif run.schedule:
        problem = "the feedback of control.schedule has no integral action. Drop one of the two."
    elif own is not None and sensor_names(own) != sensor_names(set_points):
        problem = (
            f"your controller holds {', '.join(sensor_names(own))}. Give values for the same "
            "sensors, or drop the key."
        )
    elif run.given is None and control.feedback == "robust":
        problem = (
            "a robust controller has no gain at zero frequency, so it cannot hold a reading. Set "
            'control.feedback = "output".'
        )
    elif run.given is None and control.feedback == "state":
        problem = 'the integral action is part of the LQG design. Set control.feedback = "output".'
    elif run.given is None and control.capture == "always":
        problem = 'gain scheduling leads to the base flow alone. Drop control.capture = "always".'
    if problem:
        raise InputError(f"control.set_points: {problem}")


def integral_action(run: FlowRun) -> tuple[IntegralAction | None, Record]:
    """From the full system's steady response. The record has the Q of `OutputLaw`, and warnings."""
    if (set_points := set_points_of(run)) is None:
        return None, Record({"warnings": []})
    if is_noise_driven(run):
        raise InputError(
            "control.set_points: this flow is stable and noise drives it, so its feedback is "
            "judged by the energy about the base flow. Drop the set-points or [[disturbances]]; "
            "control.noise goes with either."
        )
    case, linear, held = run.case, run.product(LINEARIZE), held_sensors(set_points)
    system = linear.system
    with HarmonicResponse(system, 1) as response:
        X = next(response.at(system.B, [0.0])).real
    gain = inner(run.comm, system.C.T, X) + system.D
    fields = linear.fields(X) + linear.lifting
    _refuse_zero_gain(run, set_points, gain[held], fields)
    # Of all inputs that hold the readings, these have the least cost.
    roots = design_options(case).scaling().inputs
    inputs = np.linalg.pinv(gain[held] / roots) / roots[:, None]
    fields = fields @ inputs
    Q = inner(run.comm, fields, multiply(linear.domain.equations.M, fields))
    offsets = set_points[:, 1:] - Outputs(linear).steady_y[held, None]
    warnings = _reach_warnings(run, inputs @ offsets, fields @ offsets)
    action = IntegralAction(set_points, inputs, gain @ inputs, case.control.integral_time)
    return action, Record({"warnings": warnings}, {"Q": Q})


def holding_law(run: FlowRun, controller: Controller, Q: Array) -> Schedule:
    base = Outputs(run.product(LINEARIZE)).steady_y
    return Schedule([OutputLaw(controller, tare_of(controller, base) - base, Q)])


def tare_of(controller: Controller, base: Array) -> Array:
    """What it takes off the raw readings: its set-points, and else the base flow's readings."""
    tare = base.copy()
    if (set_points := controller.set_points) is not None:
        tare[held_sensors(set_points)] = set_points[:, 1]
    return tare


def _relative_peaks(run: FlowRun, fields: Array) -> Array:
    """Of each column, over the case's speed."""
    peaks = run.comm.allgather(np.abs(fields).max(axis=0, initial=0.0))
    return np.max(peaks, axis=0) / run.case.flow.speed


def _reach_warnings(run: FlowRun, inputs: Array, field: Array) -> list[str]:
    """From the steady inputs and the change of the flow that reach the set-points."""
    limit, needed = run.case.control.limit, np.abs(inputs).max()
    text = f"By the linear model the set-points take a steady input of {needed:.3g}, which"
    if limit and needed > limit:
        return [f"{text} is past control.limit = {limit:g}."]
    if (change := _relative_peaks(run, field).item()) > 1:
        return [f"{text} changes the flow by {change:.3g} times flow.speed, far past that model."]
    return []


def _refuse_zero_gain(run: FlowRun, set_points: Array, gain: Array, fields: Array) -> None:
    case = run.case
    units = units_of(case, case.sensors)[held_sensors(set_points)]
    # A force that the pressure balances moves no fluid, and is then measured by its own unit.
    speeds = np.maximum(_relative_peaks(run, fields), _NO_GAIN / units_of(case, case.actuators))
    if np.linalg.svd(gain / np.outer(units, speeds), compute_uv=False)[-1] < _NO_GAIN:
        names = " and ".join(sensor_names(set_points))
        apart = " independently" if len(set_points) > 1 else ""
        raise InputError(
            f"control.set_points: no steady input moves {names}{apart}, so the plant has a zero "
            "at s = 0, which integral action cannot pass. Hold another reading, or use other "
            "actuators."
        )
