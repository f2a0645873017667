"""From whole fields to Functions in a caller's space, on any mesh of the fluid and any partition.

Rank 0 finds the space's interpolation points in the mesh, once. After that, a transfer is one
product with a distributed matrix.
"""

import warnings
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from stillwake.core.blocks import Numbering
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices, on_root_only, together
from stillwake.core.sparse import from_rows, multiply
from stillwake.flow.remarks import written
from stillwake.flow.space import TaylorHood
from stillwake.mesh.distributed import TO_BASIX
from stillwake.mesh.sampling import sampling_matrix
from stillwake.mesh.triangulation import Triangulation

# Of the largest coordinate: two roundings of one node's place.
_SAME_PLACE = 1e-11
# In cell widths: as far as two meshes of one curved wall may differ.
_FARTHEST_OUTSIDE = 0.5
# Of the way to its cell's centre: takes a point off a wall without thickness, to its own side.
_NUDGE = 1e-3


class Transfer:
    """Into the space V; by default the one that the flow is solved in. All ranks make each call.

    V's shape picks the components: a vector holds the velocity, a scalar the temperature, and one
    more component than the velocity's holds both. It `is_exact` if V is the Lagrange space of this
    `degree` on the same cells. With a degree of 1, it is for the pressure.
    """

    def __init__(self, space: TaylorHood, V: Any = None, degree: int = 2) -> None:
        self.V = space.V if V is None else V
        self._space = space
        self._matrix = None
        self.is_exact = True
        with together(space.comm):
            self._components = _components(space, self.V, degree)
        if space.comm.allreduce(V is None or V is space.V, MPI.LAND):
            return
        points = _interpolation_points(self.V)[..., : space.dimension]
        located = _Located.of(space, points, degree)
        rows = Numbering.in_order(space.comm, points.size // space.dimension)
        self._matrix = from_rows(
            space.comm, rows.scatter(located and located.matrix), len(space.nodes.ids)
        )
        is_lagrange = self.V.ufl_element().family_name in ("P", "Lagrange")
        self.is_exact = space.comm.bcast(located and located.has_same_cells) and is_lagrange
        if not self.is_exact:
            warnings.warn(
                f"The space is not P{degree} on the case's own cells, so the fields are "
                "interpolated into it. Check what you integrate with them: a sensor or a slot "
                "that spans few cells can lose much of its meaning.",
                stacklevel=4,
            )

    def __call__(self, field: np.ndarray, name: str) -> dolfinx.fem.Function:
        """A new Function, with its ghosts. It is complex if the field is."""
        values = np.ascontiguousarray(self._space.by_node(field)[:, self._components])
        function = dolfinx.fem.Function(self.V, name=name, dtype=field.dtype)
        if self._matrix is None:
            function.x.array[: values.size] = values.ravel()
        else:
            at_points = multiply(self._matrix, values)
            # Real weights act on each part alike, and DOLFINx interpolates a real one everywhere.
            function.x.array[:] = self._interpolated(at_points.real)
            if np.iscomplexobj(field):
                function.x.array[:] += 1j * self._interpolated(at_points.imag)
        function.x.scatter_forward()
        return function

    def _interpolated(self, at_points: Array) -> Array:
        part = dolfinx.fem.Function(self.V)
        part.interpolate(lambda _: np.ascontiguousarray(at_points.T))
        return part.x.array


class RecentTransfers:
    """The last two: enough for a velocity's space and a temperature's, and no loop fills memory."""

    def __init__(self, space: TaylorHood) -> None:
        self._space = space
        self._known: list[Transfer] = []

    def into(self, V: Any) -> Transfer:
        V = self._space.V if V is None else V
        for transfer in self._known:
            if transfer.V is V:
                return transfer
        self._known = [*self._known[-1:], Transfer(self._space, V)]
        return self._known[-1]


def _components(space: TaylorHood, V: Any, degree: int) -> slice:
    name = "V" if degree == 2 else "Q"
    if not isinstance(V, dolfinx.fem.FunctionSpace):
        raise InputError(f"{name} must be a dolfinx.fem.FunctionSpace, not {type(V).__name__}.")
    if V.ufl_element().is_mixed or len(V.component()):
        raise InputError(
            f"{name} is a mixed space or a part of one. Give one field's own space, such as "
            "W.sub(0).collapse()[0]."
        )
    d, width = space.dimension, space.layout.width
    geometry = V.mesh.geometry
    if (V.mesh.topology.dim, geometry.dim, geometry.x.dtype) != (d, d, np.float64):
        raise InputError(f"The mesh of {name} must be {d}D like the case's, in float64.")
    count = space.layout.velocities
    choices: dict[tuple[int, ...], slice] = {(count,): slice(count), (width,): slice(width)}
    if width == count + 1:
        choices[()] = slice(count, width)
    if degree == 1:
        choices = {(): slice(1)}
    if (shape := tuple(V.value_shape)) not in choices:
        shapes = " or ".join(map(str, choices))
        raise InputError(f"The values of {name} have the shape {shape}. Give a space of {shapes}.")
    return choices[shape]


def _interpolation_points(V: dolfinx.fem.FunctionSpace) -> Array:
    """As (cell, point, x), in the order in which DOLFINx asks for their values."""
    asked = []

    def record(x: Array) -> Array:
        asked.append(x.T.copy())
        return np.zeros((int(np.prod(V.value_shape)), x.shape[1]))

    dolfinx.fem.Function(V).interpolate(record)
    return asked[0].reshape(-1, len(V.element.interpolation_points), 3)


@dataclass(frozen=True)
class _Located:
    """`matrix` has a row for each point, and the columns of the ranks' nodes in turn."""

    matrix: sp.csr_array
    has_same_cells: bool

    @classmethod
    def of(cls, space: TaylorHood, points: Array, degree: int) -> "_Located | None":
        """On rank 0."""
        comm, d = space.comm, space.dimension
        cell_nodes = np.asarray(space.mesh.geometry.input_global_indices)[
            space.mesh.geometry.dofmaps[0]
        ]
        cells, columns, points = (
            Numbering.in_order(comm, len(own)).gather(own)
            for own in (cell_nodes[:, np.argsort(TO_BASIX[d])], space.nodes.ids, points)
        )
        nodes = space.nodes.gather(space.points)

        def locate() -> "_Located":
            mesh = Triangulation(nodes, cells, ())
            matched = _matching_nodes(mesh, points)
            own_cells = mesh.cells if degree == 2 else mesh.corners
            theirs, ours = (np.unique(np.sort(c, axis=1), axis=0) for c in (matched, own_cells))
            matrix = _sampling(mesh, points.reshape(-1, d), matched.ravel())
            return cls(matrix[:, columns], np.array_equal(theirs, ours))

        return on_root_only(comm, locate)


def _matching_nodes(mesh: Triangulation, points: Array) -> Indices:
    """For each point of each cell, the node in its place, or −1."""
    reach = _SAME_PLACE * np.abs(mesh.points).max()
    distances, near = KDTree(mesh.points).query(points, 2, distance_upper_bound=reach)
    is_there = np.isfinite(distances)
    matched = np.where(is_there[..., 0], near[..., 0], -1)
    if (doubled := is_there[..., 1]).any():
        nudged = points + _NUDGE * (points.mean(axis=1, keepdims=True) - points)
        matched[doubled] = sampling_matrix(mesh, nudged[doubled])[0].argmax(axis=1)
    return matched


def _sampling(mesh: Triangulation, points: Array, matched: Indices) -> sp.csr_array:
    """A point that is a node takes its value unchanged."""
    identity = sp.eye_array(len(mesh.points), format="csr")
    if not len(others := np.flatnonzero(matched < 0)):
        return identity[matched]
    sampled, depths = sampling_matrix(mesh, points[others])
    if depths.min() < -_FARTHEST_OUTSIDE:
        raise InputError(
            f"The space's mesh reaches outside the case's, to "
            f"{written(points[others[depths.argmin()]])}. Give a mesh of the same fluid, in the "
            "units that the case has after mesh.scale."
        )
    rows = matched.copy()
    rows[others] = len(mesh.points) + np.arange(len(others))
    return sp.vstack([identity, sampled], "csr")[rows]
