"""The reduce stage of a user's own matrices: `stillwake reduce`."""

from typing import Any

from stillwake.core.files.matrices import read_gain
from stillwake.core.parallel import on_root_only
from stillwake.core.progress import Progress
from stillwake.core.system import System
from stillwake.reduction.reduce import check_reduction_options
from stillwake.stages.matrix_run import MatrixRun, MatrixStage
from stillwake.stages.reduce import ReduceStage, reduction_record
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record


class MatrixReduceStage(MatrixStage):
    """Its options are those of `reduce_system`, and `gain`: a file whose loop is closed first."""

    name = "reduce"
    files = ReduceStage.files

    def prepare(self, run: MatrixRun) -> None:
        if self.applies(run):
            check_reduction_options(**self._options(run))
            run.shared(self._loop)

    def fingerprint(self, run: MatrixRun) -> str:
        gain = run.asked[self.name]["gain"]
        return run.content + fingerprint([self._options(run), gain and run.content_of(gain)])

    def compute(self, run: MatrixRun, progress: Progress) -> Record:
        system = run.shared(self._loop)
        return reduction_record(system, self._options(run), None, run.folder.path, progress)

    def _options(self, run: MatrixRun) -> dict[str, Any]:
        return {name: value for name, value in run.asked[self.name].items() if name != "gain"}

    def _loop(self, run: MatrixRun) -> System:
        system, gain = run.system, run.asked[self.name]["gain"]
        if gain is None:
            return system
        shape = system.inputs, system.velocity.size
        Kt = system.velocity.scatter(on_root_only(run.comm, lambda: read_gain(gain, *shape).T))
        return system.closed_loop(Kt.T)


MATRIX_REDUCE = MatrixReduceStage()
