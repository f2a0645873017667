"""Fields over the domain: the vorticity, any temperature, the leading mode and the gain."""

from collections.abc import Callable

import numpy as np

from stillwake.core.files.storage import whole_file
from stillwake.reporting.content import Picture
from stillwake.reporting.pictures.animation import wake_gif
from stillwake.reporting.pictures.colours import Scale, robust_limit
from stillwake.reporting.pictures.quantities import (
    is_at_rest,
    quantities,
    vorticity_unit,
)
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.scene import Scene
from stillwake.reporting.pictures.window import around, core_of
from stillwake.reporting.sources import LostSourceError, Sources
from stillwake.reporting.verdict import eigenvalue_text
from stillwake.store.results import Result

# In pixels. The animation must stay small, and two gains share a row of the page.
_MOVIE_WIDTH = 720
_GAIN_WIDTH = 760
# Four rows of the page.
_MOST_GAINS = 8
# Of the nodes: more than lie on a wall, even of a coarse mesh.
_SURROUNDINGS = 0.2
_MOMENTS = {"velocity": "of the base flow", "switch_on": "at switch-on", "final": "at the end"}


def animation(scene: Scene) -> list[Picture]:
    """Also writes wake.gif."""
    sources = scene.sources
    if not (run := sources.result.simulation):
        return []
    times = sources.array("simulate", "frame_times")
    deviations = sources.field("simulate", "frames")
    name = _filmed(sources)
    steady = sources.field("steady", f"velocity_{name}")
    unit = vorticity_unit(sources) if name == "vorticity" else 1.0
    raster = Raster(sources.mesh, scene.wake, _MOVIE_WIDTH)
    frames = [raster(steady + unit * frame.astype(float)) for frame in deviations.T]
    scale = _flow_scale(scene, name)
    gif = wake_gif(frames, raster.fluid, times, run.switch_on, scale.limit, scale.origin)
    with whole_file(sources.result.folder / "wake.gif") as partial:
        partial.write_bytes(gif)
    alt = f"An animation of the {name} from t = {times[0]:.4g} to {times[-1]:.4g}"
    caption = f"{scene.described(scene.wake)} The colours are those below. Also in wake.gif."
    title = f"The {'wake' if name == 'vorticity' else name} in motion"
    return [Picture(title, alt, gif, caption, wide=True)]


def frame_painter(result: Result) -> Callable[[np.ndarray], np.ndarray]:
    """From any temperature, or else the vorticity, at a run's nodes to (height, width, 3) bytes."""
    scene = Scene(Sources(result))
    raster = Raster(scene.sources.mesh, scene.wake, _MOVIE_WIDTH)
    name = _filmed(scene.sources)
    scale = _flow_scale(scene, name)
    colours = np.array(scale.palette, np.uint8).reshape(-1, 3)
    # Video encoders want even sides.
    even = slice(raster.height & ~1), slice(raster.width & ~1)
    return lambda field: colours[
        scale.indices(raster(scene.sources.shown(field, name == "vorticity")), raster.fluid)[even]
    ]


def before_and_after(scene: Scene) -> list[Picture]:
    if not (run := scene.sources.result.simulation):
        return []
    if run.switch_on is None:
        return _flow(scene, f"At the end, t = {run.end:.4g}", "simulate", "final")
    return [
        *_flow(scene, f"Before: at switch-on, t = {run.switch_on:.4g}", "simulate", "switch_on"),
        *_flow(scene, f"After: at the end, t = {run.end:.4g}", "simulate", "final"),
    ]


def steady_state(scene: Scene) -> list[Picture]:
    if not scene.sources.result.steady:
        return []
    return _flow(scene, "The base flow", "steady", "velocity")


