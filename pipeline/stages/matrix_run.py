"""The run of a user's own matrices: what `lqr` and `reduce` have in common."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from stillwake.core.files.systems import read_system
from stillwake.core.parallel import on_root
from stillwake.stages.runner import Monitor, Run, Stage
from stillwake.store.fingerprints import file_fingerprint
from stillwake.store.folder import RunFolder


class MatrixRun(Run):
    """A system file. `asked` holds the options of each stage that is to run, by its name."""

    def __init__(
        self,
        path: Path,
        asked: Mapping[str, dict[str, Any]],
        stages: Sequence[Stage],
        folder: RunFolder,
        monitor: Monitor,
        overwrite: bool,
    ) -> None:
        super().__init__(stages, folder, monitor, overwrite)
        self.path, self.asked = path, asked
        self.system, notes = read_system(path, self.comm)
        for note in notes:
            monitor.say(f"note: {note}")
        self.content = self.content_of(path)

    @property
    def subject(self) -> str:
        return f"the system {self.path.resolve()}"

    def heading(self) -> dict[str, Any]:
        system = self.system
        counts = (system.velocity.size, system.pressure.size, system.inputs, system.outputs)
        sizes = dict(zip(("velocity", "pressure", "inputs", "outputs"), counts, strict=True))
        return {"name": self.path.name, "sizes": sizes}

    def content_of(self, path: Path) -> str:
        """The fingerprint of a file, or of a folder's files."""

        def files() -> list[Path]:
            return sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]

        return on_root(self.comm, lambda: file_fingerprint(files()))


class MatrixStage(Stage[MatrixRun, None]):
    """Its fingerprint starts with the system's, so one command keeps the other's results."""

    def applies(self, run: MatrixRun) -> bool:
        return self.name in run.asked

    def kept_records(self, run: MatrixRun) -> dict[str, str]:
        return {self.name: run.fingerprint(self) if self.applies(run) else run.content}
