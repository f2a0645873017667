"""From values at a mesh's nodes to pixels, by one sparse matrix that serves every field."""

import numpy as np
from scipy import sparse

from stillwake.mesh.boundaries.outline import turned_left
from stillwake.mesh.simplices import QUARTERS, node_places, shapes
from stillwake.mesh.triangulation import Triangulation
from stillwake.reporting.pictures.window import Window

# Bounds the memory of a batch to some 50 MB.
_PIXELS_AT_ONCE = 500_000
# Two to a pixel, on an edge that is many times longer than the picture.
_MOST_SAMPLES = 20_000


class Raster:
    """The window at the largest size that fits `width` pixels, and half as many in height."""

    def __init__(self, mesh: Triangulation, window: Window, width: int) -> None:
        self.window = window
        density = min(width / window.size[0], width / 2 / window.size[1])
        self.width, self.height = (max(round(side * density), 1) for side in window.size)
        counts = np.array([self.width, self.height])
        # Whole numbers are the pixels' centres, and rows run downwards.
        places = (mesh.points - window.low) / window.size * counts - 0.5
        places[:, 1] = self.height - 1 - places[:, 1]
        # A cell is cut in four, so that its pieces follow a curved edge.
        pieces, within = _locate(places[mesh.cells[:, QUARTERS].reshape(-1, 3)], counts)
        inside = pieces >= 0
        cells, quarters = np.divmod(pieces[inside], len(QUARTERS))
        corners = node_places(2)[QUARTERS][quarters]
        values = shapes(np.einsum("pi,pir->pr", within[inside], corners)).astype(np.float32)
        starts = np.concatenate([[0], 6 * np.cumsum(inside)])
        self._matrix = sparse.csr_array(
            (values.ravel(), mesh.cells[cells].ravel(), starts),
            shape=(len(inside), len(places)),
        )
        self.fluid = inside.reshape(self.height, self.width)
        _draw_thin_walls(self.fluid, places[mesh.boundary_facets()])

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """Rows of pixels from the top, zero where there is no fluid."""
        return (self._matrix @ np.nan_to_num(field.astype(np.float32))).reshape(self.fluid.shape)


def _draw_thin_walls(fluid: np.ndarray, edges: np.ndarray) -> None:
    """A wall that is thinner than a pixel has fluid right behind it, and is made solid in place."""
    counts = np.array(fluid.shape[::-1])
    edges = edges[((edges.max(axis=1) >= 0) & (edges.min(axis=1) < counts)).all(axis=1)]
    chords = edges[:, 1] - edges[:, 0]
    lengths = np.linalg.norm(chords, axis=1)
    samples = np.minimum(np.ceil(2 * lengths), _MOST_SAMPLES).astype(int)
    edge = np.repeat(np.arange(len(edges)), samples)
    along = (np.arange(len(edge)) - (np.cumsum(samples) - samples)[edge] + 0.5) / samples[edge]
    points = np.einsum("ka,kax->kx", shapes(along[:, None]), edges[edge])
    normals = turned_left(chords[edge] / lengths[edge, None])
    pixels = np.rint([points + step * normals for step in (-1.5, 1.5, -0.5, 0.5)]).astype(int)
    seen = ((pixels >= 0) & (pixels < counts)).all(axis=(0, 2))
    columns, rows = pixels[:, seen].transpose(2, 0, 1)
    thin = fluid[rows[:2], columns[:2]].all(axis=0)
    fluid[rows[2:, thin], columns[2:, thin]] = False


def _locate(triangles: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the triangle that holds it (or −1) and its barycentric coordinates there."""
    first = np.ceil(triangles.min(axis=1) - 1e-6).clip(0, counts).astype(int)
    last = np.floor(triangles.max(axis=1) + 1e-6).clip(-1, counts - 1).astype(int)
    spans = (last - first + 1).clip(0)
    boxes = spans.prod(axis=1)
    sides = triangles[:, 1:] - triangles[:, :1]
    areas = sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    seen = np.flatnonzero((boxes > 0) & (areas != 0))
    owners = np.full(counts.prod(), -1)
    within = np.zeros((counts.prod(), 3), np.float32)
    batches = np.cumsum(boxes[seen]) // _PIXELS_AT_ONCE
    for batch in np.split(seen, np.flatnonzero(np.diff(batches)) + 1):
        sizes = boxes[batch]
        tried = np.repeat(batch, sizes)
        serial = np.arange(len(tried)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        down, across = np.divmod(serial, spans[tried, 0])
        column, row = first[tried, 0] + across, first[tried, 1] + down
        x, y = column - triangles[tried, 0, 0], row - triangles[tried, 0, 1]
        b = (x * sides[tried, 1, 1] - y * sides[tried, 1, 0]) / areas[tried]
        c = (y * sides[tried, 0, 0] - x * sides[tried, 0, 1]) / areas[tried]
        hit = (b > -1e-9) & (c > -1e-9) & (b + c < 1 + 1e-9)
        pixels = (row * counts[0] + column)[hit]
        b = b[hit]
        c = c[hit]
        owners[pixels] = tried[hit]
        within[pixels] = np.column_stack([1 - b - c, b, c])
    return owners, within
