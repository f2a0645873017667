"""The box [0, 4] × [0, 1] of Rayleigh-Bénard convection, as an even grid of cells cut in two."""

import numpy as np

from stillwake.mesh.built_in.step import grid_triangles
from stillwake.mesh.triangulation import FacetGroup, Triangulation, with_mid_edge_nodes

_WIDTH = 4.0
# Between the case's twelve heaters. With a vertex at each, the mesh holds their hats exactly.
_GAPS = 11
# A cell of the grid has four nodes of its own, each with two velocities and a temperature.
_UNKNOWNS_PER_CELL = 12


def box_with_unknowns(target: int) -> Triangulation:
    """The mesh with about this many free unknowns, and the groups Floor, Lid and Ends."""
    columns = _GAPS * max(round(np.sqrt(_WIDTH * target / _UNKNOWNS_PER_CELL) / _GAPS), 1)
    rows = max(round((target / (6 * columns - 1) + 1) / 2), 2)
    x, y = np.linspace(0, _WIDTH, columns + 1), np.linspace(0, 1, rows + 1)
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), axis=2).reshape(-1, 2)
    points, cells = with_mid_edge_nodes(grid, [grid_triangles(len(x), len(y))])

    edges = Triangulation(points, cells, ()).boundary_facets()[:, :2]
    floor, lid = ((points[edges, 1] == height).all(axis=1) for height in (0, 1))
    parts = {"Floor": floor, "Lid": lid, "Ends": ~(floor | lid)}
    groups = (FacetGroup(name, n, edges[part]) for n, (name, part) in enumerate(parts.items(), 1))
    return Triangulation(points, cells, tuple(groups))
