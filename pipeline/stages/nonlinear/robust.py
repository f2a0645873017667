"""`control.feedback = "robust"`: the controller stage's tuning over the case's envelope."""

from contextlib import ExitStack, closing
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from stillwake.case.settings import Case
from stillwake.case.weights import design_options
from stillwake.control.controller import Controller
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.simulation.robust.design import RobustDesigner
from stillwake.simulation.robust.envelope import Envelope
from stillwake.simulation.robust.points import OperatingPoint, operating_point
from stillwake.simulation.robust.record import stored_tuning, tuning_record
from stillwake.simulation.time_scales import KICK_TO_SHED, TimeScales, first_perturbation
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.from_case import Steppers, linearized_at, signal_chain, time_scales
from stillwake.stages.nonlinear.shedding import SHEDDING
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.checkpoint import Checkpoint

CHECKPOINT = "tuning_checkpoint"
# By default: about what a wind tunnel's speed and temperature drift by, as a share of Re; and the
# further delay in periods, which is 14 degrees.
_REYNOLDS_SPREAD, _FURTHER_DELAY = 0.05, 0.04


class FreeFlow(NamedTuple):
    """What a feedback is to meet: this rank's part of the perturbation w, which `sheds` or not."""

    w: Array
    scales: TimeScales
    period: float
    sheds: bool


def free_flow(run: FlowRun) -> FreeFlow:
    """The developed shedding, or in a stable flow a large perturbation."""
    linear = run.product(LINEARIZE)
    spectrum = run.product(SPECTRUM)
    if spectrum.stable:
        scales = run.shared(time_scales)
        speed = (run.case.simulation.disturbance or KICK_TO_SHED) * run.case.flow.speed
        return FreeFlow(first_perturbation(linear, spectrum, speed), scales, scales.period, False)
    shedding = run.product(SHEDDING)
    return FreeFlow(shedding.w, shedding.scales, shedding.period, True)


def envelope_of(case: Case, period: float) -> Envelope:
    """Three digits make the default delay the same on any number of ranks."""
    given = case.envelope
    low, high = (float(f"{case.reynolds * (1 + s * _REYNOLDS_SPREAD):.10g}") for s in (-1, 1))
    delay = float(f"{_FURTHER_DELAY * period:.3g}") if given.delay is None else given.delay
    return Envelope(given.reynolds or (low, high), delay, given.gain)


def starts_from_shedding(run: FlowRun) -> bool:
    """Whether the flow sheds. It refuses one that no controller behind a washout can hold."""
    spectrum = run.product(SPECTRUM)
    for value in spectrum.eigenvalues[spectrum.unstable]:
        if not value.imag:
            raise InputError(
                f"The unstable mode {value.real:.4g} does not oscillate. A robust controller has "
                "no gain at zero frequency, so it cannot hold that. Set control.feedback = "
                '"output", whose controller knows the base flow\'s reading.'
            )
    return not spectrum.stable


def tuned_controller(
    run: FlowRun, key: str, progress: Progress
) -> tuple[Controller, dict[str, Any]]:
    """With its block of the summary. `key` is a fingerprint of all but the envelope."""
    case = run.case
    free = free_flow(run)
    envelope = envelope_of(case, free.period)
    checkpoint = Checkpoint(run.folder, CHECKPOINT, key)
    run.shared(Steppers).close()

    @cache
    def point_at(reynolds: float) -> OperatingPoint:
        linear = stack.enter_context(linearized_at(run, reynolds, progress))
        point = operating_point(linear, free.w, free.scales.dt, free.period, free.sheds, progress)
        return stack.enter_context(closing(point))

    def save() -> None:
        checkpoint.save(tuning_record(tuning, envelope))

    with ExitStack() as stack, threadpool_limits(1):
        chain = signal_chain(run, free.scales)
        options = design_options(case)
        designer = RobustDesigner(point_at, case.reynolds, envelope, chain, options, progress)
        stored = checkpoint.stored
        earlier = stored and stored_tuning(run.comm, stored)
        if stored and earlier and stored.figures["tuning"]["envelope"] == str(envelope):
            tuning = earlier
            checkpoint.go_on_from(stored)
            run.monitor.say(f"{'controller':<11} goes on after {tuning.rounds} rounds")
        else:
            tuning = designer.begin()
            if earlier and earlier.has_given_up and earlier.best is not None:
                run.monitor.say("note: the best controller for the last envelope is tried first.")
                tuning.core = earlier.best
                tuning.is_tuned = True
            save()
        controller = run.comm.bcast(designer.complete(tuning, save))
    return controller, {
        "reynolds": envelope.reynolds,
        "delay": envelope.delay,
        "gain": envelope.gain,
        "rounds": tuning.rounds,
        "plants": len(tuning.plants),
        "periods": max(tuning.periods),
        "seconds": checkpoint.seconds,
    }
