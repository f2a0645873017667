"""A mesh with its boundary conditions: which unknowns are free, and what the others hold."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from stillwake.core.blocks import Numbering
from stillwake.core.errors import InputError
from stillwake.core.parallel import Array, Indices, total
from stillwake.core.petsc import PETSc
from stillwake.core.saddle import MassSolver, SaddleSolver
from stillwake.core.settings import suggestion
from stillwake.core.sparse import from_rows, transposed
from stillwake.flow.conditions import Boundary, Slip
from stillwake.flow.forms import NavierStokes
from stillwake.flow.space import TaylorHood
from stillwake.mesh.outline import Curve


class Domain:
    """Everything about a flow that does not depend on the Reynolds number.

    A velocity field is `boundary_values` + P v with v free. P has a unit column for each
    component of an inner node, and the tangent for a node that slips. R does the same for the
    pressure; in an enclosed flow it leaves one value out, which removes the constant.
    """

    def __init__(
        self,
        space: TaylorHood,
        curves: Mapping[str, Curve],
        conditions: Mapping[str, Boundary],
        speed: float,
    ) -> None:
        self.space, self.comm = space, space.comm
        self.curves, self.conditions = curves, conditions
        self.flux_weights = np.sum([space.on_curve(c, c.flux_weights) for c in curves.values()], 0)
        self.boundary_values = np.zeros(space.size)
        fixed = np.zeros(len(space.nodes.ids), dtype=bool)
        self.walls, self.enclosed = set(), True
        for name in sorted(curves, key=lambda name: conditions[name].precedence):
            values = conditions[name].values(curves[name], speed)
            if values is not None:
                on_it = np.isin(space.nodes.ids, curves[name].nodes)
                self.boundary_values[np.repeat(on_it, 2)] = 0.0
                self.boundary_values += space.on_curve(curves[name], values)
                fixed |= on_it
                self.walls.add(name)
            elif not isinstance(conditions[name], Slip):
                self.enclosed = False
        self.P, keys = self._free_directions(fixed)
        self.velocity = Numbering.by_rank_of(self.comm, keys)
        vertices = space.vertices.ids
        pinned = next(iter(curves.values())).edges[0, 0] if self.enclosed else -1
        self.R = sp.eye_array(len(vertices), format="csr")[:, vertices != pinned]
        self.pressure = Numbering.by_rank_of(self.comm, vertices[vertices != pinned])
        if not total(self.comm, np.abs(self.boundary_values).sum()):
            raise InputError("Nothing drives the flow. Add an inflow or a moving wall.")
        self.require_balance(self.boundary_values, "The boundaries", "Add an outflow.")

    def require_balance(self, field: Array, subject: str, mend: str) -> None:
        """An enclosed flow cannot take in any fluid."""
        net, gross = total(
            self.comm, [self.flux_weights @ field, np.abs(self.flux_weights * field).sum()]
        )
        scale = max(gross, 1e-6 * total(self.comm, np.abs(self.flux_weights).sum()))
        if self.enclosed and abs(net) > 1e-6 * scale:
            raise InputError(f"{subject}: a net flux of {net:.3g} enters an enclosed flow. {mend}")

    def wall(self, name: str) -> Curve:
        """The curve of a boundary whose velocity is prescribed."""
        known = [key for key in self.curves if key == name] or [
            key for key in self.curves if key.casefold() == name.casefold()
        ]
        if not known:
            raise InputError(f"[boundaries] has no '{name}'. {suggestion(name, self.curves)}")
        if known[0] not in self.walls:
            raise InputError(f"the boundary '{name}' is not a wall. Name one that is.")
        return self.curves[known[0]]

    @property
    def bodies(self) -> list[Curve]:
        """The boundaries on which drag and lift are taken."""
        return [curve for name, curve in self.curves.items() if self.conditions[name].forces]

    @cached_property
    def equations(self) -> NavierStokes:
        return NavierStokes(self.space)

    @cached_property
    def M(self) -> PETSc.Mat:
        return self.restrict(self.equations.M)

    @cached_property
    def G(self) -> PETSc.Mat:
        return self._Pt.matMult(self.equations.G).matMult(self._distributed(self.R))

    @cached_property
    def divergence(self) -> PETSc.Mat:
        """Gᵀ from a whole velocity field to the free pressures."""
        return transposed(self.equations.G.matMult(self._distributed(self.R)))

    @cached_property
    def mass(self) -> MassSolver:
        return MassSolver(self.comm, self.M, self.G)

    @cached_property
    def newton_solver(self) -> SaddleSolver:
        """One solver for all Newton steps and Reynolds numbers, so that they share an analysis."""
        return SaddleSolver(self.comm, self.G)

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
        return self._distributed(self.P)

    @cached_property
    def _Pt(self) -> PETSc.Mat:
        return transposed(self._P)

    def _distributed(self, block: sp.csr_array) -> PETSc.Mat:
        """The block-diagonal matrix of which each rank has one block."""
        widths = self.comm.allgather(block.shape[1])
        columns = block.indices + sum(widths[: self.comm.rank])
        rows = sp.csr_array((block.data, columns, block.indptr), (block.shape[0], sum(widths)))
        return from_rows(self.comm, rows, block.shape[1])

    def _free_directions(self, fixed: np.ndarray) -> tuple[sp.csr_array, Indices]:
        """P, and for each of its columns a key that does not depend on the partition."""
        space = self.space
        tangents = np.zeros((len(fixed), 2))
        slips = [c for name, c in self.curves.items() if isinstance(self.conditions[name], Slip)]
        if slips:
            slip = Curve(
                *map(np.vstack, zip(*((c.edges, c.coordinates) for c in slips), strict=True))
            )
            tangents = space.on_curve(slip, slip.tangents).reshape(-1, 2)
            fixed = fixed | np.isin(space.nodes.ids, slip.nodes[slip.corners])
        slipping = np.repeat(tangents.any(axis=1), 2)
        rows = np.flatnonzero(~np.repeat(fixed, 2))
        leaders, columns = np.unique(np.where(slipping[rows], rows & ~1, rows), return_inverse=True)
        weights = np.where(slipping, tangents.ravel(), 1.0)[rows]
        P = sp.csr_array((weights, (rows, columns)), shape=(space.size, len(leaders)))
        return P, space.unknowns.ids[leaders]
