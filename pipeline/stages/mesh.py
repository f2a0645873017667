"""The mesh stage: meshes or reads the domain, and places the boundaries and the devices on it."""

import numpy as np

from stillwake.case.meshed_flow import MeshedFlow, make_mesh
from stillwake.core.runtime.parallel import on_root
from stillwake.core.runtime.progress import Progress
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
        comm = run.comm
        with run.monitor.stage(self.name):
            key = run.fingerprint(self)
            if run.neighbour is None or not run.neighbour.serves(case, key):
                stored = run.folder.load(self.name, key)
                mesh = make_mesh(case, comm) if stored is None else None
                if stored is not None and stored.arrays:
                    mesh = stored_mesh(stored.arrays)
                run.neighbour = MeshedFlow(case, comm, mesh, key)
            run.flow = run.neighbour
            # Said before the devices are placed, since it helps to correct their errors.
            run.tell(run.flow.remarks(case))
            run.instruments = run.flow.instruments(case)
            run.tell([*run.instruments.remarks, *run.remarks_on_settings()])

    def corrections(self, run: FlowRun) -> list[Correction]:
        return outdated_records(run.case, run.flow, run.instruments)

    def fingerprint(self, run: FlowRun) -> str:
        key = self._unrefined_fingerprint(run)
        return fingerprint(key, "refine", times) if (times := run.case.mesh.refine) else key

    def _unrefined_fingerprint(self, run: FlowRun) -> str:
        mesh = run.case.mesh
        if (file := mesh.file) is None:
            return fingerprint(mesh.geometry, mesh.level, *values_of(mesh, "scale"))
        from stillwake.mesh.files import mesh_sources

        key = on_root(run.comm, lambda: file_fingerprint(mesh_sources(file, tags=mesh.tags)))
        return fingerprint(key, *scale) if (scale := values_of(mesh, "scale")) else key

    def kept_records(self, run: FlowRun) -> dict[str, str]:
        """The stored mesh may have been cut along the inner walls of another case."""
        key = run.fingerprint(self)
        mesh = run.flow.mesh
        stored = run.folder.load(self.name, key)
        differs = stored and mesh and not np.array_equal(stored.arrays["cells"], mesh.cells)
        return {} if run.comm.bcast(differs) else {self.name: key}

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        flow = run.flow
        return Record(arrays=mesh_arrays(flow.mesh, flow.mesh_as_read) if flow.mesh else {})


MESH = MeshStage()
