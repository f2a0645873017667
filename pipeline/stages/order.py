"""The stages in their order. A new stage needs its line here, and nothing else."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm
from stillwake.core.settings import spelling, suggestion
from stillwake.stages.amplification.curves import HARMONIC, TRANSIENT
from stillwake.stages.amplification.flows import GROWTH, RESOLVENT
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.matrices.jobs import analysis_job, gain_job, reduce_job
from stillwake.stages.matrices.run import MatrixStage
from stillwake.stages.mesh import MESH
from stillwake.stages.nonlinear.capture import CAPTURE
from stillwake.stages.nonlinear.shedding import SHEDDING
from stillwake.stages.nonlinear.simulate import SIMULATE, VERIFICATION
from stillwake.stages.nonlinear.trial import TRIAL
from stillwake.stages.place import PLACE
from stillwake.stages.reduce import REDUCE
from stillwake.stages.runner import Monitor, Stage
from stillwake.stages.span import SPAN
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.steady import STEADY
from stillwake.store import schedules
from stillwake.store.folder import RunFolder

FLOW_STAGES: list[Stage] = [
    MESH,
    STEADY,
    LINEARIZE,
    SPECTRUM,
    PLACE,
    GAIN,
    CONTROLLER,
    REDUCE,
    RESOLVENT,
    GROWTH,
    SPAN,
    SHEDDING,
    TRIAL,
    CAPTURE,
    SIMULATE,
]
MATRIX_STAGES: list[Stage] = [
    MatrixStage(GAIN, gain_job),
    MatrixStage(REDUCE, reduce_job),
    MatrixStage(RESOLVENT, partial(analysis_job, HARMONIC), "resolvent.mat"),
    MatrixStage(GROWTH, partial(analysis_job, TRANSIENT), "growth.mat"),
]
REPORT = "report"
"""Follows the stages. It keeps no record, and is drawn from theirs."""


def stage_name(name: str) -> str:
    known = [*(stage.name for stage in FLOW_STAGES), REPORT]
    stage = spelling(name).replace("linearise", "linearize")
    if stage not in known:
        raise InputError(f"There is no stage '{name}'. {suggestion(name, known)}")
    return stage


def stage_names(names: str | Iterable[str]) -> list[str]:
    """Each may be a list with commas."""
    listed = [names] if isinstance(names, str) else names
    return sorted({stage_name(name) for entry in listed for name in entry.split(",")})


def run_folder(comm: Comm, path: Path, monitor: Monitor) -> RunFolder:
    """Any kind of run may take over the folder of another, so it knows the files of all."""
    files: dict[str, tuple[str, ...]] = {}
    for stage in (*FLOW_STAGES, *MATRIX_STAGES):
        files |= dict.fromkeys(stage.side_records, ())
        files[stage.name] = stage.files
    files[VERIFICATION] = ("verification.csv",)
    files[schedules.RECORD] = (schedules.FILE,)
    # A sweep's first onset of instability.
    return RunFolder(comm, path, files | {"critical": ()}, monitor.say)
