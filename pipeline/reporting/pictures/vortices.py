"""The vortices of a 3D flow as shaded surfaces, drawn without a display."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba

from stillwake.mesh.boundaries.sides import unit
from stillwake.mesh.level_sets import level_surface
from stillwake.mesh.simplices import QUARTERS
from stillwake.mesh.triangulation import Triangulation
from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.pictures.quantities import is_at_rest, moves
from stillwake.reporting.sources import Sources

type Layer = tuple[np.ndarray, tuple[float, ...]]
"""Triangles (corner, x), and their colour."""

# From the flow to the viewer, who stands a little upstream and above, and to the lamp.
_VIEW = unit(np.array([-0.3, 0.55, 1.0]))
_LAMP = unit(np.array([-0.4, 0.8, 0.7]))
_BODY = to_rgba("#7b8798")
_VEIL = to_rgba("#b9c4d2", 0.16)
# A surface encloses this share of the integral of its field, where that is positive.
_ENCLOSED = 0.75
# Turns about the stream, by the axis that then points up.
_TURNS = {"y": np.eye(3), "z": np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])}


def vortices(sources: Sources) -> list[Picture]:
    """All on the same levels and in one frame, so that they compare."""
    if not sources.holds("steady", "velocity_q"):
        return []
    mesh = sources.whole_mesh
    run = sources.result.simulation
    body = mesh.points[sources.body_faces[:, QUARTERS].reshape(-1, 3)], _BODY
    q = sources.array("steady", "velocity_q")
    if at_rest := is_at_rest(sources):
        if run is None or not moves(sources, "simulate", "switch_on_"):
            return []
        q = sources.array("simulate", "switch_on_q")
    q_level = _level(mesh, q)
    caption = f"The veil is the surface Q = {q_level:.2g}."
    up = "y"

    def flow(stage: str, name: str) -> list[Layer]:
        q = sources.array(stage, f"{name}_q")
        return [body, (level_surface(mesh, q - q_level, mesh.points), _VEIL)]

    scenes = {"Vortices of the base flow": flow("steady", "velocity")}
    if run:
        times = (
            {"switch_on": f"at switch-on, t = {run.switch_on or 0:.4g}"} if run.switch_on else {}
        )
        times["final"] = f"at the end, t = {run.end:.4g}"
        steady = sources.array("steady", "velocity_vorticity")
        curls = {name: sources.array("simulate", f"{name}_vorticity") - steady for name in times}
        if run.inflow:
            curls = {n: sources.array("simulate", f"{n}_deviation_vorticity") for n in times}
        squares = next(iter(curls.values())) ** 2
        # Only a flow that hardly varies along z has next to no vorticity along the stream.
        axis = 0 if squares[:, 0].sum() > 0.01 * squares.sum() else 2
        level = np.sqrt(_level(mesh, squares[:, axis]))
        scenes = {}
        for name, when in times.items():
            scenes[f"Vortices {when}"] = flow("simulate", name) + [
                (
                    level_surface(mesh, sign * curls[name][:, axis] - level, mesh.points),
                    to_rgba(tint),
                )
                for sign, tint in ((1, canvas.ORANGE), (-1, "#3d8bd4"))
            ]
        if axis == 0:
            up = _upward(mesh, next(iter(curls.values()))[:, 0], level)
        caption += (
            f" Orange and blue: the perturbation's vorticity along {'xyz'[axis]} is ±{level:.2g}."
        )
    caption += f" {'x runs' if at_rest else 'The flow comes'} from the left, and {up} is up."
    frame = np.vstack([triangles for layers in scenes.values() for triangles, _ in layers])
    return [
        Picture(
            title,
            f"{title}, as surfaces",
            _drawn(layers, frame, _TURNS[up]),
            caption,
            name=title.partition(",")[0],
        )
        for title, layers in scenes.items()
        if len(frame)
    ]


def _level(mesh: Triangulation, field: np.ndarray) -> float:
    corners = mesh.points[mesh.corners]
    means = field[mesh.cells].mean(axis=1).clip(min=0)
    weights = np.linalg.det(corners[:, 1:] - corners[:, :1]) * means
    if not weights.any():
        return np.inf
    return float(np.quantile(means, 1 - _ENCLOSED, weights=weights, method="inverted_cdf"))


def _upward(mesh: Triangulation, curl: np.ndarray, level: float) -> str:
    """The view in which the two threads of a bent wake do not hide each other."""
    corners = mesh.points[mesh.corners]
    means = curl[mesh.cells].mean(axis=1)
    weights = np.linalg.det(corners[:, 1:] - corners[:, :1]) * means * (np.abs(means) > level)
    if not weights.any():
        return "y"
    depths = corners.mean(axis=1)[:, 1:] @ _VIEW[1:]
    depths -= np.average(depths, weights=np.abs(weights))
    return "z" if abs(weights @ depths) > 0.6 * np.abs(weights) @ np.abs(depths) else "y"


def _drawn(layers: list[Layer], frame: np.ndarray, turn: np.ndarray) -> canvas.Drawing:
    """Triangles are painted from the back to the front. `frame` has those that must fit."""
    right = unit(np.cross([0, 1, 0], _VIEW))
    screen = np.column_stack([right, np.cross(_VIEW, right)])
    corners = np.vstack([triangles for triangles, _ in layers]) @ turn
    colours = np.vstack([np.tile(colour, (len(triangles), 1)) for triangles, colour in layers])
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals @ _LAMP) / (np.linalg.norm(normals, axis=1) + 1e-300)
    colours[:, :3] *= 0.5 + 0.5 * facing[:, None]
    order = np.argsort(corners.mean(axis=1) @ _VIEW)
    # An outline closes the seams of a solid surface, but would show in a veil.
    widths = 0.3 * (colours[order, 3] == 1)
    seen = frame.reshape(-1, 3) @ turn @ screen
    left, bottom = seen.min(axis=0)
    end, top = seen.max(axis=0)
    figure = canvas.blank(5.0, 0.2 + min(2.8, 4.8 * (top - bottom) / (end - left)))
    axes = figure.add_axes((0.02, 0.03, 0.96, 0.94))
    axes.add_collection(
        PolyCollection(list(corners[order] @ screen), color=colours[order], lw=widths)
    )
    axes.set(xlim=(left, end), ylim=(bottom, top), aspect="equal")
    axes.set_axis_off()
    return figure
