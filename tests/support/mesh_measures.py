"""Areas and lengths of a Triangulation, by quadrature along its curved edges."""

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def _along(mesh, edges):
    start, end, middle = mesh.points[edges.T][:, :, None]
    s = _NODES[:, None]
    slope, bend = (end - start) / 2, (start + end) / 2 - middle
    return middle + slope * s + bend * s**2, slope + 2 * bend * s


def area(mesh):
    """By Green's theorem, so it is right only if the boundary has the fluid on its left."""
    position, tangent = _along(mesh, mesh.boundary_edges())
    return float((position[..., 0] * tangent[..., 1] @ _WEIGHTS).sum())


def lengths(mesh):
    """The length of each group's outer edges, by the group's number."""
    outer = {frozenset(edge[:2]): edge for edge in mesh.boundary_edges().tolist()}
    result = {}
    for group in mesh.groups:
        edges = np.array([outer[frozenset(edge)] for edge in group.edges.tolist()])
        speed = np.linalg.norm(_along(mesh, edges)[1], axis=2)
        result[group.number] = float((speed @ _WEIGHTS).sum())
    return result
