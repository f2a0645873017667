"""`control.feedback = "robust"`: the controller stage's tuning over the case's envelope."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from stillwake.case.settings import Case
from stillwake.case.weights import design_options
from stillwake.control.controller import Controller
from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.simulation.robust.design import RobustDesigner
from stillwake.simulation.robust.envelope import Envelope
from stillwake.simulation.robust.points import OperatingPoint, operating_point
from stillwake.simulation.robust.record import stored_tuning, tuning_record
from stillwake.simulation.robust.tuning import Tuning
from stillwake.simulation.time_scales import KICK_TO_SHED, TimeScales, first_perturbation
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.from_case import Steppers, linearized_at, signal_chain, time_scales
from stillwake.stages.nonlinear.shedding import SHEDDING
from stillwake.stages.place import advice_on_sensors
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
    return Envelope(given.reynolds or (low, high), delay, given.gain, given.load_ratio)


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


def check_load_bound(run: FlowRun, case: Case) -> None:
    if case.envelope.load_ratio and not run.flow.domain.bodies:
        raise InputError(
            "envelope.load_ratio bounds the force on the bodies, but no boundary has forces = "
            "true. Set that on the body's wall."
        )


def require_free_load(point: OperatingPoint, load_ratio: float | None, sheds: bool) -> None:
    if load_ratio and sheds and not point.peak_load:
        raise InputError(
            "envelope.load_ratio compares with the free shedding's force across the stream, but "
            "there is none on the boundaries with forces = true. Drop the key."
        )


def tuned_controller(
    run: FlowRun, key: str, progress: Progress
) -> tuple[Controller, Spectrum, dict[str, Any]]:
    """With its loop's spectrum and its figures. `key` is a fingerprint of all but the envelope."""
    case = run.case
    free = free_flow(run)
    envelope = envelope_of(case, free.period)
    checkpoint = Checkpoint(run.folder, CHECKPOINT, key)
    run.shared(Steppers).close()

    @contextmanager
    def open_point(reynolds: float) -> Iterator[OperatingPoint]:
        start = free.w, free.scales.dt, free.period, free.sheds
        with (
            linearized_at(run, reynolds, progress) as linear,
            closing(operating_point(linear, *start, progress)) as point,
        ):
            require_free_load(point, envelope.load_ratio, free.sheds)
            yield point

    def save() -> None:
        checkpoint.save(tuning_record(tuning, envelope))

    settings = signal_chain(run, free.scales), design_options(case), case.control.tuning_seed
    with (
        threadpool_limits(1),
        open_point(case.reynolds) as nominal,
        closing(RobustDesigner(nominal, open_point, envelope, *settings, progress)) as designer,
    ):
        stored = checkpoint.stored
        earlier = stored and stored_tuning(run.comm, stored)
        if stored and earlier and stored.figures["tuning"]["envelope"] == str(envelope):
            tuning = earlier
            checkpoint.go_on_from(stored)
            run.monitor.say(f"{'controller':<11} goes on after {tuning.rounds} rounds")
        else:
            tuning = designer.begin(earlier if earlier and earlier.has_fallen_short else None)
            if tuning.is_tuned:
                run.monitor.say("note: the best controller for the last envelope is tried first.")
            save()
        found = designer.complete(tuning, save)
    if found is None:
        raise ComputationError(_shortfall(run, tuning, envelope, progress))
    controller, closed_loop = found
    figures = {
        "reynolds": envelope.reynolds,
        "delay": envelope.delay,
        "gain": envelope.gain,
        "load_ratio": envelope.load_ratio,
        "rounds": tuning.rounds,
        "plants": len(tuning.plants),
        "periods": max(tuning.periods),
        "largest_load_ratio": tuning.load_ratio,
        "seconds": checkpoint.seconds,
    }
    return controller, closed_loop, figures


def _shortfall(run: FlowRun, tuning: Tuning, envelope: Envelope, progress: Progress) -> str:
    schedule = 'control.feedback = "output" designs a gain schedule, which can hold more flows.'
    gentler = "For less load, lengthen control.ramp or lower control.limit."
    if tuning.held is not None:
        widest = envelope.narrowed(run.case.reynolds, tuning.held)
        return (
            f"No fixed controller was found for this envelope in {tuning.rounds} rounds. "
            f"{tuning.worst}\nThe widest envelope that held is {widest.keys()}. Set that, and run "
            f"again in this folder. {gentler if tuning.is_overloaded else f'Or else {schedule}'}"
        )
    text = f"No fixed controller was found even for the nominal point, in {tuning.rounds} rounds."
    if tuning.is_overloaded:
        return f"{text} {tuning.worst} {gentler} Or raise envelope.load_ratio."
    return (
        f"{text} {tuning.worst}\n{advice_on_sensors(run, progress)}\nOther things to try are a "
        "higher control.limit, a lower control.input_weight or control.sensor_weight, and one "
        f"more sensor. Or else {schedule}"
    )
