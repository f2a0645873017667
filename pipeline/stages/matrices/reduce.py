"""The reduce stage of a user's own matrices: `stillwake reduce`."""

from typing import Any

from stillwake.core.eigen.spectrum import rightmost
from stillwake.core.eigen.wrong_sign import suspecting_the_sign
from stillwake.core.files.names import listing
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.progress import Progress
from stillwake.reduction.reduce import check_reduction_options
from stillwake.stages.matrices.run import LoopStage, MatrixRun
from stillwake.stages.reduce import ReduceStage, reduction_record
from stillwake.store.corrections import Correction
from stillwake.store.corrections.small_systems import outdated_small_models
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record


class MatrixReduceStage(LoopStage):
    """Its options are those of `reduce_system`, and `gain`: a file whose loop is closed first."""

    name = "reduce"
    files = ReduceStage.files

    def prepare(self, run: MatrixRun) -> None:
        if not self.applies(run):
            return
        options = self._options(run)
        check_reduction_options(**options)
        if options["order"] and not options["truncate"]:
            raise InputError(
                "--order truncates the model, and --no-truncate forbids that. Drop one."
            )
        if run.stored_weights:
            run.note([f"Weights play no part in a reduction: {listing(list(run.stored_weights))}."])
        run.shared(self.loop)

    def corrections(self, run: MatrixRun) -> list[Correction]:
        asked = run.asked.get(self.name, {})
        names_its_space = bool(asked.get("steps") or asked.get("space"))
        return super().corrections(run) + outdated_small_models(run.system, names_its_space)

    def fingerprint(self, run: MatrixRun) -> str:
        return run.content + fingerprint([self._options(run), self.loop_key(run)])

    def compute(self, run: MatrixRun, progress: Progress) -> Record:
        system = run.shared(self.loop)
        with suspecting_the_sign(system):
            spectrum = rightmost(system, progress=progress)
        record = reduction_record(run, system, self._options(run), spectrum, progress)
        if system.loop is not None and not spectrum.stable:
            record.figures["warnings"].append(
                f"The gain leaves the pole {spectrum.eigenvalues[0]:.4g} unstable. The loop is "
                "closed as u = −K v: for a gain of u = +F v, pass --name K=-F."
            )
        return record

    def _options(self, run: MatrixRun) -> dict[str, Any]:
        asked = run.asked[self.name]
        return {name: value for name, value in asked.items() if name not in ("gain", "names")}


MATRIX_REDUCE = MatrixReduceStage()
