"""The mesh, with its actuators and sensors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from stillwake.mesh.triangulation import Triangulation
from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.pictures.scene import Scene
from stillwake.reporting.pictures.window import Window, around, bounds

# Agg refuses a single path that is too long.
_EDGES_AT_ONCE = 10_000
# More labels would hide each other.
_MOST_NAMED = 24
_LOOKS = {
    "actuator": ("u", canvas.ORANGE),
    "sensor": ("y", canvas.BLUE),
    "objective": ("z", canvas.GREEN),
    "disturbance": ("w", canvas.PURPLE),
}


def meshes(scene: Scene) -> list[Picture]:
    """The wake's window, then a close view and the whole domain where those show more."""
    mesh = scene.sources.mesh
    wake = scene.wake
    axes = _mesh(mesh, wake, 6.0)
    kinds = " and ".join(f"{kind}s" for kind in _LOOKS if len(scene.devices(kind)))
    _mark_devices(axes, scene, wake)
    alt = f"The triangles of the mesh, with the {kinds}" if kinds else "The triangles of the mesh"
    whole = scene.sources.whole_mesh
    caption = f"{len(whole.cells)} triangles with {len(whole.points)} nodes."
    if whole.dimension == 3:
        caption = f"{caption.replace('triangles', 'tetrahedra')} {scene.described(wake)}"
        caption += " The devices are projected on that plane." * bool(kinds)
    if scene.sources.mirror:
        caption += " They are drawn with their mirror image."
    if kinds:
        caption += " Actuators (u) are orange, and sensors (y) blue."
    if len(scene.devices("objective")):
        caption += " Objectives (z) are green."
    if len(scene.devices("disturbance")):
        caption += " Disturbances (w) are purple."
    pictures = [Picture("Mesh", alt, canvas.finished(axes), caption, wide=True)]
    close = around(np.vstack([scene.bodies, scene.devices("actuator")[:, 1:]]), scene.domain, 0.5)
    if close.size[0] < 0.5 * wake.size[0]:
        axes = _mesh(mesh, close, 4.4)
        _mark_devices(axes, scene, close)
        alt = "A close view of the mesh around the bodies and actuators"
        pictures.append(Picture("Close view", alt, canvas.finished(axes)))
    if (wake.size < 0.99 * scene.domain.size).any():
        axes = _mesh(mesh, scene.domain, 4.4)
        axes.add_patch(Rectangle(tuple(wake.low), *wake.size, fill=False, ec=canvas.GREEN, lw=1.6))
        alt = "The mesh of the whole domain"
        caption = "The green frame is the part shown above."
        pictures.append(Picture("Whole domain", alt, canvas.finished(axes), caption))
    return pictures


def placed_devices(scene: Scene) -> list[Picture]:
    """Where `place` has put the devices, with the given places in grey."""
    pictures: list[Picture] = []
    for title, kinds, margin, inches in (
        ("The chosen places", _LOOKS, 0.2, 6.0),
        ("The chosen actuators", ["actuator"], 0.5, 4.4),
    ):
        points = [scene.devices(kind, stage)[:, 1:] for kind in kinds for stage in (None, "place")]
        window = around(np.vstack([scene.bodies, *points]), scene.domain, margin)
        axes = _mesh(scene.sources.mesh, window, inches, "#d5dae1")
        for kind in ("actuator", "sensor"):
            axes.plot(*scene.devices(kind)[:, 1:].T, "o", c=canvas.GREY, ms=8, mew=0, alpha=0.5)
        _mark_devices(axes, scene, window, "place")
        caption = (
            "Actuators (u) are orange, sensors (y) blue, objectives (z) green, old places grey."
        )
        alt = f"{title} on the mesh"
        figure = canvas.finished(axes)
        pictures.append(Picture(title, alt, figure, caption * (not pictures), wide=not pictures))
    return pictures


def _mesh(mesh: Triangulation, window: Window, inches: float, shade: str = "#8b96a5") -> Axes:
    axes = canvas.plan(window, inches)
    edges = mesh.cell_facets()[:, [0, 2, 1]]
    _, first, uses = np.unique(edges[:, 1], return_index=True, return_counts=True)
    paths = mesh.points[edges[first]]
    seen = ((paths.max(axis=1) >= window.low) & (paths.min(axis=1) <= window.high)).all(axis=1)
    fine = float(np.clip(0.35 * np.sqrt(5000 / (seen.sum() + 1)), 0.08, 0.45))
    for chosen, colour, width in ((seen, shade, fine), (seen & (uses == 1), canvas.INK, 1.0)):
        broken = np.pad(paths[chosen], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        for start in range(0, len(broken), _EDGES_AT_ONCE):
            part = broken[start : start + _EDGES_AT_ONCE].reshape(-1, 2)
            axes.plot(*part.T, color=colour, lw=width, snap=False, zorder=1 + width / 10)
    return axes


def _mark_devices(axes: Axes, scene: Scene, window: Window, stage: str | None = None) -> None:
    # No label may hide a probe.
    taken = [
        row[1:]
        for kind in ("sensor", "objective")
        for row in scene.devices(kind, stage)[:_MOST_NAMED]
    ]
    for kind, (letter, colour) in _LOOKS.items():
        rows = scene.devices(kind, stage)
        numbers = np.unique(rows[:, 0])
        for number in numbers:
            points = rows[rows[:, 0] == number, 1:]
            size = 7 if len(points) == 1 + bool(scene.sources.mirror) else 3.5
            axes.plot(*points.T, "o", color=colour, ms=size, mew=0, zorder=4)
            if len(numbers) <= _MOST_NAMED and (label := _label_place(points, window, taken)):
                anchor, side = label
                axes.annotate(
                    f"{letter}{number:.0f}",
                    tuple(anchor),
                    (0, 7 * side),
                    textcoords="offset points",
                    ha="center",
                    va="bottom" if side > 0 else "top",
                    color=colour,
                    fontsize=10,
                    fontweight="bold",
                    bbox={"boxstyle": "round,pad=0.12", "fc": "white", "lw": 0, "alpha": 0.85},
                )


def _label_place(
    points: np.ndarray, window: Window, taken: list[np.ndarray]
) -> tuple[np.ndarray, int] | None:
    """A device's top or bottom point and that side: away from the middle, unless it is taken."""
    centre = np.mean(bounds(points), axis=0)
    reach = 0.025 * window.size[0]
    outward = 1 if centre[1] >= window.low[1] + 0.49 * window.size[1] else -1
    for side in (outward, -outward):
        anchor = points[(side * points[:, 1]).argmax()]
        place = anchor + np.array([0, side * reach])
        if all(np.abs(place - other).max() > 0.99 * reach for other in taken):
            taken.append(place)
            return anchor, side
    return None
