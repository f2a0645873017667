"""∫ (v·∇)w · φ, which is all of the remainder of the plain equations, and of Boussinesq's.

This is a shortcut for `Equations.remainder`, and is tested against it. Without swirl, a section
adds nothing but the weight of its quadrature.
"""

import ctypes
import math
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.processor import compile_kernel
from stillwake.core.runtime.threads import even_slices, in_threads, threads_worth
from stillwake.flow.space import TaylorHood

# A pass over so many entries of the geometry takes several times as long as waking a thread.
_ENTRIES_FOR_A_THREAD = 150_000


def top_speed(space: TaylorHood, field: Array) -> float:
    speeds = np.linalg.norm(space.velocities(field), axis=1)
    return float(max(space.comm.allgather(speeds.max(initial=0.0))))


def stable_time_step(space: TaylorHood, speed: float, viscosity: float) -> float:
    """A step at which the extrapolated term stays stable for a perturbation w of this top speed.

    A step multiplies a wave of number k by about 1 + ¾(k w dt)⁴ − ν k² dt, and the shortest wave
    is a fraction of the smallest cell. Below ν/w², diffusion wins on any mesh. The built-in wakes
    blow up at 1.3 to 2.5 times this step.
    """
    sizes = space.cell_sizes
    w = max(speed, 1e-30)
    d = space.dimension
    h = (math.factorial(d) * min(space.comm.allgather(sizes.min(initial=math.inf)))) ** (1 / d)
    return max(0.55 * (viscosity * h**2 / w**4) ** (1 / 3), 0.5 * viscosity / w**2)


class Convection:
    """Gives the term and M w in one pass over the cells, whose curved geometry is tabulated.

    Each further thread takes a share of the cells, and adds to an N and an M w of its own.
    """

    def __init__(self, space: TaylorHood) -> None:
        self._size = space.size
        self._tables = nodes, geometry, *shared = _tables(space)
        layout = space.layout
        self._weights = np.tile(layout.weights, len(space.nodes.ids)) if layout.scalars else None
        index_map = space.V.dofmap.index_map
        self._w, *self._terms = (dolfinx.la.vector(index_map, layout.width) for _ in range(3))
        w = self._w.array
        threads = threads_worth(geometry.size, _ENTRIES_FOR_A_THREAD)
        self._sums = [[term.array for term in self._terms]]
        self._sums += [[np.empty_like(w), np.empty_like(w)] for _ in range(1, threads)]
        self._arguments = []
        for cells, sums in zip(even_slices(len(nodes), threads), self._sums, strict=True):
            arrays = _addresses(nodes[cells], geometry[cells], *shared, w, *sums)
            self._arguments.append([ctypes.c_long(cells.stop - cells.start), *arrays])
        source = Path(__file__).with_suffix(".c")
        macros = {"D": space.dimension, "W": layout.width, "POINTS": len(space.quadrature[1])}
        self._kernel = compile_kernel(space.comm, source, **macros).add_terms

    def __call__(self, w: Array) -> tuple[Array, Array]:
        """N(w) and M w."""
        self._w.array[: self._size] = w
        self._w.scatter_forward()
        in_threads(self._add_share, len(self._sums))
        for others in self._sums[1:]:
            for sums, part in zip(self._sums[0], others, strict=True):
                sums += part
        for term in self._terms:
            term.scatter_reverse(dolfinx.la.InsertMode.add)
        N, Mw = self._sums[0]
        if self._weights is not None:
            return self._weights * N[: self._size], self._weights * Mw[: self._size]
        return N[: self._size].copy(), Mw[: self._size].copy()

    def _add_share(self, thread: int) -> None:
        for sums in self._sums[thread]:
            sums.fill(0.0)
        self._kernel(*self._arguments[thread])


def _tables(space: TaylorHood) -> list[np.ndarray]:
    """Each cell's nodes and geometry, the shape functions with their gradients, and the tests."""
    shapes, weights = space.quadrature
    d = space.dimension
    padded = partial(_padded, length=8 * (d - 1))
    inverse = np.linalg.inv(space.jacobians(shapes)).reshape(*weights.shape, d * d)
    # For each cell: the weights times ∂ξ/∂x, ∂ξ/∂y, …, ∂η/∂x, … and 1.
    geometry = np.dstack([inverse, np.ones_like(weights)]) * weights[..., None]
    return [
        np.ascontiguousarray(space.V.dofmap.list, np.intc),
        padded(geometry.transpose(1, 2, 0)),
        padded(shapes.transpose(0, 2, 1)),
        padded(padded(shapes[0].T).T),
    ]


def _addresses(*arrays: np.ndarray) -> list[ctypes.c_void_p]:
    return [ctypes.c_void_p(array.ctypes.data) for array in arrays]


def _padded(table: Array, length: int) -> Array:
    """With zeros that bring the last axis to the kernel's length."""
    padded = np.zeros((*table.shape[:-1], length))
    padded[..., : table.shape[-1]] = table
    return padded
