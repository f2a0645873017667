"""A mesh with its boundary conditions: which unknowns are free, and the values of the others."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stillwake.core.blocks import Numbering
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices, total
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.settings import suggestion
from stillwake.core.solvers.choice import SolverChoice
from stillwake.core.solvers.factory import Solvers
from stillwake.core.solvers.saddle import MassSolver, SaddleSolver
from stillwake.core.sparse import from_rows, own_rows, transposed
from stillwake.flow.boundaries.axis import require_axial_symmetry, ways_on_axis
from stillwake.flow.boundaries.conditions import (
    Axis,
    Boundary,
    FarField,
    MovingWall,
    Periodic,
    Slip,
    Wall,
)
from stillwake.flow.boundaries.dirichlet import DirichletData
from stillwake.flow.boundaries.mean_flow import (
    MeanFlow,
    held_mean_flow,
    require_no_net_force,
    slipping_directions,
)
from stillwake.flow.boundaries.partners import periodicity_of
from stillwake.flow.boundaries.stream import stream_direction, wind_axes
from stillwake.flow.boundaries.ties import Basis, Ties, distributed
from stillwake.flow.equations import Equations
from stillwake.flow.heat.settings import TemperatureSettings
from stillwake.flow.heat.transport import Heat
from stillwake.flow.remarks import Remark, note, written
from stillwake.flow.space import TaylorHood
from stillwake.flow.terms.term import Term
from stillwake.mesh.boundaries.sides import Foot, Side, joined

# How far outside the fluid a point may be typed, in edges: a polygon cuts into a round wall.
_REACH_IN_EDGES = 0.4
# The same in sizes of the body, since a finer mesh must not refuse a rounded number.
_REACH_IN_BODIES = 0.01


class Domain:
    """Everything about a flow that does not depend on the Reynolds number.

    A whole field is `boundary_values` + P v with v free. P has a unit column for each
    component of an inner node, and each tangent of a node that slips. R does the same for the
    pressure; in an enclosed flow it leaves one value out, which removes the constant.
    On periodic sides a column spreads over the nodes that the `ties` join, on whichever ranks.
    The multipliers that hold a `mean_flow` are the last pressures, with empty columns in R.
    `iterative` names the solves that are not factored: "mass", "step" or both.

    A mode with a wavenumber has a domain of its own. No net flux comes with it, so that domain is
    never `enclosed`, and has no mean flow.
    """

    def __init__(
        self,
        space: TaylorHood,
        curves: Mapping[str, Side],
        conditions: Mapping[str, Boundary],
        speed: float,
        iterative: frozenset[str] = frozenset(),
        terms: Sequence[Term] = (),
        temperature: TemperatureSettings | None = None,
        length: float = 1.0,
        choice: SolverChoice | None = None,
    ) -> None:
        self._choice = choice or SolverChoice()
        self._temperature = temperature
        self._length = length
        self.terms = terms
        self.speed = speed
        self.iterative = iterative
        self.space = space
        self.comm = space.comm
        self.curves = curves = space.coordinates.revolved(curves)
        self.conditions = conditions
        self.periodicity = periodicity_of(curves, conditions)
        self.ties = Ties(self.periodicity, space.nodes, space.layout.width)
        self.dirichlet = DirichletData(curves, conditions, speed, self.periodicity)
        if space.coordinates.axisymmetric:
            require_axial_symmetry(space.coordinates, conditions, self.dirichlet, self.periodicity)
        self.outline = self.dirichlet.outline
        self.wavenumber = space.coordinates.wavenumber
        self.flux_weights = np.sum([space.on_curve(c, c.flux_weights) for c in curves.values()], 0)
        self.boundary_values = space.on_curve(self.outline, self.dirichlet.values)
        self.heat: Heat | None = None
        if temperature is not None:
            self.heat = Heat(temperature, space, curves, conditions, self.dirichlet, length, speed)
            held = np.outer(self.heat.fixed, np.eye(space.layout.width)[self.heat.place])
            self.boundary_values += self.ties.mean(self.heat.values, held.ravel())
        fixed = np.zeros(len(space.nodes.ids), dtype=bool)
        for part in self.dirichlet.parts.values():
            fixed |= np.isin(space.nodes.ids, part.nodes)
        self.walls = {n for n in self.dirichlet.parts if not isinstance(conditions[n], FarField)}
        self.enclosed = not (self.exits or self.wavenumber)
        self.P, keys = self.ties.basis(*self._free_directions(self.ties.summed(fixed) > 0))
        self.velocity = Numbering.by_rank_of(self.comm, keys)
        self.mean_flow = MeanFlow.free(space)
        may_drift = self.periodicity and not self.wavenumber
        if may_drift and len(allowed := slipping_directions(space, self.P)):
            self.mean_flow = held_mean_flow(space, self.P, self.equations, allowed)
            if terms:
                require_no_net_force(
                    space, self.mean_flow, self.equations.residual(np.zeros(space.size), 1.0)
                )
        self.R, keys = Ties(self.periodicity, space.vertices).basis(*self._free_pressures())
        self.pressure = Numbering.by_rank_of(self.comm, keys)
        if not (self.wavenumber or self._is_driven()):
            raise InputError(
                "Nothing drives the flow: every prescribed velocity is zero. Add an inflow, a "
                "moving wall, or a far-field whose velocity enters the fluid."
            )
        self.require_balance(
            self.boundary_values,
            "The boundaries",
            'Add an outflow, or use type = "far-field" where a stream both enters and leaves.',
        )

    def at_wavenumber(self, wavenumber: float) -> "Domain":
        """That of the modes of this one's base flows. It shares the choice of the solvers."""
        space = self.space.at_wavenumber(wavenumber)
        sides = self.curves, self.conditions, self.speed
        physics = self.terms, self._temperature, self._length
        return Domain(space, *sides, self.iterative, *physics, self._choice)

    @property
    def first_vertex(self) -> int:
        """Of the boundary. In an enclosed flow its pressure is 0."""
        return int(self.outline.facets[:, : self.space.dimension].min())

    @cached_property
    def exits(self) -> dict[str, Side]:
        """The edges through which fluid passes freely, by boundary."""
        exits = {}
        for name, curve in self.curves.items():
            if name in self.dirichlet.parts:
                curve = curve[~curve.within([self.dirichlet.parts[name]])]
            if len(curve) and not isinstance(self.conditions[name], Slip | Periodic):
                exits[name] = curve
        return exits

    @cached_property
    def wind_axes(self) -> Array:
        """Rows: the directions of drag, of lift, and in 3D of the side force."""
        stream = stream_direction(self.dirichlet, self.conditions)
        if (coordinates := self.space.coordinates).axisymmetric:
            stream = coordinates.axial * (-1 if stream @ coordinates.axial < 0 else 1) + 0.0
        return wind_axes(stream)

    def sides_of(self, kind: type[Boundary]) -> list[Side]:
        """The boundaries with this kind of condition."""
        return [c for name, c in self.curves.items() if isinstance(self.conditions[name], kind)]

    def locate(self, point: Array) -> tuple[Array, tuple[Remark, ...]]:
        """The point, or its nearest on the boundary if it lies just outside the fluid."""
        if self.space.holds(point):
            return point, ()
        loop = min(self.outline.pieces(), key=lambda c: np.linalg.norm(c.nearest(point)[0] - point))
        nearest, _, edge = loop.nearest(point)
        body = np.ptp(loop.points, axis=0).min() if loop.encloses_body else 0.0
        if np.linalg.norm(nearest - point) > max(_REACH_IN_EDGES * edge, _REACH_IN_BODIES * body):
            raise InputError(
                f"the point {point.tolist()} is outside the fluid{', in a body' if body else ''}. "
                f"Move it inside: the nearest point of the boundary is {written(nearest, edge)}."
            )
        moved = (
            f"is just outside the fluid, and was moved onto the wall at {written(nearest, edge)}"
        )
        return nearest, (note(f"the point {point.tolist()} {moved}."),)

    def probe_wall(self, wall: Side, foot: Foot) -> tuple[Array, Array]:
        """`TaylorHood.probe` at a point of a wall, in the cells on that face of it."""
        vertices = wall.facets[foot.facet, : self.space.dimension]
        beside = np.setdiff1d(vertices, self.outline.nodes[self.outline.folds])
        return self.space.probe(foot.point, beside)

    def require_balance(self, field: Array, subject: str, fix: str) -> None:
        """An enclosed flow cannot take in any fluid."""
        net, gross = total(
            self.comm, [self.flux_weights @ field, np.abs(self.flux_weights * field).sum()]
        )
        scale = max(gross, 1e-6 * total(self.comm, np.abs(self.flux_weights).sum()))
        if self.enclosed and abs(net) > 1e-6 * scale:
            raise InputError(f"{subject}: a net flux of {net:.3g} enters an enclosed flow. {fix}")

    def wall(self, name: str) -> Side:
        """The curve of a boundary whose velocity is prescribed."""
        known = [key for key in self.curves if key == name] or [
            key for key in self.curves if key.casefold() == name.casefold()
        ]
        if not known:
            raise InputError(f"[boundaries] has no '{name}'. {suggestion(name, self.curves)}")
        if len(known) > 1:
            raise InputError(f"'{name}' could be {' or '.join(sorted(known))}. Write it as one.")
        if known[0] not in self.walls:
            walls = ", ".join(sorted(self.walls)) or "none is"
            raise InputError(f"the boundary '{name}' is not a wall. Name one that is: {walls}.")
        return self.curves[known[0]]

    @property
    def solid_walls(self) -> list[str]:
        """The boundaries that can take a slot or a tap."""
        return sorted(n for n in self.walls if isinstance(self.conditions[n], Wall | MovingWall))

    @property
    def bodies(self) -> list[Side]:
        """The boundaries on which drag and lift are taken."""
        return [curve for name, curve in self.curves.items() if self.conditions[name].forces]

    @cached_property
    def Pt(self) -> Basis:
        """Pᵀ, kept for the products of each time step."""
        return self.P.T.tocsr()

    @cached_property
    def equations(self) -> Equations:
        bounds = np.sort(self.outline.points, axis=0)[[0, -1]]
        stream = self.speed * self.wind_axes[0]
        sides = self.curves, self.conditions
        return Equations(self.space, self.terms, stream, bounds, *sides, self.heat)

    @cached_property
    def M(self) -> PETSc.Mat:
        return self.restrict(self.equations.M)

    @cached_property
    def G(self) -> PETSc.Mat:
        G = self._Pt.matMult(self.equations.G).matMult(distributed(self.comm, self.R))
        return self._with_mean_flow(G, self.P.T @ self.mean_flow.weights)

    @cached_property
    def divergence(self) -> PETSc.Mat:
        """Gᵀ from a whole velocity field to the free pressures."""
        G = self.equations.G.matMult(distributed(self.comm, self.R))
        return transposed(self._with_mean_flow(G, self.mean_flow.weights))

    @cached_property
    def solvers(self) -> Solvers:
        return Solvers(self.comm, self.G, self._choice)

    @cached_property
    def mass(self) -> MassSolver:
        pattern = self.free_jacobian(self.boundary_values, 1.0)
        return MassSolver(self.solvers, self.M, pattern, "mass" in self.iterative)

    @cached_property
    def newton_solver(self) -> SaddleSolver:
        """One solver for all Newton steps and Reynolds numbers, so that they share an analysis."""
        return SaddleSolver(self.solvers)

    def free_jacobian(self, about: Array, viscosity: float) -> PETSc.Mat:
        jacobian = self.equations.jacobian(about, viscosity)
        A = self.restrict(jacobian)
        jacobian.destroy()
        return A

    def restrict(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Pᵀ matrix P."""
        rows = self._Pt.matMult(matrix)
        product = rows.matMult(self._P)
        # A copy does not carry the work space of the product.
        restricted = product.copy()
        for spent in (product, rows):
            spent.destroy()
        return restricted

    @cached_property
    def _P(self) -> PETSc.Mat:
        return distributed(self.comm, self.P)

    @cached_property
    def _Pt(self) -> PETSc.Mat:
        return transposed(self._P)

    def _is_driven(self) -> bool:
        """By a boundary, or else by a term or a heat flux that acts on the fluid at rest."""
        if total(self.comm, np.abs(self.boundary_values).sum()):
            return True
        if not (self.terms or self.heat):
            return False
        at_rest = self.equations.residual(self.boundary_values, 1.0)
        return bool(total(self.comm, np.abs(at_rest).sum()))

    def _with_mean_flow(self, G: PETSc.Mat, weights: Array) -> PETSc.Mat:
        """With these as its last columns, which were empty."""
        if not len(self.mean_flow):
            return G
        rows = sp.hstack([own_rows(G)[:, : -len(self.mean_flow)], sp.csr_array(weights)], "csr")
        return from_rows(self.comm, rows, G.local_size[1])

    def _free_pressures(self) -> tuple[sp.csr_array, Indices]:
        """R, and keys as for P."""
        vertices = self.space.vertices.ids
        free = vertices != (self.first_vertex if self.enclosed else -1)
        multipliers = len(self.mean_flow) * (self.comm.rank == self.comm.size - 1)
        kept = np.append(free, np.ones(multipliers, bool))
        keys = np.append(vertices, self.space.nodes.size + np.arange(multipliers))
        return sp.eye_array(len(vertices), len(kept), format="csr")[:, kept], keys[kept]

    def _free_directions(self, fixed: np.ndarray) -> tuple[sp.csr_array, Indices]:
        """P, and for each of its columns a key that does not depend on the partition."""
        space = self.space
        d, width = space.dimension, space.layout.width
        ways = np.tile(np.eye(width), (len(fixed), 1, 1))
        stored = ways != 0
        axes = self.sides_of(Axis)
        if slips := [side for side in self.sides_of(Slip) if side not in axes]:
            slip = self.periodicity.glued(joined(slips))
            _, there, here = np.intersect1d(slip.nodes, space.nodes.ids, return_indices=True)
            ways[here, :d, :d] = np.pad(slip.slip_directions[there], ((0, 0), (0, 1), (0, 0)))
            stored[here, :d, :d] = ways[here, :d].any(axis=2, keepdims=True)
        if axes:
            on_axis = np.isin(space.nodes.ids, joined(axes).nodes)
            ways[on_axis] = ways_on_axis(space.coordinates, ways[on_axis])
            stored[on_axis] = ways[on_axis] != 0
        stored[fixed, space.layout.velocity] = False
        if self.heat is not None:
            stored[self.ties.summed(self.heat.fixed) > 0, self.heat.place] = False
        node, way, component = np.nonzero(stored)
        leaders, columns = np.unique(width * node + way, return_inverse=True)
        entries = ways[node, way, component], (width * node + component, columns)
        return sp.csr_array(entries, shape=(space.size, len(leaders))), space.unknowns.ids[leaders]