def leading_mode(scene: Scene) -> list[Picture]:
    sources = scene.sources
    spectrum = scene.sources.result.spectrum
    if not (spectrum and spectrum.open_loop):
        return []
    shown = quantities(sources, "spectrum")
    value = spectrum.open_loop[int(sources.array("spectrum", "leading"))]
    title = "The unstable mode" if value.real > 0 else "The leading mode, which is stable"
    subject = f"the real part of the mode with eigenvalue {eigenvalue_text(value)}"
    caption = (
        f"Its real part; the eigenvalue is {eigenvalue_text(value)}. {scene.described(scene.wake)}"
    )
    pictures = []
    for name, values in shown:
        pixels = scene.raster(values)
        figure = Scale(robust_limit(pixels, 99)).figure(scene.raster, pixels, name)
        alt = f"The {name} of {subject}"
        key = f"{name.capitalize()} of the leading mode"
        pictures.append(Picture(title, alt, figure, caption, True, key))
    return pictures


def gains(scene: Scene) -> list[Picture]:
    sources = scene.sources
    if not (sources.result.spectrum and sources.result.spectrum.closed_loop):
        return []
    count = len(sources.array("gain", "K"))
    numbers = range(1, min(count, _MOST_GAINS) + 1)
    sizes = [np.linalg.norm(sources.field("gain", f"gain{number}"), axis=1) for number in numbers]
    cores = [core_of(sources.mesh, size, 0.9) for size in sizes]
    window = around(np.vstack([scene.bodies, *cores]), scene.domain)
    raster = Raster(sources.mesh, window, _GAIN_WIDTH)
    pictures = []
    for number, pixels in zip(numbers, map(raster, sizes), strict=True):
        scale = Scale(robust_limit(pixels, 99.5), signed=False)
        alt = f"The size of the gain of input {number} over the domain"
        caption = f"The field k of u{number} = −∫ k·v: where it senses. {scene.described(window)}"
        if number == _MOST_GAINS < count:
            caption += f" All {count} gains are in fields/gain.vtu."
        figure = scale.figure(raster, pixels, "|k|")
        pictures.append(Picture(f"The gain of u{number}", alt, figure, caption))
    return pictures


def _filmed(sources: Sources) -> str:
    return "temperature" if sources.has_temperature else "vorticity"


def _flow(scene: Scene, title: str, stage: str, field: str) -> list[Picture]:
    caption = scene.described(scene.wake) if scene.sources.whole_mesh.dimension == 3 else ""
    pictures = []
    for name, values in quantities(scene.sources, stage, f"{field}_"):
        figure = _flow_scale(scene, name).figure(scene.raster, scene.raster(values), name)
        alt = f"{name.capitalize()}. {title}"
        key = f"{name.capitalize()} {_MOMENTS[field]}"
        pictures.append(Picture(title, alt, figure, caption, True, key))
    return pictures


def _flow_scale(scene: Scene, name: str) -> Scale:
    """One scale for all pictures of the flow's vorticity or temperature, so that they compare."""
    sources = scene.sources
    if name == "temperature":
        return _temperature_scale(sources.array("steady", "velocity_temperature"))
    try:
        field = sources.field("steady", "velocity_vorticity")
        if is_at_rest(sources):
            moments = [sources.field("simulate", f"{t}_vorticity") for t in ("switch_on", "final")]
            field = max(moments, key=lambda moment: np.abs(moment).max())
    except LostSourceError:
        field = sources.field("simulate", "final_vorticity")
    return Scale(robust_limit(scene.raster(field), 96))


def _temperature_scale(field: np.ndarray) -> Scale:
    """From the whole base flow, since a level slice may have one temperature all over."""
    span = float(np.ptp(field)) or 1.0
    # Round ends hide the overshoots of a coarse mesh.
    low, high = np.round([field.min(), field.max()], -int(np.floor(np.log10(span / 5))))
    for end in (low, high):
        # The surroundings of a hot or a cold body stay white.
        if np.mean(np.abs(field - end) < span / 100) > _SURROUNDINGS:
            return Scale(high - low or span, origin=end)
    return Scale((high - low) / 2 or span, origin=(low + high) / 2)
