"""`control.feedback = "robust"` in a stable flow with disturbances: the tuning against noise."""

import time
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from stillwake.case.weights import device_weights
from stillwake.control.controller import Controller
from stillwake.control.noise_model import NoiseModel
from stillwake.control.synthesis.attenuation import ErringPlant, applied, tune
from stillwake.control.synthesis.margins import Margins, disk_margins, margins_at
from stillwake.control.synthesis.stability import check_controller
from stillwake.core.eigen.spectrum import Spectrum, rightmost
from stillwake.core.record import Record
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root
from stillwake.core.runtime.progress import Progress
from stillwake.flow.linearization import Linearization
from stillwake.simulation.noise.responses import noise_model
from stillwake.simulation.plants import measured_plant
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.from_case import linearized_at, signal_chain, time_scales
from stillwake.stages.nonlinear.robust import CHECKPOINT, envelope_of
from stillwake.stages.spectrum import SPECTRUM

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
    started = time.perf_counter()
    case = run.case
    scales = run.shared(time_scales)
    envelope = envelope_of(case, scales.period)
    weights = device_weights(case)
    input_weight = np.ones(len(case.actuators)) * weights["input_weight"]
    sensor_weight = np.ones(len(case.sensors)) * weights["sensor_weight"]
    models = _models(run, key, {case.reynolds, *envelope.reynolds}, progress)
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
    rounds = tune(plants, order, input_weight, sensor_weight)
    found: list[Controller] = []
    with threadpool_limits(1):
        while (better := on_root(run.comm, lambda: next(rounds, None))) is not None:
            found.append(better)
            progress(0.6, f"tuning on {len(plants)} plants, round {len(found)}")
    controller = found[-1]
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
        "rounds": len(found),
        "plants": len(plants),
        "attenuation": attenuations[0],
        "least_attenuation": min(attenuations),
        "seconds": time.perf_counter() - started,
    }
    blocks = {"robust": figures, "warnings": _drowned_sensors(nominal, sensor_weight)}
    margins = margins_at(plant, controller, run.comm.bcast(weakest.frequency))
    return Tuned(controller, closed_loop, margins, blocks)


def _models(
    run: FlowRun, key: str, numbers: set[float], progress: Progress
) -> dict[float, NoiseModel]:
    """At these Reynolds numbers, on the same frequencies. Each is saved once it is solved."""
    case = run.case
    stored = run.folder.load(CHECKPOINT, key)
    arrays = run.comm.bcast(dict(stored.arrays)) if stored else {}
    models: dict[float, NoiseModel] = {}
    for reynolds in sorted(numbers):
        names = [f"{part}_{float(reynolds).hex()}" for part in _PARTS]
        if names[0] not in arrays:
            with linearized_at(run, reynolds) as linear:
                report = _named(progress, 0.6 * len(models) / len(numbers), reynolds)
                weights = device_weights(case)["output_weight"]
                model = noise_model(linear, _stable_modes(run, linear, report), report, weights)
            arrays |= {name: getattr(model, part) for name, part in zip(names, _PARTS, strict=True)}
            run.folder.save(CHECKPOINT, key, Record({}, arrays))
        frequencies, *parts = (arrays[name] for name in names)
        models[reynolds] = NoiseModel(frequencies, len(case.actuators), *parts)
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


def _named(progress: Progress, done: float, reynolds: float) -> Progress:
    return lambda _, detail: progress(done, f"Re {reynolds:.4g}: {detail}")
