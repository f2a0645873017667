"""The backward-facing step: an inlet channel [−10, 0] × [0, 1], and behind it [0, 35] × [−1, 1].

Its flow varies far less along the stream than across it, so the mesh is a graded grid of long
cells, each cut in two.
"""

import numpy as np

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.triangulation import FacetGroup, Triangulation, with_mid_edge_nodes

# Places along x, with the cells' relative lengths there. The optimal perturbations start as short
# waves at the edge, and grow along the shear layer until about x = 25.
_UPSTREAM = ([-10.0, -5.0, -2.0, -0.5, 0.0], [5.0, 2.2, 0.7, 0.4, 0.2])
_DOWNSTREAM = ([0.0, 0.5, 3.0, 10.0, 27.0, 35.0], [0.2, 0.4, 0.75, 1.0, 1.25, 2.5])
# The same from the edge to either wall, in the same unit.
_ACROSS = ([0.0, 0.3, 1.0], [0.12, 0.3, 0.36])
# For the integral of the cells' density.
_SAMPLES = 2001
# A cell of the grid has four nodes of its own, with two velocities each.
_UNKNOWNS_PER_CELL = 8


def step_with_unknowns(target: int) -> Triangulation:
    """The mesh with about this many free velocity unknowns, and the groups Inlet, Outlet, Sides."""
    gradings = _UPSTREAM, _DOWNSTREAM, _ACROSS
    before, behind, across = (_cell_counts(*grading)[1][-1] for grading in gradings)
    density = np.sqrt(target / (_UNKNOWNS_PER_CELL * across * (before + 2 * behind)))
    rows = max(round(density * across), 2)
    # A column of cells has this many free unknowns upstream, and downstream.
    density = target / (before * (8 * rows - 4) + behind * (16 * rows - 4))
    upstream = _graded(*_UPSTREAM, round(density * before))
    x = np.concatenate([upstream[:-1], _graded(*_DOWNSTREAM, round(density * behind))])
    upper = _graded(*_ACROSS, rows)
    y = np.concatenate([-upper[:0:-1], upper])

    grid = np.stack(np.meshgrid(x, y, indexing="ij"), axis=2).reshape(-1, 2)
    triangles = grid_triangles(len(x), len(y))
    in_fluid = (grid[triangles].mean(axis=1) > 0).any(axis=1)
    used, corners = np.unique(triangles[in_fluid], return_inverse=True)
    points, cells = with_mid_edge_nodes(grid[used], [corners.reshape(-1, 3)])

    edges = Triangulation(points, cells, ()).boundary_facets()[:, :2]
    inlet, outlet = ((points[edges, 0] == end).all(axis=1) for end in (x[0], x[-1]))
    parts = {"Inlet": inlet, "Outlet": outlet, "Sides": ~(inlet | outlet)}
    groups = (FacetGroup(name, n, edges[part]) for n, (name, part) in enumerate(parts.items(), 1))
    return Triangulation(points, cells, tuple(groups))


def _cell_counts(places: list[float], lengths: list[float]) -> tuple[Array, Array]:
    """Points from the first place to the last, and how many cells of these lengths reach each."""
    points = np.linspace(places[0], places[-1], _SAMPLES)
    shares = np.diff(points) / np.interp((points[1:] + points[:-1]) / 2, places, lengths)
    return points, np.concatenate([[0.0], np.cumsum(shares)])


def _graded(places: list[float], lengths: list[float], cells: int) -> Array:
    points, counts = _cell_counts(places, lengths)
    return np.interp(np.linspace(0, counts[-1], cells + 1), counts, points)


def grid_triangles(columns: int, rows: int) -> Indices:
    """Two for each cell of a grid of so many points. Alternating diagonals would damp the waves."""
    i, j = np.indices((columns - 1, rows - 1)).reshape(2, -1)
    around = (i * rows + j)[:, None] + np.array([0, rows, rows + 1, 1])
    return around[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
