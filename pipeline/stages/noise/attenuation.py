"""The simulate stage in a stable flow with disturbances: the attenuation and its prediction."""

from contextlib import closing

import numpy as np
from threadpoolctl import threadpool_limits

from stillwake.case.limits import check_steps
from stillwake.control.loop import Law
from stillwake.control.signals import SignalChain
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array, on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import BlowUpError
from stillwake.simulation.noise.experiment import NoiseExperiment
from stillwake.simulation.noise.outcome import energy_along_stream, outcome, rms_speeds, spectra
from stillwake.simulation.noise.responses import noise_model
from stillwake.simulation.time_scales import TimeScales
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.closed_loop import CHECKPOINT, SERIES, base_law, loop_fingerprint
from stillwake.stages.nonlinear.from_case import perturbed_flow, signal_chain, time_scales
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.tables import write_columns

SPECTRA, PROFILE = "spectra.csv", "energy_profile.csv"
FILES = (SPECTRA, PROFILE, "fields/fluctuation.vtu")
_GROUPS = ("free", "controlled")
# The time step is chosen for weak noise. Each halving allows 1.7 times the amplitude.
_MOST_HALVINGS = 3
# The prediction is summed at so many frequencies for each that was solved.
_REFINEMENT = 16


def attenuation_record(run: FlowRun, progress: Progress) -> Record:
    law = base_law(run)
    if callable(law):
        # A checkpoint lacks the function's own state.
        run.folder.discard(CHECKPOINT)
    experiment = _finished(run, law, progress)
    figures = outcome(experiment)
    if run.case.simulation.snapshots:
        figures["warnings"].append(
            "simulation.snapshots has no effect in a flow that noise drives."
        )
    arrays = {"spectra": spectra(experiment), "profile": energy_along_stream(experiment)}
    if law is not None and not callable(law):
        chain = signal_chain(run, experiment.scales)
        if prediction := _prediction(run, chain, progress):
            figures["simulation"]["predicted_attenuation"], arrays["predicted"] = prediction
    space = run.flow.domain.space
    names = _GROUPS[: experiment.groups]
    rms = space.nodes.gather(rms_speeds(experiment))
    fields = {f"{name}_rms": values for name, values in zip(names, rms.T, strict=True)}
    run.write_fields("fluctuation", fields)
    history = experiment.history
    series = np.column_stack([history.rows[:, :-1], np.array(experiment.energies)[:, 0]])

    def write_tables() -> None:
        write_columns(run.folder.path / SERIES, [*history.names, "free_energy"], series)
        write_columns(run.folder.path / SPECTRA, ["omega", *names], arrays["spectra"])
        write_columns(run.folder.path / PROFILE, ["x", *names], arrays["profile"])

    on_root_only(run.comm, write_tables)
    return Record(figures, arrays | fields)


def _finished(run: FlowRun, law: Law | None, progress: Progress) -> NoiseExperiment:
    """If a time step of our own choosing blows up, it starts again with half of it."""
    scales = run.shared(time_scales)
    stored = run.folder.load(CHECKPOINT, loop_fingerprint(run))
    for _ in range(_MOST_HALVINGS if scales.chose_dt else 0):
        if not (stored and stored.figures["checkpoint"]["dt"] < scales.dt):
            try:
                return _attempt(run, law, scales, stored, progress)
            except BlowUpError:
                run.monitor.say(
                    f"note: dt = {scales.dt:g} blew up. Starting again with half of it."
                )
        scales = scales.halved()
    return _attempt(run, law, scales, stored, progress)


def _attempt(
    run: FlowRun, law: Law | None, scales: TimeScales, stored: Record | None, progress: Progress
) -> NoiseExperiment:
    def save() -> None:
        run.folder.save(CHECKPOINT, loop_fingerprint(run), experiment.checkpoint())

    with closing(perturbed_flow(run, scales.dt, scales.kick)) as flow:
        experiment = NoiseExperiment(flow, law, signal_chain(run, scales), scales)
    with closing(experiment), threadpool_limits(1):
        check_steps(run.case, experiment.last * scales.dt, scales.dt)
        if stored and experiment.resume(stored):
            run.monitor.say(f"{'simulate':<11} goes on from t = {experiment.shown.t:.6g}")
        experiment.run(progress, save, run.case.simulation.checkpoint_seconds)
        save()
    return experiment


def _prediction(run: FlowRun, chain: SignalChain, progress: Progress) -> tuple[float, Array] | None:
    """The linear loop's attenuation and its two spectra, unless it is unstable."""
    linear = run.product(LINEARIZE)
    figures = run.record(CONTROLLER if run.samples_sensors else GAIN).figures
    if figures["controller" if run.samples_sensors else "spectrum"]["closed_loop"][0][0] >= 0:
        return None
    gain = None if run.samples_sensors else run.product(GAIN)
    eigenvalues = run.product(SPECTRUM).eigenvalues
    model = noise_model(linear, eigenvalues, lambda _, text: progress(1.0, text), gain=gain)
    model = model.refined(_REFINEMENT)
    omega = model.frequencies
    if gain is None:
        K = chain.response(run.product(CONTROLLER), omega)
    else:
        K = np.multiply.outer(np.exp(-1j * chain.delay * omega), np.eye(model.inputs))
    intensity = linear.instruments.disturbances.intensities.max()
    noise = np.full(K.shape[2], chain.noise * np.sqrt(chain.sample_time / intensity))
    densities = intensity / np.pi * np.array([model.free_spectrum, model.spectrum(K, noise)])
    return model.attenuation(K, noise), np.column_stack([omega, *densities])
