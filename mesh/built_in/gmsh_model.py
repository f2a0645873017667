"""Meshing the built-in geometries, in a gmsh model that leaves the caller's own as it was."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from uuid import uuid4

import gmsh
import numpy as np

from stillwake.mesh.triangulation import FacetGroup, Triangulation

INLET, OUTLET, SIDES, BODY, AXIS = 1, 2, 3, 4, 5
_GROUP_NAMES = {INLET: "Inlet", OUTLET: "Outlet", SIDES: "Sides", BODY: "Body", AXIS: "Axis"}
_GMSH_LINE3 = 8
_GMSH_TRIANGLE6 = 9
# The count of unknowns moves in steps with the cell size, so a closer aim is seldom met.
_UNKNOWNS_TOLERANCE = 0.02
# Each attempt meshes anew. If none is within the tolerance, the nearest is taken.
_SIZING_ATTEMPTS = 6

# Options are global in gmsh, so a caller's choices would otherwise shape our meshes.
_OPTIONS = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Geometry.AutoCoherence": 1,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Mesh.Algorithm": 6,
    "Mesh.RandomSeed": 1,
    "Mesh.RandomFactor": 1e-9,
    "Mesh.Smoothing": 3,
    "Mesh.RecombineAll": 0,
    "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.ElementOrder": 2,
    "Mesh.SecondOrderLinear": 0,
    "Mesh.HighOrderOptimize": 0,
    "Mesh.FlexibleTransfinite": 0,
    "Mesh.LcIntegrationPrecision": 1e-5,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MinimumLineNodes": 2,
    "Mesh.MinimumCircleNodes": 7,
    "Mesh.MinimumCurveNodes": 3,
}


@contextmanager
def private_model() -> Iterator[None]:
    """Make an empty model the current one, set to give second-order triangles."""
    with ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for option, value in _OPTIONS.items():
            undo.callback(gmsh.option.setNumber, option, gmsh.option.getNumber(option))
            gmsh.option.setNumber(option, value)
        gmsh.model.add(f"stillwake-{uuid4().hex}")
        undo.callback(gmsh.model.remove)
        yield


def extracted(curves: dict[int, list[int]]) -> Triangulation:
    """The current model's triangles. `curves` has those of each group."""
    elements = gmsh.model.mesh.getElementsByType
    used, cells = np.unique(elements(_GMSH_TRIANGLE6)[1], return_inverse=True)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order], used)], :2]
    groups = []
    for number, members in curves.items():
        nodes = np.concatenate([elements(_GMSH_LINE3, curve)[1] for curve in members])
        edges = np.searchsorted(used, nodes.reshape(-1, 3)[:, :2])
        groups.append(FacetGroup(_GROUP_NAMES[number], number, edges))
    return Triangulation(points, cells.reshape(-1, 6), tuple(groups))


def sized(
    make: Callable[[float], Triangulation], scale: float, target: int, fixed: tuple[int, ...]
) -> Triangulation:
    """The mesh at a scale of the cells that gives about so many unknowns off the `fixed` groups."""
    attempts = []
    for _ in range(_SIZING_ATTEMPTS):
        mesh = make(scale)
        facets = np.vstack([group.facets for group in mesh.groups if group.number in fixed])
        held = len(np.unique(facets)) + len(facets) * (1.0 if mesh.dimension == 2 else 1.5)
        ratio = mesh.dimension * (len(mesh.points) - held) / target
        attempts.append((abs(ratio - 1), mesh))
        if abs(ratio - 1) <= _UNKNOWNS_TOLERANCE:
            break
        scale *= math.sqrt(ratio)
    return min(attempts, key=lambda attempt: attempt[0])[1]
