"""The run of one command on a user's own matrices."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from stillwake.core.files.gains import read_gain
from stillwake.core.files.matrices import SYSTEM_ROLES, read_matrices
from stillwake.core.files.names import checked_names
from stillwake.core.files.systems import scatter_system
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root, on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.core.solvers.choice import SolverChoice, named_direct
from stillwake.core.solvers.index_limit import require_indexable_system
from stillwake.core.sparse import own_rows
from stillwake.core.system import System
from stillwake.stages.runner import Monitor, Run, Stage
from stillwake.store.corrections import Correction
from stillwake.store.corrections.matrices import misread_stages, outdated_records
from stillwake.store.fingerprints import file_fingerprint, fingerprint
from stillwake.store.folder import Record, RunFolder


class Job(NamedTuple):
    """A command whose input is checked. Its result depends on the system, and on the `settings`."""

    settings: Sequence[object]
    compute: Callable[[Progress], Record]
    corrections: Callable[[], list[Correction]] = list


class MatrixStage(Stage["MatrixRun", None]):
    """Does a `job` under the name of a flow's stage, with the files of that one and `more`.

    Its fingerprint starts with the system's, so one command keeps the others' results.
    """

    def __init__(self, like: Stage, job: Callable[["MatrixRun"], Job], *more: str) -> None:
        self.name, self.side_records = like.name, like.side_records
        self.files, self.job = (*like.files, *more), job
        self.solves_response = like.solves_response

    def applies(self, run: "MatrixRun") -> bool:
        return self is run.asked

    def prepare(self, run: "MatrixRun") -> None:
        if self.applies(run):
            run.shared(self.job)

    def corrections(self, run: "MatrixRun") -> list[Correction]:
        if cause := run.misread.get(self.name):
            return [Correction((self.name, *self.side_records), cause, since=2)]
        return run.shared(self.job).corrections() if self.applies(run) else []

    def fingerprint(self, run: "MatrixRun") -> str:
        return run.content + fingerprint(*run.shared(self.job).settings)

    def kept_records(self, run: "MatrixRun") -> dict[str, str]:
        start = run.fingerprint(self) if self.applies(run) else run.content
        return dict.fromkeys([self.name, *self.side_records], start)

    def compute(self, run: "MatrixRun", progress: Progress) -> Record:
        return run.shared(self.job).compute(progress)


class MatrixRun(Run):
    """A system file, and the `options` of the one stage that is `asked` for.

    Among them, `names` give variables a role, `solver` is the LU, and `gain` closes the loop.
    """

    def __init__(
        self,
        path: Path,
        asked: str,
        options: Mapping[str, Any],
        stages: Sequence[Stage],
        folder: RunFolder,
        monitor: Monitor,
        overwrite: bool,
    ) -> None:
        super().__init__(stages, folder, monitor, overwrite)
        self.path, self.options = path, dict(options)
        self.asked = next(stage for stage in stages if stage.name == asked)
        self._gain = self.options.pop("gain", None)
        direct = named_direct(self.options.pop("solver") or "auto")
        SolverChoice(direct).require_possible(self.comm)
        own_roles = list("QRN" if asked == "gain" else "K")
        self._names = checked_names(self.options.pop("names"), SYSTEM_ROLES + own_roles)
        read = on_root_only(self.comm, lambda: read_matrices(path, self.names_of(SYSTEM_ROLES)))
        self.system = scatter_system(self.comm, read)
        self.solver_choice.direct = direct
        self.is_velocity, self.stored_weights, self._held = self.comm.bcast(
            read and (read.is_velocity, list(read.weights), read.held)
        )
        self.misread = on_root(self.comm, lambda: misread_stages(read) if read else {})
        self.note(*self.system.notes)
        self.content = self.content_of(path, SYSTEM_ROLES)

    @property
    def subject(self) -> str:
        return f"the system {self.path.resolve()}"

    @property
    def solver_choice(self) -> SolverChoice:
        return self.system.mass.solvers.choice

    def require_room(self, chosen: Sequence[Stage]) -> None:
        if any(stage.solves_response for stage in chosen):
            M, A, G = map(own_rows, (self.system.M, self.system.A, self.system.G))
            require_indexable_system(self.comm, M, A, G, is_complex=True)

    def heading(self) -> dict[str, Any]:
        system = self.system
        sizes = {"velocity": system.velocity.size, "pressure": system.pressure.size - self._held}
        sizes |= {"inputs": system.inputs, "outputs": system.outputs}
        return {"name": self.path.name, "sizes": sizes}

    def corrections(self) -> list[Correction]:
        names_its_space = bool(self.options.get("steps") or self.options.get("space"))
        return outdated_records(self.system, self._held, names_its_space) + super().corrections()

    def names_of(self, roles: Iterable[str]) -> dict[str, str | None]:
        return {role: self._names[role] for role in roles if role in self._names}

    def content_of(self, path: Path, roles: Iterable[str]) -> str:
        """The fingerprint of a file, or of a folder's files, as it is read for these roles."""

        def files() -> list[Path]:
            return sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]

        content = on_root(self.comm, lambda: file_fingerprint(files()))
        return fingerprint(content, names) if (names := self.names_of(roles)) else content

    def loop(self) -> tuple[System, str | None]:
        """The system under the option `gain`, and the fingerprint of that file."""
        system, gain, names = self.system, self._gain, self.names_of("K")
        if gain is None and names:
            raise InputError("--name K names a variable in the file of --gain. Give that file too.")
        if gain is None:
            return system, None
        read = partial(read_gain, gain, system.inputs, self.is_velocity, names)
        K, notes = on_root_only(self.comm, read) or (None, [])
        self.note(*notes)
        Kt = system.velocity.scatter(None if K is None else K.T)
        return system.closed_loop(Kt.T), self.content_of(gain, "K")
