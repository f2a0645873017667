"""A whole mesh as plain arrays, before it is spread over the ranks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class EdgeGroup:
    """Edges that a mesh file tags together. It has a name, a number or both."""

    name: str | None
    number: int | None
    edges: NDArray[np.int64]  # (k, 2) vertex indices


@dataclass(frozen=True)
class Triangulation:
    """Six-node triangles in gmsh's order: three vertices, then the nodes on edges 01, 12, 20.

    Every point belongs to a cell and every cell is anticlockwise. A point's index is the number
    under which its unknowns are stored, whatever the number of ranks.
    """

    points: NDArray[np.float64]  # (n, 2)
    cells: NDArray[np.int64]  # (m, 6)
    groups: tuple[EdgeGroup, ...]
    notes: tuple[str, ...] = ()
    """What the reader changed or passed over, for the user."""

    def boundary_edges(self) -> NDArray[np.int64]:
        """Rows (start, end, middle) of the outer edges, with the fluid on their left."""
        edges = self.cells[:, [[0, 1, 3], [1, 2, 4], [2, 0, 5]]].reshape(-1, 3)
        uses = np.bincount(edges[:, 2], minlength=len(self.points))
        return edges[uses[edges[:, 2]] == 1]
