"""What the page of a run holds, be it of a flow or of a user's matrices."""

from collections.abc import Callable, Iterator
from typing import Any

from stillwake.reporting.charts import linear as linear_charts
from stillwake.reporting.charts import span as span_charts
from stillwake.reporting.charts import time_series as time_charts
from stillwake.reporting.charts import trials as trial_charts
from stillwake.reporting.content import Picture, Section, Tone
from stillwake.reporting.key_figures import key_figures
from stillwake.reporting.pictures import amplification as gain_pictures
from stillwake.reporting.pictures import capture as capture_pictures
from stillwake.reporting.pictures import fields as field_pictures
from stillwake.reporting.pictures import meshes as mesh_pictures
from stillwake.reporting.pictures import noise as noise_pictures
from stillwake.reporting.pictures import placement as placement_pictures
from stillwake.reporting.pictures import resolution as resolution_pictures
from stillwake.reporting.pictures import vortices as vortex_pictures
from stillwake.reporting.pictures.scene import Scene
from stillwake.reporting.sources import LostSourceError, Sources
from stillwake.reporting.verdict import headline
from stillwake.reporting.verification import COLUMNS, cells
from stillwake.store.results import Result

_TONES: dict[str, Tone] = {
    "stabilised": "good",
    "held at the set-point": "good",
    "set-point missed": "bad",
    "decaying": "doubtful",
    "held at a noise floor": "doubtful",
    "inflow still changing": "doubtful",
    "steady elsewhere": "doubtful",
    "not stabilised": "bad",
    "attenuated": "good",
    "not attenuated": "bad",
}


def run_content(result: Result) -> dict[str, Any]:
    is_flow = result.reynolds is not None
    trials = result.verification.rows if result.verification else []
    return {
        "subject": f"Re {result.reynolds:g}" if is_flow else "matrices",
        "headline": headline(result),
        "tone": _tone(result),
        "warnings": result.warnings,
        "figures": key_figures(result),
        "columns": COLUMNS,
        "trials": [(row, cells(row)) for row in trials],
        "has_case": is_flow,
    }


def run_sections(result: Result, animated: bool) -> Iterator[Section]:
    """The animation also writes wake.gif. Nothing else here writes."""
    sources, is_flow = Sources(result), result.reynolds is not None
    scene = Scene(sources)
    yield _section("The trials over time", sources, trial_charts.energies)
    yield _section("Along the span", sources, span_charts.growth_rates)
    if result.placement:
        places = _section("Placement", scene, mesh_pictures.placed_devices)
        scores = placement_pictures.trade_off, placement_pictures.before_and_after
        compared = _section("", sources, *scores)
        yield Section(places.title, places.pictures + compared.pictures, compared.gaps)
    if result.simulation and result.simulation.free_energy is not None:
        charts = noise_pictures.spectra, noise_pictures.energy_along_stream
        yield _section("Under noise", scene, *charts, noise_pictures.fluctuations)
        yield _section("The flow", scene, field_pictures.steady_state)
    elif is_flow:
        slices = field_pictures.before_and_after, field_pictures.steady_state
        film = [field_pictures.animation] if animated else []
        yield _section("The flow", scene, *film, *slices)
        yield _section("Vortices", sources, vortex_pictures.vortices)
        if sources.holds("steady", "velocity_q"):
            yield _section("The flow from above", Scene(Sources(result, across=1)), *slices)
    if result.simulation or sources.has("timeseries.csv"):
        signals = time_charts.energy, time_charts.inputs, time_charts.forces, time_charts.cost
        yield _section("Over time", sources, time_charts.inflow, *signals)
    if is_flow:
        yield _section("Gain scheduling", scene, capture_pictures.bubbles)
    curves = gain_pictures.harmonic_gains, gain_pictures.transient_growth
    yield _section("Amplification", scene, *curves, gain_pictures.optimal_fields)
    linear = linear_charts.spectra, linear_charts.convergence, linear_charts.bode
    yield _section("The linear system", sources, *linear)
    if is_flow:
        yield _section("Mode and gain", scene, field_pictures.leading_mode, field_pictures.gains)
        maps = placement_pictures.sensitivities, placement_pictures.reaches
        yield _section("Where devices have effect", scene, *maps)
        yield _section("Mesh and devices", scene, mesh_pictures.meshes, _check_devices)
        yield _section("Resolution", scene, resolution_pictures.error_maps)


def _section[T](title: str, source: T, *makers: Callable[[T], list[Picture]]) -> Section:
    section = Section(title)
    for make in makers:
        try:
            section.pictures += make(source)
        except LostSourceError as error:
            if str(error) not in section.gaps:
                section.gaps.append(str(error))
    return section


def _check_devices(scene: Scene) -> list[Picture]:
    """The mesh is drawn without the devices if their record is lost, but the page must say so."""
    if scene.sources.has("system.mat") or scene.sources.has("stages/linearize.npz"):
        scene.sources.array("linearize", "actuator_points")
    return []


def _tone(result: Result) -> Tone:
    found = result.verification
    if found and found.passed < found.trials:
        return "doubtful" if found.passed else "bad"
    if result.simulation:
        return _TONES.get(result.simulation.verdict, "neutral")
    if result.closed_loop:
        return "good" if result.closed_loop[0].real < 0 else "bad"
    return "neutral"
