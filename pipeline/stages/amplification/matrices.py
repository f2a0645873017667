"""The resolvent and growth stages of a user's own matrices."""

import re
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from stillwake.case.analyses import AnalysisSettings, GrowthSettings, ResolventSettings
from stillwake.case.validation import validated
from stillwake.core.eigen.basics import DENSE_SIZE
from stillwake.core.files.formats.mat_writer import write_mat
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root_only
from stillwake.core.runtime.progress import Progress, silent
from stillwake.reduction.amplification.energy import Energy, energy_in
from stillwake.stages.amplification.curves import (
    HARMONIC,
    TRANSIENT,
    Analysis,
    curve_record,
    traced_curve,
)
from stillwake.stages.matrices.run import LoopStage, MatrixRun
from stillwake.store.corrections import Correction
from stillwake.store.corrections.amplification import SINCE, outdated_curve, outdated_lists
from stillwake.store.fingerprints import fingerprint, hashed
from stillwake.store.folder import Record


class MatrixAnalysisStage(LoopStage):
    """Its options are a case's `table`, and ranges of unknowns for `forcing` and `response`."""

    analysis: ClassVar[Analysis]
    settings_type: ClassVar[type[AnalysisSettings]]

    def prepare(self, run: MatrixRun) -> None:
        if self.applies(run):
            if not run.shared(self._settings).values:
                raise InputError(f"Give the values with --{self.analysis.key} FIRST:LAST:STEP.")
            run.shared(self._energies)

    def corrections(self, run: MatrixRun) -> list[Correction]:
        states = run.system.velocity.size
        found = [*super().corrections(run), *outdated_lists(states)]
        if not self.applies(run) or self.name in run.misread:
            return found
        settings, energies = run.shared(self._settings), run.shared(self._energies)

        def gains_at(values: list[float]) -> Iterator[tuple[float, float]]:
            system, tolerance = energies[0].system, settings.tolerance
            for optimum in self.analysis.optima(system, values, *energies, tolerance, silent):
                yield optimum.value, optimum.ratio**self.analysis.power

        for name in (self.name, self.analysis.checkpoint):
            if record := run.folder.load_earlier(name, run.fingerprint(self), SINCE):
                rows = run.comm.bcast(record.arrays.get("rows"))
                count = 50 if states <= DENSE_SIZE else 2
                found += outdated_curve(name, rows, count, settings.tolerance, gains_at)
        return found

    def fingerprint(self, run: MatrixRun) -> str:
        settings = hashed(run.shared(self._settings))
        return run.content + fingerprint(settings, self._regions(run), self.loop_key(run))

    def compute(self, run: MatrixRun, progress: Progress) -> Record:
        settings, energies = run.shared(self._settings), run.shared(self._energies)
        curve = traced_curve(run, self, self.analysis, settings, energies, progress)
        whole = run.system.velocity.gather(curve.fields)
        fields = dict(zip(self.analysis.fields, np.hsplit(whole, 2), strict=True))
        on_root_only(run.comm, lambda: write_mat(run.folder.path / f"{self.name}.mat", fields))
        about = {name: text and f"unknowns {text}" for name, text in self._regions(run).items()}
        about["loop"] = "open" if run.shared(self.loop).loop is None else "closed"
        return curve_record(run, self.analysis, curve, about, {}, {})

    def _settings(self, run: MatrixRun) -> AnalysisSettings:
        return validated(self.settings_type, run.asked[self.name]["table"], {})

    def _regions(self, run: MatrixRun) -> dict[str, str | None]:
        return {name: run.asked[self.name][name] for name in ("forcing", "response")}

    def _energies(self, run: MatrixRun) -> tuple[Energy, Energy]:
        forcing, response = (
            energy_in(run.shared(self.loop), _marked(run, f"--{name}", text), f"--{name}")
            for name, text in self._regions(run).items()
        )
        return forcing, response


class MatrixResolventStage(MatrixAnalysisStage):
    name = "resolvent"
    analysis = HARMONIC
    settings_type = ResolventSettings
    files = (HARMONIC.table, "resolvent.mat")
    side_records = (HARMONIC.checkpoint,)


class MatrixGrowthStage(MatrixAnalysisStage):
    name = "growth"
    analysis = TRANSIENT
    settings_type = GrowthSettings
    files = (TRANSIENT.table, "growth.mat")
    side_records = (TRANSIENT.checkpoint,)


MATRIX_RESOLVENT = MatrixResolventStage()
MATRIX_GROWTH = MatrixGrowthStage()


def _marked(run: MatrixRun, option: str, text: str | None) -> np.ndarray | None:
    """Which of this rank's states lie in ranges such as 1:200,301, of the file's unknowns."""
    if text is None:
        return None
    marked = np.zeros(len(run.is_velocity), bool)
    for part in text.split(","):
        found = re.fullmatch(r"\s*([0-9]{1,18})(?::([0-9]{1,18}))?\s*", part)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
        if not 1 <= first <= last <= len(marked):
            raise InputError(
                f"For matrices, {option} takes unknowns from 1 to {len(marked)}, in ranges such as "
                f"1:20,31:40, not '{text}'."
            )
        marked[first - 1 : last] = True
    return marked[run.is_velocity][run.system.velocity.ids]
