"""What a study has found, as Functions that mean something in a plain integral ∫ f·w dx."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

from stillwake.core.blocks import concatenated, inner
from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, ComplexArray, total
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.sparse import multiply
from stillwake.flow.functions.transfer import Transfer
from stillwake.flow.linearization import Linearization, output_fields
from stillwake.flow.space import TaylorHood
from stillwake.flow.steady import SteadyState

type Function = dolfinx.fem.Function


class Sources(NamedTuple):
    """Each does the stages that it needs, when it is called."""

    steady: Callable[[], SteadyState]
    linear: Callable[[], Linearization]
    spectrum: Callable[[], Spectrum]
    gain: Callable[[], Array]


class Functions:
    """Each attribute is computed when it is first read, which all ranks must do together.

    Below, w is the perturbation from the base flow, with its values on the walls. u are the inputs
    and a the actuators' actions: `lags` · a' = u − a, so that a = u where there is no lag. On the
    section of a body of revolution, each integral has the weight 2πr, or πr with a wavenumber.

    Attributes:
        V: The space of all Functions but the pressure.
        is_exact: False if they are interpolated, since V has another mesh or element.
    """

    def __init__(self, space: TaylorHood, sources: Sources, V: Any = None, Q: Any = None) -> None:
        self._space = space
        self._sources = sources
        self._transfer = Transfer(space, V)
        self._to_Q = None if Q is None else Transfer(space, Q, degree=1)
        self.V = self._transfer.V
        self.is_exact = self._transfer.is_exact

    @cached_property
    def base_flow(self) -> Function:
        """The steady flow, with its boundary values."""
        space = self._space
        velocity = space.layout.widened(self._sources.steady().velocity, len(space.nodes.ids))
        return self._transfer(velocity, "base_flow")

    @cached_property
    def pressure(self) -> Function:
        """That of the base flow over the density, in Q, or else in P1 on the mesh of V."""
        space = self._space
        at_vertices = dolfinx.fem.Function(space.Q, name="pressure")
        at_vertices.x.array[: len(space.vertices.ids)] = self._sources.steady().pressure
        at_vertices.x.scatter_forward()
        if self._to_Q is None and self.V is space.V:
            return at_vertices
        # P2 holds it exactly, so it goes the way of a velocity's first component.
        raised = dolfinx.fem.Function(space.V)
        reference = space.V.element.interpolation_points
        shapes = np.column_stack([1 - reference.sum(axis=1), reference])
        by_cell = at_vertices.x.array[space.Q.dofmap.list] @ shapes.T
        raised.x.array[space.layout.width * space.V.dofmap.list] = by_cell
        transfer = self._to_Q or Transfer(
            space, dolfinx.fem.functionspace(self.V.mesh, ("Lagrange", 1)), degree=1
        )
        return transfer(raised.x.array[: space.size], "pressure")

    @property
    def eigenvalues(self) -> ComplexArray:
        """Those of the `modes`, rightmost first. The upper one stands for a conjugate pair."""
        return self._spectrum.eigenvalues.copy()

    @cached_property
    def modes(self) -> list[Function]:
        """Complex Functions of energy ½. The real part of mode · exp(λt) solves the linear flow."""
        return self._listed(self._linear.fields(self._spectrum.modes), "mode")

    @cached_property
    def adjoints(self) -> list[Function | None]:
        """∫ conj(adjoint)·w is the amplitude of its mode in w.

        The unstable modes and the leading one have an adjoint. The others have None.
        """
        spectrum = self._spectrum
        if spectrum.adjoint is None:
            raise ComputationError("The adjoint modes did not converge. Try a finer mesh.")
        fields = self._weights * self._linear.fields(spectrum.adjoint).conj()
        adjoints: list[Function | None] = [None] * len(spectrum.eigenvalues)
        for index, field in zip(np.flatnonzero(spectrum.foremost), fields.T, strict=True):
            adjoints[index] = self._transfer(field, f"adjoint{index + 1}")
        return adjoints

    @cached_property
    def gain(self) -> list[Function]:
        """The LQR feedback is uᵢ = −∫ gainᵢ·w − (`gain_on_actions` a)ᵢ."""
        linear = self._linear
        fields = linear.fields(linear.system.mass.solve(self._K.T))
        return self._listed(self._weights * fields, "gain")

    @cached_property
    def gain_on_actions(self) -> Array:
        """Inputs by actions. The column of an actuator without a lag is zero."""
        linear = self._linear
        own = self._K[:, len(linear.fluid.B) :]
        matrix = np.zeros((len(own), len(own)))
        matrix[:, self.lags > 0] = concatenated(self._space.comm, own.T).T
        return matrix

    @cached_property
    def actuators(self) -> list[Function]:
        """For a unit action: the boundary values of w if it is `on_wall`, and else the force."""
        placed = self._linear.instruments
        forces = self._densities(placed.body_force) / self._weights
        return self._listed(placed.wall + forces, "actuator")

    @cached_property
    def on_wall(self) -> np.ndarray:
        """Which actuators set boundary values."""
        return total(self._space.comm, np.abs(self._linear.instruments.wall).sum(axis=0)) > 0

    @property
    def lags(self) -> Array:
        """The actuators' time constants, with 0 for none."""
        return self._linear.instruments.lags.copy()

    @cached_property
    def sensors(self) -> list[Function]:
        """The linear model reads y = ∫ sensor·w + `sensors_on_actions` a + `sensors_on_rates` a'.

        The two matrices are zero but for sensors that hold a pressure or a force.
        """
        return self._listed(self._densities(self._outputs[0]), "sensor")

    @cached_property
    def sensors_on_actions(self) -> Array:
        """Sensors by actions."""
        return inner(self._space.comm, self._outputs[1], self._linear.instruments.body_force)

    @cached_property
    def sensors_on_rates(self) -> Array:
        """Sensors by the actions' rates of change."""
        momenta = multiply(self._linear.domain.equations.M, self._linear.lifting)
        return -inner(self._space.comm, self._outputs[1], momenta)

    @cached_property
    def _linear(self) -> Linearization:
        return self._sources.linear()

    @cached_property
    def _spectrum(self) -> Spectrum:
        return self._sources.spectrum()

    @cached_property
    def _K(self) -> Array:
        return self._sources.gain()

    @cached_property
    def _outputs(self) -> tuple[Array, Array]:
        linear = self._linear
        viscosity = linear.steady.viscosity
        return output_fields(linear.domain, linear.jacobian, viscosity, linear.instruments)

    @property
    def _weights(self) -> Array:
        """A column with the factor by which each unknown's row of M differs from the plain one."""
        return np.tile(self._space.layout.weights, len(self._space.nodes.ids))[:, None]

    def _densities(self, loads: Array) -> Array:
        """The fields f whose integrals ∫ f·φ with all functions φ are these loads."""
        M = self._linear.domain.equations.M
        solver = PETSc.KSP().create(M.comm)
        solver.setOperators(M)
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-14, atol=0.0, max_it=1000)
        density, load = M.createVecs()
        densities = np.zeros_like(loads)
        for index in np.flatnonzero(total(self._space.comm, np.abs(loads).sum(axis=0))):
            load.array[:] = loads[:, index]
            solver.solve(load, density)
            if not solver.is_converged:
                raise ComputationError("The mass matrix could not be solved with. Check the mesh.")
            densities[:, index] = density.array_r
        for spent in (solver, density, load):
            spent.destroy()
        return self._weights * densities

    def _listed(self, fields: np.ndarray, name: str) -> list[Function]:
        return [self._transfer(field, f"{name}{n}") for n, field in enumerate(fields.T, 1)]
