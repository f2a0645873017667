"""`control.feedback = "robust"` in a stable flow with disturbances: the tuning against noise."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from stillwake.case.weights import device_weights
from stillwake.control.controller import Controller
from stillwake.control.noise_model import NoiseModel
from stillwake.control.synthesis.attenuation import ErringPlant, Round, applied, next_round
from stillwake.control.synthesis.margins import Margins, disk_margins, margins_at
from stillwake.control.synthesis.stability import check_controller
from stillwake.core.eigen.spectrum import Spectrum, rightmost
from stillwake.core.record import Record
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root_with_progress
from stillwake.core.runtime.progress import Progress, part_of
from stillwake.flow.linearization import Linearization
from stillwake.flow.remarks import warning
from stillwake.simulation.noise.responses import noise_model
from stillwake.simulation.plants import measured_plant
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.from_case import linearized_at, signal_chain, time_scales
from stillwake.stages.nonlinear.robust import CHECKPOINT, envelope_of
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.checkpoint import Checkpoint

# States beside the washout. More gain little, since the errors of the envelope set the cost.
_CORE_ORDER = 10
# The nominal plant counts as much as all corners together.
_NOMINAL_SHARE = 0.5
# The cost is summed at so many frequencies for each that was solved.
_REFINEMENT = 4
# A sensor is drowned if the design's noise has the density of its reading. This share of that is
# a twentieth in amplitude.
_FAIR_NOISE = 2.5e-3
_PARTS = ("frequencies", "readings", "energy", "cost")


class Tuned(NamedTuple):
    """`closed_loop` and `margins` are the full system's. `blocks` are for the summary."""

    controller: Controller
    closed_loop: Spectrum
    margins: Margins
    blocks: dict[str, Any]


def tuned_against_noise(run: FlowRun, key: str, progress: Progress) -> Tuned:
    """`key` is a fingerprint of all but the envelope."""
    case = run.case
    if case.control.tuning_seed:
        run.tell([warning("control.tuning_seed has no effect on the tuning against noise.")])
    scales = run.shared(time_scales)
    envelope = envelope_of(case, scales.period)
    weights = device_weights(case)
    input_weight = np.ones(len(case.actuators)) * weights["input_weight"]
    sensor_weight = np.ones(len(case.sensors)) * weights["sensor_weight"]
    work = _Work(run, key, str(envelope))
    models = _models(run, work, {case.reynolds, *envelope.reynolds}, progress)
    nominal = models[case.reynolds]
    chain = signal_chain(run, scales)
    corners = envelope.corners(0.0)
    share = (1 - _NOMINAL_SHARE) / len(corners)
    plants = [ErringPlant(nominal, 1.0, 0.0, _NOMINAL_SHARE, chain)]
    plants += [ErringPlant(models[c.reynolds], c.gain, c.delay, share, chain) for c in corners]
    control = case.control
    # Faster sampling must do no harm. This plant adds no cost, but keeps its margin.
    plants.append(ErringPlant(nominal, 1.0, control.delay, 0.0))
    usual = _CORE_ORDER + min(len(case.actuators), len(case.sensors))
    order = control.order or min(usual, control.max_order)
    with threadpool_limits(1):
        while not (work.round and work.round.is_last):
            search = partial(next_round, plants, order, input_weight, sensor_weight, work.round)
            work.round = on_root_with_progress(run.comm, search, part_of(progress, 0.6, "tuning"))
            work.save()
    controller = work.round.controller
    plant = measured_plant(run.product(LINEARIZE), control.delay)
    closed_loop = check_controller(plant, controller, progress)
    if not closed_loop.stable:
        raise ComputationError(
            f"The tuned controller leaves {closed_loop.eigenvalues[0]:.4g} unstable in the full "
            "system. Raise control.input_weight or control.sensor_weight."
        )
    *sampled, unsampled = applied(plants, controller)
    weakest = disk_margins(nominal.frequencies, np.linalg.inv(nominal.return_difference(unsampled)))
    loops = zip(plants, sampled, strict=False)
    attenuations = [each.model.attenuation(K, np.sqrt(sensor_weight)) for each, K in loops]
    figures = {
        "reynolds": envelope.reynolds,
        "delay": envelope.delay,
        "gain": envelope.gain,
        "rounds": work.round.number,
        "plants": len(plants),
        "attenuation": attenuations[0],
        "least_attenuation": min(attenuations),
        "seconds": work.checkpoint.seconds,
    }
    blocks = {"robust": figures, "warnings": _drowned_sensors(nominal, sensor_weight)}
    margins = margins_at(plant, controller, run.comm.bcast(weakest.frequency))
    return Tuned(controller, closed_loop, margins, blocks)


