"""The curves of the optimal gains, and the fields at their peaks."""

import numpy as np

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.pictures.colours import Scale, robust_limit
from stillwake.reporting.pictures.quantities import Quantity, quantities
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.scene import STILL_WIDTH, Scene
from stillwake.reporting.pictures.window import around, core_of
from stillwake.store.results import AnalysisFigures

_FIELDS = {
    "forcing": "the optimal forcing",
    "response": "the optimal response",
    "initial": "the optimal initial field",
    "final": "the optimal final field",
}


def harmonic_gains(scene: Scene) -> list[Picture]:
    if not (found := scene.sources.result.resolvent):
        return []
    return [_curve(scene, "resolvent", found, "Harmonic gain", "angular frequency ω", "‖v‖ / ‖f‖")]


def transient_growth(scene: Scene) -> list[Picture]:
    if not (found := scene.sources.result.growth):
        return []
    return [_curve(scene, "growth", found, "Transient growth", "time", "E(t) / E(0)")]


def optimal_fields(scene: Scene) -> list[Picture]:
    result = scene.sources.result
    titles = {}
    if found := result.resolvent:
        titles["resolvent", "forcing"] = f"The optimal forcing at ω = {found.omega:g}, real part"
        titles["resolvent", "response"] = "Its response, real part"
    if grown := result.growth:
        titles["growth", "initial"] = f"The optimal initial field for t = {grown.t:g}"
        titles["growth", "final"] = f"What it has become at t = {grown.t:g}"
    if result.reynolds is None:
        return []
    return [
        _field(scene, stage, name, quantity, title)
        for (stage, name), title in titles.items()
        for quantity in quantities(scene.sources, stage, f"{name}_")
    ]


def _curve(
    scene: Scene, stage: str, figures: AnalysisFigures, title: str, x_label: str, y_label: str
) -> Picture:
    values, gains, _ = scene.sources.array(stage, "rows").T
    axes = canvas.chart(x_label, y_label)
    axes.plot(values, np.where(gains > 0, gains, np.nan), "o-", ms=3, lw=1.3)
    canvas.logarithmic(axes, "y")
    alt = f"The largest {y_label} against the {x_label}"
    caption = f"Of the {figures.loop} loop. The largest is {figures.gain:.5g}. Also in {stage}.csv."
    return Picture(title, alt, canvas.finished(axes), caption)


def _field(scene: Scene, stage: str, field: str, quantity: Quantity, title: str) -> Picture:
    """In a window of its own, since a forcing may lie far upstream of its response."""
    mesh = scene.sources.mesh
    name, values = quantity
    window = around(np.vstack([scene.bodies, core_of(mesh, values, 0.99)]), scene.domain, 0.6)
    raster = Raster(mesh, window, STILL_WIDTH)
    pixels = raster(values)
    figure = Scale(robust_limit(pixels, 99)).figure(raster, pixels, name)
    caption = f"{scene.described(window)} The velocities are in fields/{stage}.vtu."
    alt = f"{name.capitalize()}. {title}"
    return Picture(title, alt, figure, caption, True, f"{name.capitalize()} of {_FIELDS[field]}")
