"""Uniform refinement: each triangle becomes four, and each tetrahedron eight.

The mid-edge nodes turn into vertices. New nodes follow their cell's quadratic map, so the domain
stays exactly as it was, curved walls included.
"""

from dataclasses import replace

import numpy as np

from stillwake.core.runtime.parallel import Array, Indices
from stillwake.mesh.planar import edge_keys
from stillwake.mesh.simplices import EDGES, QUARTERS, node_places, shapes
from stillwake.mesh.triangulation import Triangulation, among

# By dimension: the vertices of a simplex's parts among its nodes. They are turned like it.
_PARTS = {1: np.array([[0, 2], [2, 1]]), 2: QUARTERS}
# A tetrahedron loses its corners, and the octahedron that is left is cut along a diagonal.
_CORNERS = [[0, 4, 6, 7], [4, 1, 5, 8], [6, 5, 2, 9], [7, 8, 9, 3]]
_DIAGONALS = np.array([[4, 9], [5, 7], [6, 8]])
# For each diagonal: the other four nodes, in the order that goes around it.
_RINGS = [[5, 6, 7, 8], [4, 8, 9, 6], [5, 9, 7, 4]]
EIGHTHS = np.array(
    [
        [*_CORNERS, *([*diagonal, ring[k - 1], ring[k]] for k in range(4))]
        for diagonal, ring in zip(_DIAGONALS, _RINGS, strict=True)
    ]
)
"""For each diagonal: the vertices of a tetrahedron's eight parts among its nodes."""
# Of a diagonal's squared length: far above rounding, and too little to spoil a cell's shape.
_TIE_BREAK = 1e-3


def refined(mesh: Triangulation, times: int = 1) -> Triangulation:
    """The old nodes keep their numbers, and the groups their names."""
    for _ in range(times):
        mesh = _split(mesh)
    return mesh


def _split(mesh: Triangulation) -> Triangulation:
    dimension = mesh.dimension
    count = len(mesh.points)
    parts = EIGHTHS[_shortest_diagonals(mesh)] if dimension == 3 else QUARTERS[None]
    parts = np.broadcast_to(parts, (len(mesh.cells), *parts.shape[1:]))
    corners = mesh.cells[np.arange(len(parts))[:, None, None], parts]
    _, first, edge_of = np.unique(
        edge_keys(corners[..., EDGES[dimension]], count).ravel(),
        return_index=True,
        return_inverse=True,
    )
    cell, part, edge = np.unravel_index(first, (*parts.shape[:2], len(EDGES[dimension])))
    ends = parts[cell[:, None], part[:, None], EDGES[dimension][edge]]
    added = _mapped(mesh.points[mesh.cells[cell]], node_places(dimension)[ends].mean(axis=1))
    corners = corners.reshape(-1, dimension + 1)
    slits = mesh.slits.reshape(-1, dimension)
    if len(slits):
        slits = slits[among(slits, mesh.cell_facets()[:, :dimension])]
    *tagged, slits = _split_facets(mesh, [*(group.facets for group in mesh.groups), slits])
    return replace(
        mesh,
        points=np.vstack([mesh.points, added]),
        cells=np.hstack([corners, count + edge_of.reshape(len(corners), -1)]),
        groups=tuple(replace(g, facets=own) for g, own in zip(mesh.groups, tagged, strict=True)),
        slits=slits,
    )


def _mapped(nodes: Array, places: Array) -> Array:
    """From a vertex of its own, so that a thin cell far from the origin keeps its digits."""
    return nodes[:, 0] + np.einsum("ka,kax->kx", shapes(places), nodes - nodes[:, :1])


def _shortest_diagonals(mesh: Triangulation) -> Indices:
    """They keep the parts from growing flatter with each refinement.

    Ties are common. They go to the diagonal that points more to the mesh's centre, a choice that
    every symmetry of the mesh respects.
    """
    ends = mesh.points[mesh.cells[:, _DIAGONALS]]
    diagonals = ends[:, :, 1] - ends[:, :, 0]
    outward = ends.mean(axis=(1, 2)) - mesh.points.mean(axis=0)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    radial = np.einsum("kdx,kx->kd", diagonals, outward)
    return (np.sum(diagonals**2, axis=2) - _TIE_BREAK * radial**2).argmin(axis=1)


def _split_facets(mesh: Triangulation, blocks: list[Indices]) -> list[Indices]:
    """Each block has rows of vertices. The parts face the way that their facet did."""
    dimension = mesh.dimension
    count = len(mesh.points)
    keys, first = np.unique(edge_keys(mesh.cells[:, EDGES[dimension]], count), return_index=True)
    middles = mesh.cells[:, dimension + 1 :].ravel()[first]
    split = []
    for facets in blocks:
        own = middles[np.searchsorted(keys, edge_keys(facets[:, EDGES[dimension - 1]], count))]
        split.append(np.hstack([facets, own])[:, _PARTS[dimension - 1]].reshape(-1, dimension))
    return split
