"""What a sweep over `mesh.level` or `mesh.refine` shows of each figure's error."""

import json
from collections.abc import Sequence

from stillwake.case.changes import place_of
from stillwake.case.settings import MeshSettings
from stillwake.mesh.built_in.catalogue import DIMENSIONS, expected_unknowns
from stillwake.mesh.extrapolation import extrapolated
from stillwake.store.results import ConvergenceFigures, SweepPoint
from stillwake.sweeps.points import Point

_MESH_KEYS = (("mesh", "level"), ("mesh", "refine"))
_QUANTITIES = (
    "drag",
    "nusselt",
    "growth_rate",
    "frequency",
    "margin",
    "harmonic_gain",
    "transient_growth",
)


def convergence(points: Sequence[Point], rows: Sequence[SweepPoint]) -> list[ConvergenceFigures]:
    """For each figure, along each series of points that differ in one of these keys alone."""
    sizes = {point.name: _cell_size(point.case.mesh) for point in points}
    found = []
    for key in (key for key in points[0].settings if place_of(key) in _MESH_KEYS):
        series: dict[str, list[SweepPoint]] = {}
        for row in rows:
            others = {name: value for name, value in row.settings.items() if name != key}
            series.setdefault(json.dumps(others), []).append(row)
        for label, members in series.items():
            for quantity in _QUANTITIES:
                known = {sizes[r.folder]: r for r in members if getattr(r, quantity) is not None}
                falling = sorted(known, reverse=True)
                values = [getattr(known[size], quantity) for size in falling]
                if len(values) > 1:
                    figures = ConvergenceFigures(
                        over=key,
                        settings=json.loads(label),
                        quantity=quantity,
                        meshes=len(values),
                        finest=values[-1],
                        **extrapolated(falling, values)._asdict(),
                    )
                    found.append(figures)
    return found


def _cell_size(mesh: MeshSettings) -> float:
    """Up to a factor that is the same for all meshes of a geometry or a file."""
    size = 0.5**mesh.refine
    if mesh.geometry is not None and mesh.level is not None:
        dimension = DIMENSIONS[mesh.geometry]
        size *= expected_unknowns(mesh.level, dimension) ** (-1 / dimension)
    return size
