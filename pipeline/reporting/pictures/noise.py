"""A flow that noise drives: its spectra, and where its energy is."""

import numpy as np
from matplotlib.axes import Axes

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.pictures.colours import Scale, robust_limit
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.scene import STILL_WIDTH, Scene
from stillwake.reporting.pictures.window import around, core_of

_GROUPS = {"free": canvas.GREY, "controlled": canvas.GREEN}
# Of the largest value in a chart. What lies below it does not count in any mean.
_FLOOR = 1e-7


def spectra(scene: Scene) -> list[Picture]:
    sources = scene.sources
    measured = sources.array("simulate", "spectra")[1:]
    axes = canvas.chart("angular frequency ω", "energy per unit of ω")
    _draw(axes, measured)
    caption = "By Welch's method, from random projections of the field. Also in spectra.csv."
    if sources.holds("simulate", "predicted") and len(measured):
        predicted = sources.array("simulate", "predicted")
        omega, *densities = predicted[predicted[:, 0] >= measured[0, 0]].T
        shown = np.where(np.array(densities) > _FLOOR * measured[:, 1:].max(), densities, np.nan)
        for density, label in zip(shown, ("linear", None), strict=True):
            axes.plot(omega, density, color=canvas.INK, ls=":", lw=1.2, label=label)
    canvas.logarithmic(axes, "x")
    alt = "The spectral density of the perturbation's energy, without and with feedback"
    return [Picture("Energy spectra", alt, _finished(axes), caption)]


def energy_along_stream(scene: Scene) -> list[Picture]:
    axes = canvas.chart("distance along the stream", "mean energy per length")
    _draw(axes, scene.sources.array("simulate", "profile"))
    alt = "The perturbation's mean energy along the stream, without and with feedback"
    return [Picture("Energy along the flow", alt, _finished(axes), "Also in energy_profile.csv.")]


def fluctuations(scene: Scene) -> list[Picture]:
    sources = scene.sources
    free = sources.field("simulate", "free_rms")
    devices = [scene.devices(kind)[:, 1:] for kind in ("actuator", "disturbance")]
    window = around(np.vstack([*devices, core_of(sources.mesh, free, 0.99)]), scene.domain)
    raster = Raster(sources.mesh, window, STILL_WIDTH)
    pictures = []
    for name in _GROUPS:
        if sources.holds("simulate", f"{name}_rms"):
            pixels = raster(sources.field("simulate", f"{name}_rms"))
            scale = Scale(robust_limit(pixels, 99.9), signed=False)
            title = f"The {name} flow's fluctuation"
            alt = f"The root mean square of the {name} perturbation's speed"
            caption = f"{scene.described(window)} Each picture has its own scale."
            figure = scale.figure(raster, pixels, "rms speed")
            pictures.append(Picture(title, alt, figure, caption, wide=True))
    return pictures


def _draw(axes: Axes, table: np.ndarray) -> None:
    x, *curves = table.T
    floor = _FLOOR * table[:, 1:].max(initial=0.0)
    for curve, (name, colour) in zip(curves, _GROUPS.items(), strict=False):
        axes.plot(x, np.where(curve > floor, curve, np.nan), color=colour, lw=1.6, label=name)


def _finished(axes: Axes) -> canvas.Drawing:
    canvas.logarithmic(axes, "y")
    canvas.legend_above(axes)
    return canvas.finished(axes)
