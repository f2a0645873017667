"""A case's mesh, domain and instruments, which neighbouring cases share."""

from copy import copy
from dataclasses import replace

import numpy as np

from stillwake.case.body_survey import body_remarks, force_measure, symmetry_planes
from stillwake.case.boundary_survey import boundary_remarks
from stillwake.case.heat_survey import heat_remarks
from stillwake.case.limits import check_reduction, check_refined, check_size, node_width
from stillwake.case.overlaps import selection_remarks
from stillwake.case.settings import Case
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm, on_root, on_root_only, total
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.settings import misfit
from stillwake.flow.boundaries.axis import about_axis, require_no_swirl
from stillwake.flow.boundaries.conditions import (
    Boundary,
    FarField,
    MovingWall,
    Outflow,
    Periodic,
    Slip,
    Wall,
)
from stillwake.flow.boundaries.functions import field_of
from stillwake.flow.boundaries.partners import periodicity_of, with_partners
from stillwake.flow.boundaries.tabulation import tabulated
from stillwake.flow.coordinates import CoordinateSystem
from stillwake.flow.devices.instruments import Instruments, naming
from stillwake.flow.domain import Domain
from stillwake.flow.layout import TEMPERATURE, NodeLayout
from stillwake.flow.remarks import Remark, note
from stillwake.flow.space import TaylorHood
from stillwake.flow.steady import SteadyState, solve_steady
from stillwake.mesh.boundaries.naming import Selections
from stillwake.mesh.boundaries.sides import Side
from stillwake.mesh.cleaning.inner_walls import Role, with_inner_walls
from stillwake.mesh.distributed import distribute_mesh
from stillwake.mesh.raw import AXIS, PERIODIC
from stillwake.mesh.refinement import refined
from stillwake.mesh.triangulation import Triangulation


def make_mesh(case: Case, comm: Comm) -> Triangulation | None:
    """The case's mesh, on rank 0."""

    def make() -> Triangulation:
        if case.mesh.file is not None:
            from stillwake.mesh.files import read_mesh

            return read_mesh(case.mesh.file, tags=case.mesh.tags)
        from stillwake.mesh.built_in.catalogue import build_geometry

        return build_geometry(str(case.mesh.geometry), case.mesh.level or 0)

    def finished(mesh: Triangulation) -> Triangulation:
        return refined(replace(mesh, points=case.mesh.scale * mesh.points), case.mesh.refine)

    mesh = on_root_only(comm, make)
    if case.mesh.refine:
        nodes, dimension = comm.bcast(mesh and mesh.points.shape)
        check_refined(case, comm, node_width(case, dimension) * nodes, dimension)
    return on_root_only(comm, lambda: mesh and finished(mesh))


def _role(entry: Boundary) -> Role:
    """A user's own kind counts as an inflow, since it prescribes a velocity."""
    return Role(
        entry.box,
        is_wall=isinstance(entry, Wall | MovingWall | Slip),
        drives=not isinstance(entry, Wall | Slip | Outflow | Periodic),
        is_exit=isinstance(entry, Outflow | FarField),
    )


def _select(case: Case, mesh: Triangulation) -> tuple[dict[str, Side], list[Remark]]:
    entries = with_partners(case.boundaries)
    try:
        selections = Selections(mesh, {name: entry.box for name, entry in entries.items()})
    except InputError as error:
        if case.mesh.scale == 1 or not any(entry.box for entry in case.boundaries.values()):
            raise
        raise InputError(f"{error}\nBoxes are in the units of the mesh after mesh.scale.") from None
    doubts = selection_remarks(selections, entries)
    is_periodic = periodicity_of(selections.curves, entries, case.mesh.scale)
    heeded = [PERIODIC] * bool(is_periodic) + [AXIS] * case.flow.axisymmetric
    notes = [text for text in mesh.notes if not any(words in text for words in heeded)]
    return selections.curves, [*map(note, notes), *doubts]


