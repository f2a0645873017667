"""The figures of a finished experiment with noise, its verdict, and its curves."""

from typing import Any

import numpy as np

from stillwake.core.runtime.parallel import Array, total
from stillwake.simulation.noise.experiment import NoiseExperiment
from stillwake.simulation.noise.statistics import energy_spectrum, ratio_of_means

# Along the stream. Each is several cells long on any mesh that resolves the waves.
_STATIONS = 48


def outcome(experiment: NoiseExperiment) -> dict[str, Any]:
    """The blocks of the summary."""
    scales, history = experiment.scales, experiment.history
    free, *controlled = np.hsplit(_averaged_energies(experiment), experiment.groups)
    switch_on = scales.switch_on or 0.0
    figures = {
        "verdict": "no feedback",
        "stabilised": False,
        "energy_at_switch_on": history["energy"][min(scales.steps(switch_on), experiment.last)],
        "energy_peak": history["energy"].max(),
        "energy_final": history["energy"][-1],
        "max_input": experiment.max_input,
        "end": history["t"][-1],
        "dt": scales.dt,
        "steps": experiment.last,
        "seconds": experiment.seconds,
        "free_energy": free.mean(),
        "free_rms": max(
            experiment.flow.comm.allgather(rms_speeds(experiment)[:, 0].max(initial=0))
        ),
    }
    if controlled:
        ratio, low, high = ratio_of_means(free, controlled[0], scales.steps(scales.settling))
        figures |= {
            "verdict": "attenuated" if low > 1 else "not attenuated",
            "switch_on": switch_on,
            "attenuation": ratio,
            "attenuation_interval": [low, high],
            "input_energy": np.trapezoid(np.sum(history.u**2, axis=1), history["t"]),
        }
    warnings = []
    if experiment.first < scales.steps(switch_on + scales.settling):
        warnings.append(
            f"The flow takes until t = {switch_on + scales.settling:g} to settle under the noise, "
            "so the means include its transient. Set simulation.end to twice that or more."
        )
    return {"simulation": figures, "warnings": warnings}


def rms_speeds(experiment: NoiseExperiment) -> Array:
    """At this rank's nodes: of the free perturbation, and of any controlled one."""
    squares = experiment.flow.linear.domain.space.velocities(_means(experiment)[:, 0])
    return np.sqrt(squares.sum(axis=1))


def spectra(experiment: NoiseExperiment) -> Array:
    """Columns: the angular frequency, and the energy's density in the free and controlled flow."""
    scales = experiment.scales
    interval = experiment.interval * scales.dt
    means = _averaged_energies(experiment).reshape(-1, experiment.groups, experiment.realisations)
    groups = np.split(np.array(experiment.projections), experiment.groups, axis=2)
    window = max(round(scales.settling / interval), 2)
    curves = [
        energy_spectrum(projections, interval, window, energy)
        for projections, energy in zip(groups, means.mean(axis=(0, 2)), strict=True)
    ]
    return np.column_stack([curves[0][0], *(density for _, density in curves)])


def energy_along_stream(experiment: NoiseExperiment) -> Array:
    """Columns: the distance along the stream, and the free and controlled energy per length."""
    domain = experiment.flow.linear.domain
    space, along = domain.space, domain.wind_axes[0]
    extent = domain.outline.points @ along
    stations = np.linspace(extent.min(), extent.max(), _STATIONS + 1)
    spacing = stations[1] - stations[0]
    # Hat functions share a node among two stations, which bins would alias with the mesh.
    places = np.repeat((space.points @ along - stations[0]) / spacing, space.layout.width)
    before = np.clip(np.floor(places).astype(int), 0, _STATIONS - 1)
    beyond = (places - before)[:, None]
    energies = _means(experiment)[:, 1]
    sums = np.zeros((_STATIONS + 1, experiment.groups))
    np.add.at(sums, before, (1 - beyond) * energies)
    np.add.at(sums, before + 1, beyond * energies)
    sums[[0, -1]] *= 2
    return np.column_stack([stations, total(domain.comm, sums) / spacing])


def _averaged_energies(experiment: NoiseExperiment) -> Array:
    return np.array(experiment.energies[experiment.first :])


def _means(experiment: NoiseExperiment) -> Array:
    return experiment.sums / (len(experiment.projections) * experiment.realisations)
