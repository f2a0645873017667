"""The simulate stage in a stable flow with disturbances: the attenuation and its prediction."""

import numpy as np

from stillwake.case.limits import check_steps
from stillwake.control.signals import SignalChain
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array, on_root_only
from stillwake.core.runtime.progress import Progress, part_of
from stillwake.flow.stepper import Simulation
from stillwake.simulation.noise.experiment import NoiseExperiment, end_of
from stillwake.simulation.noise.outcome import energy_along_stream, outcome, rms_speeds, spectra
from stillwake.simulation.noise.responses import noise_model
from stillwake.simulation.time_scales import TimeScales
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.noise.tuning import nominal_model
from stillwake.stages.nonlinear.closed_loop import SERIES, base_law, loop_checkpoint
from stillwake.stages.nonlinear.from_case import Steppers, signal_chain, time_scales
from stillwake.stages.nonlinear.resuming import finish
from stillwake.stages.nonlinear.robust import CHECKPOINT
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.tables import write_columns

SPECTRA, PROFILE = "spectra.csv", "energy_profile.csv"
FILES = (SPECTRA, PROFILE, "fields/fluctuation.vtu")
_GROUPS = ("free", "controlled")
# The prediction is summed at so many frequencies for each that was solved.
_REFINEMENT = 16


def attenuation_record(run: FlowRun, progress: Progress) -> Record:
    law = base_law(run)

    def set_up(scales: TimeScales, flow: Simulation) -> NoiseExperiment:
        check_steps(run.case, end_of(law, scales), scales.dt)
        return NoiseExperiment(flow, law, signal_chain(run, scales), scales)

    scales = run.shared(time_scales)
    experiment = finish(run, "simulate", loop_checkpoint(run), scales, set_up, progress)
    run.shared(Steppers).close()
    if experiment.blow_up:
        raise experiment.blow_up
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


def _prediction(run: FlowRun, chain: SignalChain, progress: Progress) -> tuple[float, Array] | None:
    """The linear loop's attenuation and its two spectra, unless it is unstable."""
    linear = run.product(LINEARIZE)
    figures = run.record(CONTROLLER if run.samples_sensors else GAIN).figures
    if figures["controller" if run.samples_sensors else "spectrum"]["closed_loop"][0][0] >= 0:
        return None
    gain = None if run.samples_sensors else run.product(GAIN)
    eigenvalues = run.product(SPECTRUM).eigenvalues
    model = nominal_model(run, CONTROLLER.kept_records(run)[CHECKPOINT]) if run.is_robust else None
    model = model or noise_model(linear, eigenvalues, part_of(progress, 1.0, "linear"), gain=gain)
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
