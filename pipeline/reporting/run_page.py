"""What the page of a run holds, be it of a flow or of a user's matrices."""

from collections.abc import Callable
from typing import Any

from stillwake.reporting.charts import linear as linear_charts
from stillwake.reporting.charts import time_series as time_charts
from stillwake.reporting.content import Picture, Section, Tone
from stillwake.reporting.pictures import capture as capture_pictures
from stillwake.reporting.pictures import fields as field_pictures
from stillwake.reporting.pictures import meshes as mesh_pictures
from stillwake.reporting.pictures import placement as placement_pictures
from stillwake.reporting.pictures import vortices as vortex_pictures
from stillwake.reporting.pictures.scene import Scene
from stillwake.reporting.sources import LostSourceError, Sources
from stillwake.reporting.verdict import figures, headline
from stillwake.store.results import Result

_TONES: dict[str, Tone] = {
    "stabilised": "good",
    "decaying": "doubtful",
    "held at a noise floor": "doubtful",
    "not stabilised": "bad",
}


def run_content(result: Result) -> dict[str, Any]:
    sources, sections = Sources(result), []
    scene, is_flow = Scene(sources), result.reynolds is not None
    if result.placement:
        section = _section("Placement", scene, mesh_pictures.placed_devices)
        compared = _section(
            "", sources, placement_pictures.trade_off, placement_pictures.before_and_after
        )
        sections.append(Section(section.title, section.pictures + compared.pictures, compared.gaps))
    if is_flow:
        fields = field_pictures.animation, field_pictures.before_and_after
        sections.append(_section("The flow", scene, *fields, field_pictures.steady_state))
        sections.append(_section("Vortices", sources, vortex_pictures.vortices))
        if sources.holds("steady", "velocity_q"):
            slices = field_pictures.before_and_after, field_pictures.steady_state
            sections.append(_section("The flow from above", Scene(Sources(result, 1)), *slices))
    if result.simulation or sources.has("timeseries.csv"):
        charts = time_charts.energy, time_charts.inputs, time_charts.forces
        sections.append(_section("Over time", sources, *charts, time_charts.cost))
    if is_flow:
        sections.append(_section("The sequence of laws", scene, capture_pictures.bubbles))
    charts = linear_charts.spectra, linear_charts.convergence, linear_charts.bode
    sections.append(_section("The linear system", sources, *charts))
    if is_flow:
        fields = field_pictures.leading_mode, field_pictures.gains
        sections.append(_section("Mode and gain", scene, *fields))
        fields = placement_pictures.sensitivities, placement_pictures.reaches
        sections.append(_section("Where devices have effect", scene, *fields))
        sections.append(_section("Mesh and devices", scene, mesh_pictures.meshes, _check_devices))
    return {
        "subject": f"Re {result.reynolds:g}" if is_flow else "matrices",
        "headline": headline(result),
        "tone": _tone(result),
        "warnings": result.warnings,
        "figures": figures(result),
        "sections": [section for section in sections if section.pictures or section.gaps],
        "has_case": is_flow,
    }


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
    if result.simulation:
        return _TONES.get(result.simulation.verdict, "neutral")
    if result.closed_loop:
        return "good" if result.closed_loop[0].real < 0 else "bad"
    return "neutral"
