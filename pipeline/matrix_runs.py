"""`lqr` and `reduce`: the stages that work on a user's own matrices."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from stillwake.control.lqr import stabilize
from stillwake.control.riccati import check_riccati_options
from stillwake.core.matrices import read_gain, read_matrices, recognise
from stillwake.core.parallel import Comm, on_root, on_root_only
from stillwake.core.progress import Progress
from stillwake.core.scatter import scatter_system
from stillwake.core.system import System
from stillwake.display import Display
from stillwake.folder import Record, RunFolder, file_fingerprint, file_name, fingerprint
from stillwake.interrupts import deferred_signals
from stillwake.reduction.reduce import check_reduction_options
from stillwake.results import Result
from stillwake.system_stages import gain_record, reduction_record


def load_system(source: str | Path | Mapping[str, Any], *, comm: Comm = MPI.COMM_WORLD) -> System:
    """A checked, distributed system from a file, a folder, or a dict of named matrices."""
    return _load(source, comm)[0]


def _load(source: str | Path | Mapping[str, Any], comm: Comm) -> tuple[System, tuple[str, ...]]:
    matrices = on_root_only(
        comm,
        lambda: recognise(source) if isinstance(source, Mapping) else read_matrices(Path(source)),
    )
    return scatter_system(comm, matrices), comm.bcast(matrices and matrices.notes)


class MatrixRun:
    """A system file and its run folder."""

    def __init__(self, path: Path, output: Path | None, overwrite: bool) -> None:
        self._comm, self._path, self._overwrite = MPI.COMM_WORLD, path, overwrite
        self._display = Display(self._comm, verbose=True)
        self._system, notes = _load(path, self._comm)
        for note in notes:
            self._display.say(f"note: {note}")
        self._key = self._content(path)
        folder = output or Path("runs", file_name(f"{path.resolve().stem}-matrices"))
        self._records = RunFolder(self._comm, folder, self._display.say)

    def lqr(self, **options: Any) -> Result:
        system = self._system
        check_riccati_options(system, **options)

        def compute(progress: Progress) -> Record:
            regulator = stabilize(system, progress=progress, **options)
            return gain_record(system, regulator, self._records.path)

        return self._run("gain", options, compute)

    def reduce(self, gain: Path | None, **options: Any) -> Result:
        system, comm = self._system, self._comm
        check_reduction_options(**options)
        if gain is not None:
            shape = system.inputs, system.velocity.size
            Kt = system.velocity.scatter(on_root_only(comm, lambda: read_gain(gain, *shape).T))
            system = system.closed_loop(Kt.T)
        return self._run(
            "reduce",
            [options, gain and self._content(gain)],
            lambda progress: reduction_record(system, options, None, self._records.path, progress),
        )

    def _content(self, path: Path) -> str:
        def files() -> list[Path]:
            return sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]

        return on_root(self._comm, lambda: file_fingerprint(files()))

    def _run(self, stage: str, settings: object, compute: Callable[[Progress], Record]) -> Result:
        records, system = self._records, self._system
        subject, key = f"the system {self._path.resolve()}", self._key + fingerprint(settings)
        counts = (system.velocity.size, system.pressure.size, system.inputs, system.outputs)
        sizes = dict(zip(("velocity", "pressure", "inputs", "outputs"), counts, strict=True))
        with deferred_signals(), records.claim(subject, self._overwrite):
            records.begin(subject, {"gain": self._key, "reduce": self._key, stage: key})
            records.summarise(name=self._path.name, sizes=sizes)
            if records.load(stage, key) is None:
                with self._display.stage(stage) as progress:
                    records.save(stage, key, compute(progress))
            else:
                self._display.say(f"{stage:<11} kept from an earlier run")
            result = records.summarise(name=self._path.name, sizes=sizes)
            records.report(self._display)
        return result
