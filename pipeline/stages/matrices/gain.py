"""The gain stage of a user's own matrices: `stillwake lqr`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from stillwake.control.riccati.cost import unit_cost
from stillwake.control.riccati.lqr import stabilize
from stillwake.control.riccati.solver import check_riccati_options, replacement_note
from stillwake.core.eigen.wrong_sign import sign_doubt
from stillwake.core.files.gains import read_weights
from stillwake.core.files.names import listing
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import on_root
from stillwake.core.runtime.progress import Progress
from stillwake.stages.gain import gain_record
from stillwake.stages.matrices.run import MatrixRun, MatrixStage
from stillwake.store.fingerprints import fingerprint
from stillwake.store.folder import Record

_SOLVER = ("method", "tolerance", "max_dimension")
_WEIGHTS = {"Q": "output_weight", "R": "input_weight", "N": "cross_weight"}
_DEFAULTS = {"output_weight": [1.0], "input_weight": [1.0]}


class MatrixGainStage(MatrixStage):
    """Its options are those of `stabilize`, and `weights`: a file with those that are None."""

    name = "gain"
    files = ("gain.mat",)
    roles = tuple(_WEIGHTS)

    def prepare(self, run: MatrixRun) -> None:
        if self.applies(run):
            check_riccati_options(**self._given(run, _SOLVER))
            unit_cost(run.system, **run.shared(self._weights))
            gone = run.system.eliminated
            if np.any(run.system.D - (gone.feedthrough if gone else 0)):
                run.note(["The cost weighs C v, so D has no effect on the gain."])

    def fingerprint(self, run: MatrixRun) -> str:
        typed = self._given(run, _WEIGHTS.values())
        options = self._given(run, _SOLVER) | typed
        if file := self._file(run):
            return run.content + fingerprint(options, run.content_of(file, self.roles))
        return run.content + fingerprint(_DEFAULTS | options)

    def compute(self, run: MatrixRun, progress: Progress) -> Record:
        options = self._given(run, _SOLVER) | run.shared(self._weights)
        regulator = stabilize(run.system, progress=progress, **options)
        if note := replacement_note(options["method"], regulator.riccati.method):
            run.note([note])
        record = gain_record(run.system, regulator, run.folder.path)
        doubts = sign_doubt(run.system), self._unused_weights(run)
        record.figures["warnings"].extend(filter(None, doubts))
        return record

    def _given(self, run: MatrixRun, options: Iterable[str]) -> dict[str, Any]:
        asked = run.asked[self.name]
        return {option: asked[option] for option in options if asked.get(option) is not None}

    def _file(self, run: MatrixRun) -> Path | None:
        """To name a weight's variable is to ask for it."""
        named = any(run.names_of(self.roles).values())
        return run.asked[self.name].get("weights") or (run.path if named else None)

    def _weights(self, run: MatrixRun) -> dict[str, Any]:
        typed, file = self._given(run, _WEIGHTS.values()), self._file(run)
        if unused := self._unused_weights(run):
            run.note([unused])
        if file is None:
            return _DEFAULTS | typed
        overruled = {role: None for role, option in _WEIGHTS.items() if option in typed}
        if twice := [role for role, name in run.names_of(overruled).items() if name]:
            raise InputError(f"{twice[0]} is given both as numbers and by --name. Keep one.")
        names, ports = run.names_of(self.roles) | overruled, run.system.D.shape
        read, notes = on_root(run.comm, lambda: read_weights(file, ports, run.is_velocity, names))
        run.note(notes + [f"{role} is taken from the command line." for role in overruled])
        return _DEFAULTS | {_WEIGHTS[role]: matrix for role, matrix in read.items()} | typed

    def _unused_weights(self, run: MatrixRun) -> str:
        file = self._file(run)
        if not run.stored_weights or (file and file.resolve() == run.path.resolve()):
            return ""
        return (
            f"{run.path} holds what looks like weights: {listing(list(run.stored_weights))}. They "
            f"were NOT used. To design with them, pass --weights {run.path}"
        )


MATRIX_GAIN = MatrixGainStage()
