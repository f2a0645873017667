"""A case's mesh, domain and instruments, which neighbouring cases share."""

from stillwake.case.limits import check_size
from stillwake.case.settings import Case
from stillwake.core.errors import InputError
from stillwake.core.parallel import Comm, on_root, on_root_only
from stillwake.core.progress import Progress, silent
from stillwake.flow.domain import Domain
from stillwake.flow.instruments import Instruments
from stillwake.flow.space import TaylorHood
from stillwake.flow.steady import SteadyState, solve_steady
from stillwake.mesh.boundaries import name_boundaries
from stillwake.mesh.distributed import distribute_mesh
from stillwake.mesh.triangulation import Triangulation


def make_mesh(case: Case, comm: Comm) -> Triangulation | None:
    """The case's mesh, on rank 0."""

    def make() -> Triangulation:
        if case.mesh.file is not None:
            from stillwake.mesh.files import read_mesh

            return read_mesh(case.mesh.file, tags=case.mesh.tags)
        from stillwake.mesh.geometries import build_geometry

        return build_geometry(str(case.mesh.geometry), case.mesh.level or 0)

    return on_root_only(comm, make)


class MeshedFlow:
    """A mesh with its boundary conditions, and the last steady state that was found on it."""

    def __init__(self, case: Case, comm: Comm, mesh: Triangulation | None, mesh_key: str) -> None:
        self.mesh, self._settings = mesh, (mesh_key, case.boundaries, case.flow)
        check_size(case, comm, comm.bcast(mesh and 2 * len(mesh.points)))
        boxes = {name: boundary.box for name, boundary in case.boundaries.items()}
        curves = on_root(comm, lambda: name_boundaries(mesh, boxes))  # type: ignore[arg-type]
        if comm.bcast(mesh and len(mesh.cells)) < 20 * comm.size:
            raise InputError(
                f"The mesh is too small for {comm.size} ranks. Use fewer, or refine it."
            )
        space = TaylorHood(comm, distribute_mesh(comm, mesh))
        self.domain = Domain(space, curves, case.boundaries, case.flow.speed)
        self.last: SteadyState | None = None
        self.shared = False
        """Whether more cases will follow, so that Newton's symbolic analysis is worth keeping."""

    def serves(self, case: Case, mesh_key: str) -> bool:
        return self._settings == (mesh_key, case.boundaries, case.flow)

    def instruments(self, case: Case) -> Instruments:
        force_scale = 2 / (case.flow.speed**2 * case.force_length)
        return Instruments(self.domain, case.actuators, case.sensors, force_scale)

    def steady_state(self, case: Case, progress: Progress = silent) -> SteadyState:
        self.last = solve_steady(self.domain, case.reynolds, case.viscosity, self.last, progress)
        return self.last
