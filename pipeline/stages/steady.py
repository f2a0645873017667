"""The steady stage: the base flow, with its drag and lift."""

from collections.abc import Sequence
from typing import Any

from stillwake.case.mesh_survey import nodal_shares, resolution_figures
from stillwake.core.runtime.progress import Progress
from stillwake.flow.forces import body_forces
from stillwake.flow.heat.nusselt import nusselt_numbers
from stillwake.flow.resolution import base_flow_resolution
from stillwake.flow.steady import SteadyState
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.mesh import MESH
from stillwake.stages.runner import Stage
from stillwake.store.corrections.flows import flow_corrections
from stillwake.store.fields import from_nodal, nodal, nodal_pressure
from stillwake.store.fingerprints import described, fingerprint, hashed, is_built_in, values_of
from stillwake.store.folder import Record


class SteadyStage(Stage[FlowRun, SteadyState]):
    name = "steady"
    files = ("fields/steady.vtu",)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        return [MESH]

    def fingerprint(self, run: FlowRun) -> str:
        case = run.case
        names = sorted(run.case.boundaries)
        walls = described(
            [case.boundaries[name] for name in names],
            lambda: (run.flow.base.space.unknowns, [run.flow.base.boundary_values]),
        )
        flow: list = [case.reynolds, case.flow.length, case.flow.speed, case.force_length]
        flow += values_of(case.flow, "force_area", "axisymmetric")
        flow += [hashed(case.temperature)] if case.temperature else []
        corrections = flow_corrections(run.flow)
        return fingerprint(run.fingerprint(MESH), names, walls, flow, *corrections, *_terms(run))

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        flow = run.flow
        domain = run.flow.base
        state = flow.steady_state(run.case, progress)
        if not flow.shared:
            domain.newton_solver.close()
        figures: dict[str, Any] = {"residual": state.residual}
        if nusselt := nusselt_numbers(domain, state.velocity, state.viscosity):
            figures["nusselt"] = nusselt
        if domain.bodies:
            placed = run.instruments if flow.domain is domain else flow.base_instruments(run.case)
            forces = body_forces(domain, state, placed.drag_and_lift)
            figures |= dict(zip(("drag", "lift", "side_force"), forces, strict=False))
        fields = nodal(domain.space, "velocity", state.velocity)
        fields["pressure"] = nodal_pressure(domain.space, flow.mesh, state.pressure)
        resolution = base_flow_resolution(domain, state.velocity, run.case.force_length)
        fields["error_share"] = nodal_shares(domain.space, resolution)
        run.write_fields("steady", fields)
        blocks = resolution_figures(run.case, domain.space, "base_flow", resolution)
        return Record({"steady": figures} | blocks, fields)

    def load(self, run: FlowRun) -> SteadyState:
        record = run.record(self)
        space = run.flow.base.space
        case = run.case
        velocity = from_nodal(space, "velocity", record.arrays)
        pressure = space.vertices.scatter(record.arrays.get("pressure"))
        residual = record.figures["steady"]["residual"]
        run.flow.last = SteadyState(case.reynolds, case.viscosity, velocity, pressure, residual)
        return run.flow.last


STEADY = SteadyStage()


def jacobian_key(run: FlowRun) -> str:
    """The fingerprint of M, A and G. One base flow serves all wavenumbers."""
    key, wavenumber = run.fingerprint(STEADY), run.case.flow.wavenumber
    return fingerprint(key, "wavenumber", wavenumber) if wavenumber else key


def _terms(run: FlowRun) -> list:
    """Their part of the fingerprint. A user's class can change, so its form counts too."""
    terms = run.case.terms
    own = [
        run.flow.base.equations.terms[index].identity()
        for index, term in enumerate(terms)
        if not is_built_in(term)
    ]
    return [[hashed(term) for term in terms], own] if terms else []
