"""The form of a term: whether it can be taken, where it acts, and what tells it from others."""

import traceback
from collections.abc import Collection

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import compute_form_data, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.classes import CompoundDerivative, Indexed, Zero
from ufl.corealg.traversal import unique_pre_traversal

from stillwake.core.blocks import Numbering
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import total
from stillwake.flow.terms.term import Expression, FlowSymbols, Term

_LIKE_THIS = "such as ufl.inner(force, v) * flow.dx"


class TermForm:
    """`state` is the Function of all unknowns, and `v` the velocity's part of their test function.

    It raises `InputError` for a form that cannot be taken.
    """

    def __init__(
        self, term: Term, flow: FlowSymbols, state: dolfinx.fem.Function, v: Expression
    ) -> None:
        self._flow = flow
        self._state = state
        try:
            self.form = term.form(flow, v)
            if isinstance(self.form, ufl.Form) and _vanishes(self.form):
                # UFL drops the test function beside a factor of 0, which a sweep may pass through.
                self.form = flow.constant(0.0) * v[0] * flow.dx
            self._check()
            self.form = flow.calculus.weighted(self.form)
            self.derivative = expand_derivatives(ufl.derivative(self.form, state))
        except (InputError, MemoryError):
            raise
        except ArityMismatch:
            raise InputError(
                f"each part of its form must be linear in the test function, {_LIKE_THIS}."
            ) from None
        except Exception as error:
            raise InputError(_failure(term, error) + _on_shapes(flow)) from error
        self.is_linear = state not in self.derivative.coefficients()

    @property
    def boundaries(self) -> set[str]:
        """Those over which it integrates."""
        integrals = self.form.integrals_by_type("exterior_facet")
        return {self._flow.ds.names[integral.subdomain_id()] for integral in integrals}

    def tractions(self, names: Collection[str]) -> dict[str, list[ufl.Integral]]:
        """Its integrals that push the fluid, on those of these boundaries that have any."""
        found: dict[str, list[ufl.Integral]] = {}
        for integral in self.form.integrals_by_type("exterior_facet"):
            name = self._flow.ds.names[integral.subdomain_id()]
            if name in names and self._tests_velocity(integral):
                found.setdefault(name, []).append(integral)
        return found

    def identity(self) -> list:
        """Its signature, and its constants and coefficients. They do not depend on the ranks."""
        constants = [c for c in self.form.constants() if c is not self._flow.viscosity]
        numbers = [np.ravel(constant.value) for constant in constants]
        numbers += [_sampled(f) for f in self.form.coefficients() if f is not self._state]
        return [self.form.signature(), [[f"{x:.10e}" for x in each] for each in numbers]]

    def _tests_velocity(self, integral: ufl.Integral) -> bool:
        return not self._flow.scalars or any(
            isinstance(node, Indexed)
            and isinstance(node.ufl_operands[0], ufl.Argument)
            and int(node.ufl_operands[1][0]) < len(self._flow.velocity)
            for node in unique_pre_traversal(integral.integrand())
        )

    def _check(self) -> None:
        form, flow = self.form, self._flow
        if not isinstance(form, ufl.Form):
            is_integrand = isinstance(form, ufl.classes.Expr)
            given = "an expression without a measure" if is_integrand else repr(form)[:60]
            raise InputError(f"form() must return a UFL form, {_LIKE_THIS}, and not {given}.")
        if not form.arguments():
            raise InputError(f"its form has no test function. Return one with v, {_LIKE_THIS}.")
        if form.arguments() != (ufl.TestFunction(self._state.function_space),):
            raise InputError(
                "its form has a trial or test function of its own. Write it in flow.velocity and "
                "v; its Jacobian is derived from that."
            )
        for given in (*form.coefficients(), *form.constants()):
            self._check_data(given)
        for integral in form.integrals():
            kind = integral.integral_type(), integral.subdomain_id() == "everywhere"
            on_boundary = kind == ("exterior_facet", False)
            is_known = on_boundary and integral.subdomain_data() is flow.ds.tags
            if integral.ufl_domain() != flow.mesh.ufl_domain() or not (
                is_known or kind == ("cell", True)
            ):
                raise InputError(
                    "its form has a measure of its own. Integrate over flow.dx or flow.ds(name). "
                    "For a part of the fluid, multiply by a ufl.conditional in flow.x."
                )
        if not flow.calculus.coordinates.is_plain and self._has_planar_derivative():
            raise InputError(
                "it takes a derivative of the flow or of v by ufl.grad, .dx or the like, which "
                "knows only the mesh's plane. On a section or with a wavenumber, use flow.grad, "
                "flow.div or flow.convected."
            )
        compute_form_data(form)

    def _has_planar_derivative(self) -> bool:
        left = [integral.integrand() for integral in self.form.integrals()]
        seen = set()
        while left:
            if (node := left.pop()) in seen:
                continue
            seen.add(node)
            if isinstance(node, CompoundDerivative) and any(
                isinstance(part, ufl.Argument) or part is self._state
                for part in unique_pre_traversal(node)
            ):
                return True
            left += self._flow.gradients.get(node, node.ufl_operands)
        return False

    def _check_data(self, given: Expression) -> None:
        mesh = self._flow.mesh
        if isinstance(given, dolfinx.fem.Function):
            values, is_ours = given.x.array, given.function_space.mesh is mesh
        elif isinstance(given, dolfinx.fem.Constant):
            values, is_ours = given.value, given.ufl_domain() == mesh.ufl_domain()
        else:
            raise InputError("its form has a coefficient without values. Use those of dolfinx.fem.")
        if not is_ours:
            raise InputError(
                "its form has a Function or a Constant of another mesh. Make a Function on "
                "flow.mesh and interpolate into it, and a Constant by flow.constant(value)."
            )
        if values.dtype != np.float64 or not np.isfinite(values).all():
            raise InputError("its Functions and Constants must hold finite float64 values.")


def _vanishes(form: ufl.Form) -> bool:
    return all(isinstance(integral.integrand(), Zero) for integral in form.integrals())


def _failure(term: Term, error: Exception) -> str:
    """With the line of the user's code, since no traceback is shown."""
    code = getattr(type(term).form, "__code__", None)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if code and frame.filename == code.co_filename]
    place = f" in line {own[-1].lineno} of {own[-1].filename}" if own else ""
    return (
        f"{type(term).__name__}.form failed{place}: {type(error).__name__}: {error}\n"
        "Its arguments are symbols of UFL, so write it with UFL's functions, such as ufl.exp."
    )


def _on_shapes(flow: FlowSymbols) -> str:
    """A form that serves the plane may fail for these."""
    if flow.calculus.coordinates.wavenumber:
        return (
            " With a wavenumber the velocity has three components. flow.x, flow.normal and "
            "flow.constant follow it, but a vector of your own needs the length of flow.velocity."
        )
    if flow.calculus.coordinates.axisymmetric:
        return " On a section the velocity has two components and no swirl, and its gradient 3 × 3."
    return ""


def _sampled(function: dolfinx.fem.Function) -> np.ndarray:
    """Two sums of its values, with random weights by the cells' numbers in the mesh's file."""
    space = function.function_space
    topology = space.mesh.topology
    cells = topology.index_map(topology.dim).size_local
    values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[:cells]]
    values = values.reshape(cells, -1)
    rows = Numbering(space.mesh.comm, np.asarray(topology.original_cell_index[:cells]))
    sums = [np.sum(rows.random(values.shape[1], seed) * values) for seed in range(2)]
    return total(space.mesh.comm, sums)
