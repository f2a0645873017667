"""What a case asks of the nonlinear flow, in the terms of `simulation` and `control`."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

from stillwake.case.limits import check_steps
from stillwake.control.loop import Loop
from stillwake.control.signals import SignalChain
from stillwake.core.runtime.progress import Progress
from stillwake.flow.inflow.changing import ChangingInflow
from stillwake.flow.linearization import Linearization, linearize
from stillwake.flow.remarks import note, warning
from stillwake.flow.stepper import Simulation, follow
from stillwake.simulation.frames import Frames
from stillwake.simulation.inflow import fast_change_warning, scales_under
from stillwake.simulation.time_scales import (
    FEWEST_PERIODS,
    TimeScales,
    Timing,
    choose_time_scales,
    first_perturbation,
    noise_time_scales,
    small_step_warning,
)
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.steady import STEADY
from stillwake.store.released import may_come_to_rest

# In periods. A robust controller's washout, and most of its other modes, settle within three.
_SLOW_RAMP = 10


def is_noise_driven(run: FlowRun) -> bool:
    """Whether the flow is stable, and only its disturbances keep it unsteady."""
    return bool(run.case.disturbances) and run.product(SPECTRUM).stable


def time_scales(run: FlowRun) -> TimeScales:
    """Take it through `run.shared`, so that it is chosen once."""
    case = run.case
    linear = run.product(LINEARIZE)
    given = Timing(
        **case.simulation.chosen("switch_on", "end", "dt"),
        sample_time=case.control.sample_time if run.samples_sensors else None,
        ramp=case.control.ramp,
        kick=case.simulation.disturbance,
    )
    rate = case.flow.speed / case.flow.length
    rests = may_come_to_rest(run.folder, linear.domain.space.dimension)
    if is_noise_driven(run):
        scales = noise_time_scales(linear, run.product(SPECTRUM), given, case.flow.speed)
    else:
        scales = choose_time_scales(linear, run.product(SPECTRUM), given, rate, rests)
    if run.is_robust and case.envelope.load_ratio:
        scales = _with_slow_ramp(run, scales)
    if text := small_step_warning(linear, scales, given):
        run.tell([warning(text)])
    least = (scales.switch_on or 0.0) + FEWEST_PERIODS * scales.period
    check_steps(case, scales.end or least, scales.dt)
    return scales


def _with_slow_ramp(run: FlowRun, scales: TimeScales) -> TimeScales:
    """For a bound on the load, whose peak comes from the controller's own start."""
    if run.product(SPECTRUM).stable:
        run.tell([warning("envelope.load_ratio has no effect, since this flow does not shed.")])
        return scales
    # Two digits make it the same on any number of ranks.
    ramp = float(f"{_SLOW_RAMP * scales.period:.2g}")
    if ramp <= scales.ramp:
        return scales
    text = f"for envelope.load_ratio, the feedback fades in over {ramp:g}, not {scales.ramp:.3g}."
    run.tell([note(text)])
    return replace(scales, ramp=ramp)


def changing_inflow(run: FlowRun) -> ChangingInflow | None:
    """That of `simulation.inflow`. Take it through `run.shared`, for it solves for base flows."""
    if (table := run.case.simulation.speeds) is None:
        return None
    inflow = ChangingInflow(run.product(LINEARIZE), table)
    flows = inflow.base_flows
    low, high = (run.case.reynolds * factor for factor in (table.slowest, table.fastest))
    run.monitor.say(
        f"{'inflow':<11} Re {low:.4g} to {high:.4g}: {len(flows.factors)} base flows, interpolated "
        f"to {flows.error:.0e}"
    )
    return inflow


def scales_with_inflow(run: FlowRun, scales: TimeScales) -> TimeScales:
    """For a flow that follows the case's inflow. All designs are made at a constant one."""
    if (inflow := run.shared(changing_inflow)) is None:
        return scales
    scales = scales_under(inflow, run.product(LINEARIZE), scales, run.samples_sensors)
    if text := fast_change_warning(scales):
        run.tell([warning(text)])
    check_steps(run.case, scales.end or inflow.table.duration, scales.dt)
    return scales


def follow_inflow(run: FlowRun, flow: Simulation, start: float = 0.0) -> None:
    if inflow := run.shared(changing_inflow):
        follow(flow, inflow, start)


def signal_chain(run: FlowRun, scales: TimeScales) -> SignalChain:
    control = run.case.control
    return SignalChain(
        dt=scales.dt,
        steps_per_sample=scales.steps_per_sample,
        noise=control.noise if run.samples_sensors else 0.0,
        seed=control.seed,
        limit=control.limit or math.inf,
        ramp=scales.ramp,
        delay=control.delay,
    )


@contextmanager
def linearized_at(run: FlowRun, reynolds: float, progress: Progress) -> Iterator[Linearization]:
    """The run's flow and devices at this Reynolds number."""
    nominal = run.product(LINEARIZE)
    if reynolds == run.case.reynolds:
        yield nominal
        return
    steady = run.flow.steady_state(run.case.updated(reynolds=reynolds, envelope={}), progress)
    run.flow.last = run.product(STEADY)
    run.flow.base.newton_solver.close()
    with closing(linearize(nominal.domain, run.instruments, steady)) as linear:
        yield linear


def frames(run: FlowRun, scales: TimeScales, loop: Loop | None = None) -> Frames:
    return Frames(run.flow.domain.space, run.case.flow.speed / run.case.flow.length, scales, loop)


def perturbed_flow(
    run: FlowRun, dt: float, kick: float, spent: Simulation | None = None
) -> Simulation:
    """The flow at t = 0. `kick` is the perturbation's top speed over the case's speed.

    A `spent` flow with this time step is started again, which saves a factorisation.
    """
    linear = run.product(LINEARIZE)
    start = first_perturbation(linear, run.product(SPECTRUM), kick * run.case.flow.speed)
    if spent is None:
        return Simulation(linear, dt, start)
    spent.seed = None
    spent.start_from(start)
    return spent


class Steppers:
    """Lets the stages of a run share the time step's factorisation."""

    def __init__(self, run: FlowRun) -> None:
        self._run = run
        self._flow: Simulation | None = None
        self._follows_inflow = False

    def perturbed(self, scales: TimeScales) -> Simulation:
        """The flow at t = 0. It takes the place of the one that was handed out before."""
        if self._flow is not None and (self._flow.dt != scales.dt or self._follows_inflow):
            self.close()
        self._follows_inflow = bool(scales.inflow)
        self._flow = perturbed_flow(self._run, scales.dt, scales.kick, self._flow)
        return self._flow

    def close(self) -> None:
        if self._flow is not None:
            self._flow.close()
        self._flow = None
