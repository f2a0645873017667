"""The gain stage of a user's own matrices: `stillwake lqr`."""

from stillwake.control.lqr import stabilize
from stillwake.control.riccati import check_riccati_options
from stillwake.core.progress import Progress
from stillwake.stages.gain import gain_record
from stillwake.stages.matrix_run import MatrixRun, MatrixStage
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record


class MatrixGainStage(MatrixStage):
    name = "gain"
    files = ("gain.mat",)

    def prepare(self, run: MatrixRun) -> None:
        if self.applies(run):
            check_riccati_options(run.system, **run.asked[self.name])

    def fingerprint(self, run: MatrixRun) -> str:
        return run.content + fingerprint(run.asked[self.name])

    def compute(self, run: MatrixRun, progress: Progress) -> Record:
        regulator = stabilize(run.system, progress=progress, **run.asked[self.name])
        return gain_record(run.system, regulator, run.folder.path)


MATRIX_GAIN = MatrixGainStage()
