"""Taylor-Hood unknowns on a distributed mesh.

A whole field is a flat array of this rank's nodes, boundary ones too, with the components of its
`NodeLayout` in turn. Where values are given for the first components alone, the others are zero.
The nodes are in ascending order, so a single process holds every array in the order of the files.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from stillwake.core.arguments import real_array
from stillwake.core.blocks import Numbering
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, Indices, total
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.flow.layout import NodeLayout
from stillwake.flow.ordering import ordered_space
from stillwake.mesh.boundaries.sides import Side
from stillwake.mesh.distributed import CELL_NAMES, TO_BASIX
from stillwake.mesh.simplices import barycentric, pulled_back
from stillwake.mesh.triangulation import facet_numbers

# Exact for the convective term on straight cells: 2 + 1 + 2.
QUADRATURE_DEGREE = 5
# In cell widths: lets a point on a curved wall count as inside the mesh that approximates it.
_REACH = 0.02


class FacetRule(NamedTuple):
    """A quadrature on those facets of a side whose cells this rank holds."""

    facets: Indices  # places among the side's
    cells: Indices
    values: Array  # (facet, point, node) of the cell's velocity functions
    gradients: Array  # (facet, point, node, x)
    barycentric: Array  # (facet, point, vertex), which are the pressure's functions
    areas: Array  # (facet, point, x): the weight times the normal into the fluid


class TaylorHood:
    """P2 fields, by default a velocity alone, and P1 pressures, numbered by the mesh's nodes.

    Its quadratures carry the weight of its `coordinates`. Its gradients lie in the mesh's plane.
    """

    def __init__(
        self,
        comm: Comm,
        mesh: dolfinx.mesh.Mesh,
        layout: NodeLayout | None = None,
        coordinates: CoordinateSystem | None = None,
    ) -> None:
        self.coordinates = coordinates or CoordinateSystem()
        self.comm = comm
        self.mesh = mesh
        self.dimension: int = mesh.topology.dim
        self.layout = layout or NodeLayout(self.dimension)
        self._cell_type = basix.CellType[CELL_NAMES[self.dimension]]
        d, width = self.dimension, self.layout.width
        # The geometry is quadratic too, so its nodes are those of the velocity.
        geometry = mesh.geometry.dofmaps[0]
        cell_nodes = np.asarray(mesh.geometry.input_global_indices)[geometry]
        self.cell_points: Array = mesh.geometry.x[geometry, :d]
        self._cell_vertices = cell_nodes[:, : d + 1]
        self.V, nodes = ordered_space(mesh, ("Lagrange", 2, (width,)), cell_nodes)
        self.Q, vertices = ordered_space(mesh, ("Lagrange", 1), self._cell_vertices)
        self.nodes = Numbering(comm, nodes)
        self.vertices = Numbering(comm, vertices)
        self.unknowns = Numbering(comm, np.add.outer(width * nodes, np.arange(width)).ravel())
        self.size = len(self.unknowns.ids)
        self._cell_unknowns = np.ascontiguousarray(
            width * self.V.dofmap.list.T + np.arange(width)[:, None, None], np.intp
        )
        self._ghosted = dolfinx.la.vector(self.V.dofmap.index_map, width)
        self._element = basix.create_element(basix.ElementFamily.P, self._cell_type, 2)

    def at_wavenumber(self, wavenumber: float) -> "TaylorHood":
        """That of a mode, with the same nodes and pressures on each rank."""
        layout = replace(self.layout, velocities=3)
        coordinates = replace(self.coordinates, wavenumber=wavenumber)
        return TaylorHood(self.comm, self.mesh, layout, coordinates)

    @cached_property
    def points(self) -> Array:
        """The places of this rank's nodes."""
        points = np.empty((len(self._ghosted.array) // self.layout.width, self.dimension))
        points[self.V.dofmap.list] = self.cell_points
        return points[: len(self.nodes.ids)]

    def by_node(self, field: np.ndarray) -> np.ndarray:
        """A field, or a block of them, with a row for each node."""
        return field.reshape(len(self.nodes.ids), self.layout.width, *field.shape[1:])

    def velocities(self, field: np.ndarray) -> np.ndarray:
        """The same of its velocity alone."""
        return self.by_node(field)[:, self.layout.velocity]

    def by_cell(self, field: Array) -> Array:
        """A field's values as (component, node, cell)."""
        self._ghosted.array[: self.size] = field
        self._ghosted.scatter_forward()
        return self._ghosted.array[self._cell_unknowns]

    def assemble(self, by_cell: Array) -> Array:
        """The transpose of `by_cell`: sums the cells' contributions to each unknown."""
        by_cell = self.layout.filled(by_cell, 0)
        return self._sum(self._ghosted, self._cell_unknowns, by_cell)[: self.size].copy()

    def assemble_pressure(self, by_cell: Array) -> Array:
        """The same for contributions to the pressure, given as (vertex, cell)."""
        ghosted = dolfinx.la.vector(self.Q.dofmap.index_map, 1)
        return self._sum(ghosted, self.Q.dofmap.list.T, by_cell)[: len(self.vertices.ids)].copy()

    def on_curve(self, curve: Side, values: Array) -> Array:
        """The field that has these rows of values at a curve's nodes, and is zero at all others."""
        place = np.searchsorted(curve.nodes, self.nodes.ids).clip(max=len(curve.nodes) - 1)
        on_it = curve.nodes[place] == self.nodes.ids
        rows = np.broadcast_to(values, (len(curve.nodes), values.shape[-1]))[place]
        return self.layout.filled(rows * on_it[:, None], 1).ravel()

    def shapes_at(self, reference_points: Array) -> Array:
        """The functions and their reference derivatives, as (1 + dimension, point, function)."""
        if not len(reference_points):
            return np.zeros((1 + self.dimension, 0, self._element.dim))
        return self._element.tabulate(1, reference_points)[..., 0]

    def jacobians(self, shapes: Array) -> Array:
        """∂x/∂ξ as (point, cell, x, ξ), at the points of `shapes`."""
        return np.einsum(
            "rqa,cax->qcxr", shapes[1:], self.cell_points, optimize=self.dimension == 3
        )

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The rule of the forms: its shapes, and its weights as (point, cell)."""
        return self._rule(QUADRATURE_DEGREE)

    @cached_property
    def cell_sizes(self) -> Array:
        """Their areas or volumes in the mesh, without the weight."""
        shapes, weights = self.quadrature
        return np.sum(weights / self.coordinates.weight(shapes[0] @ self.cell_points).T, axis=0)

    def facet_rule(self, side: Side) -> FacetRule:
        """The rule of the forms, on a part of the boundary."""
        d = self.dimension
        # The facet k of a cell lies opposite its vertex k.
        corners = np.array([np.delete(np.arange(d + 1), k) for k in range(d + 1)])
        near = np.flatnonzero(np.isin(self._cell_vertices, side.nodes).sum(axis=1) >= d)
        own = self._cell_vertices[near][:, corners].reshape(-1, d)
        wanted, held = np.split(facet_numbers(np.vstack([side.facets[:, :d], own])), [len(side)])
        _, facets, found = np.intersect1d(wanted, held, return_indices=True)
        cells = near[found // (d + 1)]
        opposite = found % (d + 1)

        facet_type = basix.CellType.interval if d == 2 else basix.CellType.triangle
        points, weights = basix.make_quadrature(facet_type, QUADRATURE_DEGREE)
        coordinates = barycentric(np.asarray(points)) @ np.eye(d + 1)[corners]
        shapes = np.array([self.shapes_at(each[:, 1:].copy()) for each in coordinates])[opposite]
        jacobians = np.einsum("krqa,kax->kqxr", shapes[:, 1:], self.cell_points[cells])
        inverses = np.linalg.inv(jacobians)
        # Nanson's formula: n dS = |det J| ∇λ dŜ, with λ the opposite vertex's coordinate.
        inward = np.einsum("kr,kqrx->kqx", np.vstack([-np.ones(d), np.eye(d)])[opposite], inverses)
        areas = inward * (weights * np.abs(np.linalg.det(jacobians)))[..., None]
        areas *= self.coordinates.weight(shapes[:, 0] @ self.cell_points[cells])[..., None]
        gradients = np.einsum("krqa,kqrx->kqax", shapes[:, 1:], inverses)
        return FacetRule(facets, cells, shapes[:, 0], gradients, coordinates[opposite], areas)

    def integrate(self, density: Callable[[Array], Array], degree: int | None = None) -> Array:
        """∫ f·φ for every velocity function φ. `density` maps rows of points to rows of f."""
        shapes, weights = self.quadrature if degree is None else self._rule(degree)
        points = np.einsum("qa,cax->qcx", shapes[0], self.cell_points)
        values = real_array("its field", density(points.reshape(-1, self.dimension)))
        values = values.reshape(*weights.shape, self.components_in("its field", values))
        return self.assemble(np.einsum("qa,qc,qcx->xac", shapes[0], weights, values))

    def components_in(self, name: str, rows: Array) -> int:
        """Of the vectors that a device returned. It may leave out a mode's third velocity."""
        if rows.shape[-1:] != (3,):
            return self.dimension
        if self.layout.velocities == 2:
            raise InputError(
                f"{name} has three components. On a 2D mesh, only a mode whose flow.wavenumber is "
                "not 0 has a third. Return two."
            )
        return 3

    def sum_at(self, points: Array, values: Array) -> Array:
        """Σ values·φ(points) for every velocity function φ, over the points in the fluid."""
        which, cells, places = self._candidates(points)
        inside = barycentric(places).min(axis=1) >= -1e-9
        which = which[inside]
        cells = cells[inside]
        places = places[inside]
        holders = total(self.comm, np.bincount(which, minlength=len(points)))
        by_cell = np.zeros((*self.cell_points.shape[:2], values.shape[1]))
        shares = values[which] / holders[which, None]
        np.add.at(by_cell, cells, self.shapes_at(places)[0][:, :, None] * shares[:, None])
        return self.assemble(by_cell.T)

    def holds(self, point: Array) -> bool:
        """Whether `probe` reaches the point."""
        depth = barycentric(self._candidates(point[None])[2]).min(axis=1)
        return self.comm.allreduce(depth.max(initial=-np.inf), MPI.MAX) >= -_REACH

    def probe(self, point: Array, beside: Indices | None = None) -> tuple[Array, Array]:
        """Weights by cell that evaluate a field at a point of the fluid.

        They are (1 + dimension, node, cell) for a velocity component and its derivatives, and
        (vertex, cell) for the pressure. On an edge, the cells that share it are averaged.
        Vertices `beside` the point narrow those down to one side of a wall without thickness.
        """
        _, near, places = self._candidates(point[None])
        if beside is not None:
            on_this_side = np.isin(self._cell_vertices[near], beside).any(axis=1)
            near = near[on_this_side]
            places = places[on_this_side]
        weights = barycentric(places)
        depth = np.minimum(weights.min(axis=1), 0.0)
        best = self.comm.allreduce(depth.max(initial=-np.inf), MPI.MAX)
        if best < -_REACH:
            raise InputError(f"the point {point.tolist()} is outside the fluid. Move it inside.")
        holders = np.flatnonzero(depth >= best - 1e-9)
        share = 1 / float(total(self.comm, len(holders)))
        cells, nodes, _ = self.cell_points.shape
        vertices = self.dimension + 1
        velocity = np.zeros((vertices, nodes, cells))
        pressure = np.zeros((vertices, cells))
        for index in holders:
            cell = near[index]
            shapes = self.shapes_at(places[[index]])[:, 0]
            gradients = np.linalg.solve(shapes[1:] @ self.cell_points[cell], shapes[1:])
            velocity[:, :, cell] = share * np.vstack([shapes[0], gradients])
            pressure[:, cell] = share * weights[index]
        return velocity, pressure

    def cell_gradients(self, field: Array, components: slice | None = None) -> Array:
        """∂vᵢ/∂xⱼ at each cell's own nodes, as (j, i, node, cell); by default, of the velocity."""
        shapes, inverses, _ = self._at_nodes
        velocity = self.by_cell(field)[components or self.layout.velocity]
        slopes = np.einsum("rqa,iac->riqc", shapes, velocity, optimize=True)
        return np.einsum("jrqc,riqc->jiqc", inverses, slopes)

    def averaged(self, by_cell: Array) -> Array:
        """The field with the mean of the cells' values (component, node, cell) at each node."""
        return self.assemble(by_cell) / self._at_nodes[2]

    def gradient(self, field: Array) -> Array:
        """∂vᵢ/∂xⱼ at this rank's nodes as (node, i, j), averaged over the cells around each."""
        columns = [self.averaged(along) for along in self.cell_gradients(field)]
        return self.velocities(np.column_stack(columns))

    def vorticity(self, field: Array) -> Array:
        """At this rank's nodes: ∂v/∂x − ∂u/∂y in 2D, and rows of three in 3D."""
        gradient = self.gradient(field)[:, : self.dimension]
        turning = gradient - gradient.transpose(0, 2, 1)
        return turning[:, 1, 0] if self.dimension == 2 else turning[:, [2, 0, 1], [1, 2, 0]]

    @cached_property
    def _at_nodes(self) -> tuple[Array, Array, Array]:
        """The reference derivatives, ∂ξ/∂x as (x, ξ, node, cell), and each unknown's cell count."""
        shapes = self.shapes_at(self._element.points)
        inverses = np.linalg.inv(self.jacobians(shapes)).transpose(3, 2, 0, 1).copy()
        return shapes[1:], inverses, self.assemble(np.ones(self._cell_unknowns.shape))

    def _rule(self, degree: int) -> tuple[Array, Array]:
        points, weights = basix.make_quadrature(self._cell_type, degree)
        shapes = self.shapes_at(points)
        sizes = weights[:, None] * np.abs(np.linalg.det(self.jacobians(shapes)))
        return shapes, sizes * self.coordinates.weight(shapes[0] @ self.cell_points).T

    def _candidates(self, points: Array) -> tuple[Indices, Indices, Array]:
        """Pairs of a point and a cell that may hold it, with the reference coordinates."""
        low, high = self.cell_points.min(axis=1), self.cell_points.max(axis=1)
        low, high = low - (high - low) / 4, high + (high - low) / 4
        near = np.flatnonzero(((low <= points.max(0)) & (high >= points.min(0))).all(axis=1))
        within = (low[near] <= points[:, None]) & (points[:, None] <= high[near])
        which, cells = np.nonzero(within.all(axis=2))
        nodes = self.cell_points[near[cells]][:, np.argsort(TO_BASIX[self.dimension])]
        return which, near[cells], pulled_back(nodes, points[which])

    @staticmethod
    def _sum(ghosted: dolfinx.la.Vector, places: Indices, values: Array) -> Array:
        ghosted.array[:] = np.bincount(places.ravel(), values.ravel(), len(ghosted.array))
        ghosted.scatter_reverse(dolfinx.la.InsertMode.add)
        return ghosted.array
