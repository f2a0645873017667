"""The mesh stage: meshes or reads the domain, and places the boundaries and the devices on it."""

from typing import Any

import numpy as np

from stillwake.case.meshed_flow import MeshedFlow, make_mesh, without_devices
from stillwake.core.files.held import HeldFile
from stillwake.core.runtime.parallel import on_root
from stillwake.core.runtime.progress import Progress
from stillwake.flow.boundaries.conditions import MovingWall, Slip, Wall
from stillwake.flow.remarks import note
from stillwake.mesh.boundaries.faceting import faceting_angle
from stillwake.mesh.triangulation import Triangulation
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.runner import Stage
from stillwake.store.corrections import Correction
from stillwake.store.corrections.flows import outdated_records
from stillwake.store.fields import mesh_arrays, stored_mesh
from stillwake.store.fingerprints import file_fingerprint, fingerprint, values_of
from stillwake.store.folder import Record


class MeshStage(Stage[FlowRun, None]):
    name = "mesh"
    # Its work is shown while it prepares, since a case is checked on its mesh.
    announced = False

    def prepare(self, run: FlowRun) -> None:
        case = run.case
        with run.monitor.stage(self.name):
            key = run.fingerprint(self)
            if run.neighbour is None or not run.neighbour.serves(case, key):
                run.neighbour = MeshedFlow(case, run.comm, self._as_read(run, key), key)
            run.flow = run.neighbour = run.neighbour.at_wavenumber(case.flow.wavenumber)
            # Said before the devices are placed, since it helps to correct their errors.
            polygons = [note(_polygon_text(run, *wall)) for wall in run.shared(_polygons).items()]
            run.tell([*run.flow.remarks(case), *polygons])
            run.instruments = run.flow.instruments(case)
            run.tell([*run.instruments.remarks, *run.remarks_on_settings()])

    def _as_read(self, run: FlowRun, key: str) -> Triangulation | None:
        if stored := run.folder.load(self.name, key):
            return stored_mesh(stored.arrays) if stored.arrays else None
        if run.neighbour is not None and run.neighbour.mesh_key == key:
            return run.neighbour.mesh_as_read
        return make_mesh(run.case, run.comm)

    def corrections(self, run: FlowRun) -> list[Correction]:
        """No release that needs one knew an axis or a wavenumber."""
        case, flow = run.case, run.flow
        if case.flow.axisymmetric:
            return []
        if case.flow.wavenumber:
            planar = flow.at_wavenumber(0)
            return outdated_records(without_devices(case), planar, flow.base_instruments(case))
        return outdated_records(case, flow, run.instruments)

    def fingerprint(self, run: FlowRun) -> str:
        key = self._unrefined_fingerprint(run)
        return fingerprint(key, "refine", times) if (times := run.case.mesh.refine) else key

    def _unrefined_fingerprint(self, run: FlowRun) -> str:
        mesh = run.case.mesh
        if (file := mesh.file) is None:
            return fingerprint(mesh.geometry, mesh.level, *values_of(mesh, "scale"))
        from stillwake.mesh.files import mesh_sources

        def of_files() -> str:
            if isinstance(file, HeldFile):
                return fingerprint([file.digest])
            return file_fingerprint(mesh_sources(file, tags=mesh.tags))

        key = on_root(run.comm, of_files)
        return fingerprint(key, *scale) if (scale := values_of(mesh, "scale")) else key

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        """The stored mesh may have been cut along the inner walls of another case."""
        key = run.fingerprint(self)
        mesh = run.flow.mesh
        stored = run.folder.load(self.name, key)
        differs = stored and mesh and not np.array_equal(stored.arrays["cells"], mesh.cells)
        return {} if run.comm.bcast(differs) else {self.name: key}

    def is_current(self, run: FlowRun, record: Record) -> bool:
        """Which polygons are walls depends on the boundaries, and the mesh itself does not."""
        return record.figures == _figures(run)

    def can_be_copied(self, run: FlowRun) -> bool:
        """The run holds its mesh already, cut along its own inner walls."""
        return False

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        flow = run.flow
        return Record(_figures(run), mesh_arrays(flow.mesh, flow.mesh_as_read) if flow.mesh else {})


MESH = MeshStage()


def _polygons(run: FlowRun) -> dict[str, float]:
    """The walls whose flat facets follow a curve, each with the largest angle between two."""
    domain = run.flow.domain
    angles = {
        name: faceting_angle(side, run.case.mesh.refine)
        for name, side in sorted(domain.curves.items())
        if isinstance(domain.conditions[name], Wall | MovingWall | Slip)
    }
    return {name: angle for name, angle in angles.items() if angle}


def _figures(run: FlowRun) -> dict[str, Any]:
    return {"resolution": {"polygons": names}} if (names := list(run.shared(_polygons))) else {}


def _polygon_text(run: FlowRun, name: str, angle: float) -> str:
    shape = "polygon" if run.flow.domain.space.dimension == 2 else "polyhedron"
    return (
        f"{name} is a {shape} in this mesh, with flat sides that meet at up to {angle:.2g}°. "
        f"Refinement keeps that {shape}, so neither mesh.refine nor the estimated mesh error "
        "shows how far a curved wall would differ. If it stands for one, mesh it at second order "
        "or with more sides."
    )
