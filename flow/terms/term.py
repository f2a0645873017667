"""What a term is, and what it may be written in."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import Kind
from stillwake.flow.remarks import Remark
from stillwake.flow.space import TaylorHood

type Expression = Any
"""Of UFL, whose operators have no types."""


@dataclass(frozen=True, eq=False)
class FlowSymbols:
    """The flow in UFL. `velocity` is the whole one, and not its perturbation.

    `scalars` has each further field with its test function. `stream` is the velocity of the
    oncoming stream, and `bounds` has the lowest and the highest corner of the mesh.
    """

    mesh: dolfinx.mesh.Mesh
    velocity: Expression
    scalars: dict[str, tuple[Expression, Expression]]
    viscosity: Expression
    x: Expression
    dx: ufl.Measure
    stream: Array
    bounds: Array

    def constant(self, value: ArrayLike) -> Expression:
        """A number or a vector that stays out of the compiled code, so a sweep compiles once."""
        return dolfinx.fem.Constant(self.mesh, np.array(value, float))


class Term(Kind):
    """A part of F in M w' = F(w) + G p, linear or not. A new kind defines `form`."""

    @abstractmethod
    def form(self, flow: FlowSymbols, v: Expression) -> ufl.Form:
        """What it adds to the right side, tested with the velocity's test function v."""

    def remarks(self, space: TaylorHood) -> list[Remark]:
        """What it comes to on this mesh. It raises `InputError` if it can have no effect there."""
        return []
