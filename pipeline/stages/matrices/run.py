"""The run of a user's own matrices: what its commands have in common."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from stillwake.core.files.gains import read_gain
from stillwake.core.files.matrices import SYSTEM_ROLES, read_matrices
from stillwake.core.files.names import checked_names
from stillwake.core.files.systems import scatter_system
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root, on_root_only
from stillwake.core.solvers.choice import Direct, SolverChoice, choice_for
from stillwake.core.system import System
from stillwake.stages.runner import Monitor, Run, Stage
from stillwake.store.corrections import Correction
from stillwake.store.corrections.matrices import misread_stages
from stillwake.store.corrections.stiffness import outdated_matrix_records
from stillwake.store.fingerprints import file_fingerprint, fingerprint
from stillwake.store.folder import RunFolder


class MatrixRun(Run):
    """A system file. `asked` holds the options of each stage that is to run, by its name.

    Their `names` give variables a role: in the system, or in a file of that stage.
    """

    def __init__(
        self,
        path: Path,
        asked: Mapping[str, dict[str, Any]],
        stages: Sequence[Stage],
        folder: RunFolder,
        monitor: Monitor,
        overwrite: bool,
        direct: Direct = "auto",
    ) -> None:
        super().__init__(stages, folder, monitor, overwrite)
        SolverChoice(direct).require_possible(self.comm)
        self.path, self.asked = path, asked
        own_roles = [
            r for s in stages if isinstance(s, MatrixStage) and s.applies(self) for r in s.roles
        ]
        given = {
            role: name for own in asked.values() for role, name in own.get("names", {}).items()
        }
        self._names = checked_names(given, SYSTEM_ROLES + own_roles)
        names = self.names_of(SYSTEM_ROLES)
        matrices = on_root_only(self.comm, lambda: read_matrices(path, names))
        self.system = scatter_system(self.comm, matrices)
        self.solver_choice.direct = direct
        self.is_velocity, self.stored_weights, self.held = self.comm.bcast(
            matrices and (matrices.is_velocity, matrices.weights, matrices.held)
        )
        self.misread = on_root(self.comm, lambda: misread_stages(matrices) if matrices else {})
        self.note(self.system.notes)
        self.content = self.content_of(path, SYSTEM_ROLES)

    @property
    def subject(self) -> str:
        return f"the system {self.path.resolve()}"

    @property
    def solver_choice(self) -> SolverChoice:
        return choice_for(self.system.G)

    def heading(self) -> dict[str, Any]:
        system = self.system
        pressures = system.pressure.size - self.held
        counts = (system.velocity.size, pressures, system.inputs, system.outputs)
        sizes = dict(zip(("velocity", "pressure", "inputs", "outputs"), counts, strict=True))
        return {"name": self.path.name, "sizes": sizes}

    def note(self, notes: Iterable[str]) -> None:
        for note in notes:
            self.monitor.say(f"note: {note}")

    def names_of(self, roles: Iterable[str]) -> dict[str, str | None]:
        return {role: self._names[role] for role in roles if role in self._names}

    def content_of(self, path: Path, roles: Iterable[str]) -> str:
        """The fingerprint of a file, or of a folder's files, as it is read for these roles."""

        def files() -> list[Path]:
            return sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]

        content = on_root(self.comm, lambda: file_fingerprint(files()))
        return fingerprint(content, names) if (names := self.names_of(roles)) else content


def _outdated(run: MatrixRun) -> list[Correction]:
    return outdated_matrix_records(run.system.balanced, run.held)


class MatrixStage(Stage[MatrixRun, None]):
    """Its fingerprint starts with the system's, so one command keeps the other's results."""

    roles: ClassVar[tuple[str, ...]]
    """Those of the variables that it reads beside the system."""

    def applies(self, run: MatrixRun) -> bool:
        return self.name in run.asked

    def corrections(self, run: MatrixRun) -> list[Correction]:
        cause = run.misread.get(self.name)
        own = [Correction((self.name, *self.side_records), cause, since=2)] if cause else []
        return run.shared(_outdated) + own

    def kept_records(self, run: MatrixRun) -> dict[str, str]:
        start = run.fingerprint(self) if self.applies(run) else run.content
        return dict.fromkeys([self.name, *self.side_records], start)


class LoopStage(MatrixStage):
    """One with the option `gain`: a file whose loop is closed first."""

    roles = ("K",)

    def loop_key(self, run: MatrixRun) -> str | None:
        gain = run.asked[self.name]["gain"]
        return gain and run.content_of(gain, self.roles)

    def loop(self, run: MatrixRun) -> System:
        system, gain = run.system, run.asked[self.name]["gain"]
        names = run.names_of(self.roles)
        if gain is None and names:
            raise InputError("--name K names a variable in the file of --gain. Give that file too.")
        if gain is None:
            return system
        read = on_root_only(
            run.comm, lambda: read_gain(gain, system.inputs, run.is_velocity, names)
        )
        run.note(read[1] if read else ())
        return system.closed_loop(system.velocity.scatter(read[0].T if read else None).T)