class MeshedFlow:
    """A mesh with its boundary conditions, and the last base flow that was found on it.

    `base` is the domain of the base flow, and `domain` that of its perturbations. They are one
    unless the case has a wavenumber.
    """

    def __init__(self, case: Case, comm: Comm, mesh: Triangulation | None, mesh_key: str) -> None:
        self.mesh_key = mesh_key
        self._settings = _flow_settings(case, mesh_key)
        nodes, dimension = comm.bcast(mesh and mesh.points.shape)
        _require_fit(case, dimension)
        check_size(case, comm, node_width(case, dimension) * nodes, dimension)
        entries = with_partners(case.boundaries)
        roles = {name: _role(entry) for name, entry in entries.items()}
        self.mesh_as_read = as_read = mesh
        self.mesh = mesh = on_root_only(comm, lambda: as_read and with_inner_walls(as_read, roles))
        self.has_inner_walls: bool = comm.bcast(mesh is not as_read)
        curves, remarks = on_root(comm, lambda: _select(case, mesh))  # type: ignore[arg-type]
        coordinates = about_axis(curves, entries) if case.flow.axisymmetric else CoordinateSystem()
        curves = coordinates.revolved(curves)
        entries, on_functions = tabulated(comm, curves, entries, case.flow.speed)
        remarks += on_functions
        self._functions = {name: field_of(entry) for name, entry in case.boundaries.items()}
        iterative = frozenset(part for part, how in case.solver if how == "iterative")
        layout = NodeLayout(dimension)
        if case.temperature:
            layout = NodeLayout(dimension, (TEMPERATURE,), case.flow.speed**2)
        space = TaylorHood(comm, distribute_mesh(comm, mesh), layout, coordinates)
        for number, term in enumerate(case.terms, 1):
            with naming("terms", number):
                remarks += [remark.about(f"terms.{number}") for remark in term.remarks(space)]
        physics = case.terms, case.temperature, case.flow.length
        self.base = Domain(space, curves, entries, case.flow.speed, iterative, *physics)
        self.domain = self._domain_at(case.flow.wavenumber)
        self._remarks = remarks + boundary_remarks(self.base)
        self.symmetry_planes = symmetry_planes(self.base)
        self.last: SteadyState | None = None
        self.shared = False
        """Whether more cases will follow, so that Newton's symbolic analysis is worth keeping."""
        self.said: set[Remark] = set()
        """What the user has been told already, for an earlier case."""

    def serves(self, case: Case, mesh_key: str) -> bool:
        """At some wavenumber."""
        return self._settings == _flow_settings(case, mesh_key)

    def at_wavenumber(self, wavenumber: float) -> "MeshedFlow":
        """With the same mesh and base flow."""
        if wavenumber == self.domain.wavenumber:
            return self
        other = copy(self)
        other.domain = self._domain_at(wavenumber)
        return other

    def with_values(self, case: Case) -> Case:
        """The case as it can be stored: with their values in place of this flow's functions."""
        tables = {
            name: entry.model_copy(update={"velocity": field_of(self.domain.conditions[name])})
            for name, entry in case.boundaries.items()
            if field_of(entry) and field_of(entry) == self._functions.get(name)
        }
        return case.model_copy(update={"boundaries": case.boundaries | tables})

    def remarks(self, case: Case) -> list[Remark]:
        """On the mesh, the boundaries and the bodies."""
        return self._remarks + body_remarks(case, self.base) + heat_remarks(case, self.base)

    def instruments(self, case: Case) -> Instruments:
        _require_fit(case, dimension := self.domain.space.dimension)
        check_reduction(case, self.domain.velocity.size - self.domain.pressure.size)
        force_scale = 2 / (case.flow.speed**2 * force_measure(case, dimension))
        scales = force_scale, case.force_length, case.flow.speed
        others = case.objectives, case.disturbances
        return Instruments(self.domain, case.actuators, case.sensors, *scales, *others)

    def base_instruments(self, case: Case) -> Instruments:
        """No devices, but the drag and lift on the base flow's domain."""
        return self.at_wavenumber(0).instruments(without_devices(case))

    def steady_state(self, case: Case, progress: Progress = silent) -> SteadyState:
        def advice(last: SteadyState) -> str:
            return self._why_newton_failed(case, last)

        self.last = solve_steady(
            self.base, case.reynolds, case.viscosity, self.last, progress, advice
        )
        return self.last

    def _domain_at(self, wavenumber: float) -> Domain:
        return self.base.at_wavenumber(wavenumber) if wavenumber else self.base

    def _why_newton_failed(self, case: Case, last: SteadyState) -> str:
        """The case's own doubts come first: a finer mesh does not fix a misread case."""
        finer = "a finer mesh (--level)" if case.mesh.geometry else "a finer mesh (mesh.refine)"
        causes = [remark.text for remark in self.remarks(case) if remark.level == "warning"]
        space = self.base.space
        for name, curve in sorted(self.base.exits.items()):
            inward = space.on_curve(curve, curve.flux_weights) * last.velocity
            fluxes = space.velocities(inward).sum(axis=1)
            entering, gross = total(space.comm, [fluxes.clip(min=0).sum(), np.abs(fluxes).sum()])
            if entering > 0.02 * gross:
                causes.append(
                    f"Fluid enters through the outflow {name}, which makes the equations "
                    "ill-posed. Move it downstream, or prescribe the velocity where fluid enters."
                )
        usual = (
            "mesh may be too coarse for this flow, or the branch may turn back there. "
            f"Try {finer} or a lower Reynolds number (--re)."
        )
        if not causes:
            return f"The {usual}"
        return "\n".join(
            ["Check first:", *(f"- {cause}" for cause in causes), f"Or else the {usual}"]
        )


def without_devices(case: Case) -> Case:
    sections = "actuators", "sensors", "objectives", "disturbances"
    return case.model_copy(update=dict.fromkeys(sections, ()))


def _flow_settings(case: Case, mesh_key: str) -> tuple:
    physics = case.boundaries, case.terms, case.temperature and case.temperature.coefficients
    flow = case.flow.length, case.flow.speed, case.flow.axisymmetric
    return mesh_key, *physics, *flow, case.solver


def _require_fit(case: Case, dimension: int) -> None:
    if case.flow.axisymmetric:
        require_no_swirl(case.boundaries)
    if problem := misfit(case, dimension, case.flow.wavenumber):
        raise InputError(": ".join(problem))
