"""What the mesh stands for: the flow itself, or a section of a body of revolution or of a span.

A mode with the wavenumber k is (u cos kφ, v cos kφ, w sin kφ), where φ is the angle θ about the
axis or the place z along the span. u and v lie along the mesh's x and y, and the pressure and any
scalar go as cos kφ. About a base flow without w, every matrix is then real.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import extract_arguments

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.flow.remarks import written
from stillwake.mesh.boundaries.outline import turned_left
from stillwake.mesh.boundaries.sides import Side

type Expression = Any
"""Of UFL, whose operators have no types."""

NO_NONLINEAR_MODE = (
    "needs the nonlinear flow, which couples all wavenumbers, and flow.wavenumber picks one. Set "
    "that to 0, or simulate on a 3D mesh."
)
# In radians: more than the error of a direction that is typed to four digits.
_ALONG_AXIS = 1e-3


@dataclass(frozen=True, eq=False)
class CoordinateSystem:
    """An `axisymmetric` one has its axis through `origin`, and `radial` points into the fluid."""

    axisymmetric: bool = False
    wavenumber: float = 0.0
    origin: Array = field(default_factory=lambda: np.zeros(2))
    radial: Array = field(default_factory=lambda: np.array([0.0, 1.0]))

    @property
    def is_plain(self) -> bool:
        """Whether the mesh and its own axes hold the whole flow."""
        return not (self.axisymmetric or self.wavenumber)

    @property
    def axial(self) -> Array:
        """The axis's direction, with its larger component positive."""
        along = turned_left(self.radial)
        return along * np.sign(along[np.abs(along).argmax()]) + 0.0

    @property
    def sweep(self) -> float:
        """∫ cos² mθ over a turn."""
        return np.pi if self.wavenumber else 2 * np.pi

    def radius(self, points: Array) -> Array:
        return (points - self.origin) @ self.radial

    def weight(self, points: Array) -> Array:
        """What makes an integral over the mesh one over the flow. A planar flow has a unit span."""
        if not self.axisymmetric:
            return np.ones(points.shape[:-1])
        return self.sweep * self.radius(points)

    def revolved(self, curves: Mapping[str, Side]) -> dict[str, Side]:
        """On a section, their fluxes and areas are those of the surfaces that they stand for."""
        weight = self.weight if self.axisymmetric else None
        return {name: curve.weighted(weight) for name, curve in curves.items()}

    def require_axial(self, subject: str, vector: Array | tuple[float, ...]) -> None:
        """For one that is the same everywhere, such as gravity."""
        size = float(np.linalg.norm(vector))
        if self.axisymmetric and abs(self.radial @ np.array(vector)) > _ALONG_AXIS * size:
            raise InputError(
                f"{subject} is {written(vector)}, but an axisymmetric flow needs it along the "
                f"axis. Give {written(size * self.axial)} or its negative, or use a 3D mesh."
            )


class Calculus:
    """UFL's operators in a coordinate system.

    Each entry of a result is the factor of cos kφ or of sin kφ. In a scalar product they meet in
    pairs that are alike, so the integral over φ leaves the weight alone.

    A mode's `state` stands for both its base flow, which is the same at each φ, and its wave. So
    the `base_flow` holds the same values a second time, and the wave is their difference.
    """

    def __init__(self, coordinates: CoordinateSystem, state: dolfinx.fem.Function) -> None:
        self.coordinates = coordinates
        self._state = state
        self._mesh = mesh = state.function_space.mesh
        self.base_flow = state.copy() if coordinates.wavenumber else None
        if coordinates.is_plain:
            return
        # Constants, so that all wavenumbers and axes share their compiled code.
        self._rate = self._constant(coordinates.wavenumber) if coordinates.wavenumber else 0
        self._curvature = ufl.zero(2)
        if coordinates.axisymmetric:
            radial = self._constant(coordinates.radial)
            r = ufl.dot(ufl.SpatialCoordinate(mesh) - self._constant(coordinates.origin), radial)
            self._weight = self._constant(coordinates.sweep) * r
            self._rate = self._rate / r
            self._curvature = radial / r

    def weighted(self, form: ufl.Form) -> ufl.Form:
        """With the weight in each of its integrals."""
        if not self.coordinates.axisymmetric:
            return form
        parts = form.integrals()
        return ufl.Form([part.reconstruct(self._weight * part.integrand()) for part in parts])

    def grad(self, f: Expression) -> Expression:
        """That of a scalar is as long as the velocity. A vector's is 3 × 3 unless `is_plain`."""
        if self.coordinates.is_plain or not (f.ufl_shape or self.coordinates.wavenumber):
            return ufl.grad(f)
        if not f.ufl_shape:
            return ufl.as_vector([f.dx(0), f.dx(1), -self._turning(f)])
        bend = self._curvature
        hoop = bend[0] * f[0] + bend[1] * f[1]
        if not self.coordinates.wavenumber:
            return ufl.as_matrix([*([f[i].dx(0), f[i].dx(1), 0] for i in range(2)), [0, 0, hoop]])
        turning = self._turning(f)
        rows = [[f[i].dx(0), f[i].dx(1), -turning[i] - bend[i] * f[2]] for i in range(2)]
        return ufl.as_matrix([*rows, [f[2].dx(0), f[2].dx(1), turning[2] + hoop]])

    def div(self, u: Expression) -> Expression:
        return ufl.div(u) if self.coordinates.is_plain else ufl.tr(self.grad(u))

    def convected(self, f: Expression, u: Expression) -> Expression:
        """(u·∇) f."""
        return ufl.dot(self.grad(f) if self.coordinates.wavenumber else ufl.grad(f), u)

    def _turning(self, f: Expression) -> Expression:
        """k/r or β times the part of f that varies with φ, as far as a Jacobian sees it."""
        unperturbed = ufl.replace(f, {self._state: self.base_flow})
        return self._rate * (unperturbed if extract_arguments(f) else f - unperturbed)

    def _constant(self, value: float | Array) -> Expression:
        return dolfinx.fem.Constant(self._mesh, np.array(value, float))