class _Work:
    """What the checkpoint holds: the `models` by Reynolds number, and the tuning's last `round`.

    The models serve any envelope, and the round only that for which it was tuned.
    """

    def __init__(self, run: FlowRun, key: str, envelope: str) -> None:
        self.checkpoint = Checkpoint(run.folder, CHECKPOINT, key)
        self._envelope = envelope
        stored = self.checkpoint.stored or Record()
        self.models = _stored_models(run, stored)
        self.round: Round | None = None
        figures = stored.figures.get("noise_tuning", {})
        if figures.get("envelope") != envelope:
            return
        self.checkpoint.go_on_from(stored)
        if "rounds" in figures:
            arrays = run.comm.bcast(stored.arrays)
            controller = Controller(*(arrays[name] for name in "ABCD"))
            self.round = Round(
                figures["rounds"], figures["is_last"], arrays["parameters"], controller
            )
            run.monitor.say(f"{'controller':<11} goes on after {self.round.number} rounds")

    def save(self) -> None:
        figures: dict[str, Any] = {"envelope": self._envelope}
        arrays = {
            f"{part}_{float(reynolds).hex()}": getattr(model, part)
            for reynolds, model in self.models.items()
            for part in _PARTS
        }
        if self.round:
            figures |= {"rounds": self.round.number, "is_last": self.round.is_last}
            arrays |= self.round.controller.matrices() | {"parameters": self.round.parameters}
        self.checkpoint.save(Record({"noise_tuning": figures}, arrays))


def _stored_models(run: FlowRun, checkpoint: Record) -> dict[float, NoiseModel]:
    """Those that a tuning has solved, by Reynolds number."""
    arrays = run.comm.bcast(checkpoint.arrays)
    models = {}
    for suffix in (name.removeprefix("cost_") for name in arrays if name.startswith("cost_")):
        frequencies, *parts = (arrays[f"{part}_{suffix}"] for part in _PARTS)
        models[float.fromhex(suffix)] = NoiseModel(frequencies, len(run.case.actuators), *parts)
    return models


def nominal_model(run: FlowRun, key: str) -> NoiseModel | None:
    """That at the case's Reynolds number, if a tuning has solved it."""
    stored = Checkpoint(run.folder, CHECKPOINT, key).stored
    return _stored_models(run, stored).get(run.case.reynolds) if stored else None


def _models(
    run: FlowRun, work: _Work, numbers: set[float], progress: Progress
) -> dict[float, NoiseModel]:
    """At these Reynolds numbers, on the same frequencies. Each is saved once it is solved."""
    weights = device_weights(run.case)["output_weight"]
    for count, reynolds in enumerate(sorted(numbers)):
        if reynolds not in work.models:
            report = part_of(progress, 0.6 * count / len(numbers), f"Re {reynolds:.4g}")
            with linearized_at(run, reynolds, report) as linear:
                modes = _stable_modes(run, linear, report)
                work.models[reynolds] = noise_model(linear, modes, report, weights)
            work.save()
    models = {reynolds: work.models[reynolds] for reynolds in sorted(numbers)}
    finest = max(models.values(), key=lambda model: len(model.frequencies)).refined(_REFINEMENT)
    return {reynolds: model.at(finest.frequencies) for reynolds, model in models.items()}


def _stable_modes(run: FlowRun, linear: Linearization, progress: Progress) -> ComplexArray:
    """The rightmost eigenvalues. The tuning's Nyquist criterion is that for a stable plant."""
    if linear is run.product(LINEARIZE):
        return run.product(SPECTRUM).eigenvalues
    spectrum = rightmost(linear.fluid, progress=progress)
    if not spectrum.stable:
        raise InputError(
            f"The flow is unstable at Re {linear.steady.reynolds:g}, an end of the envelope, but a "
            "controller against noise is tuned on stable flows. Narrow envelope.reynolds."
        )
    return spectrum.eigenvalues


def _drowned_sensors(model: NoiseModel, sensor_weight: Array) -> list[str]:
    densities = model.reading_densities
    if (densities > sensor_weight).any():
        return []
    factor = _FAIR_NOISE * (densities / sensor_weight).max()
    return [
        "The design takes each sensor's noise for stronger than its reading of the disturbances, "
        f"so it hardly uses them. Multiply control.sensor_weight by about {factor:.0e}."
    ]
