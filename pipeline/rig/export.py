"""`export`: a finished run's sensor-based feedback as C99."""

import math
from importlib.metadata import version
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.linalg
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from numpy.typing import ArrayLike

from stillwake.control.controller import Controller
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.core.files.storage import write_text
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, on_root_only
from stillwake.flow.stepping.outputs import Outputs
from stillwake.reporting.display import Display
from stillwake.rig.finished import finished_run
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.nonlinear.from_case import signal_chain, time_scales

_MARK = "/* Written by Stillwake"


def export(
    folder: str | Path,
    output: str | Path | None = None,
    *,
    overwrite: bool = False,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Path:
    """Write a finished run's feedback as controller.h and controller.c.

    The code is C99, with no dependency and no allocation. It is discretised at the sample time,
    and has the saturation and the ramp.

    Args:
        folder: The run's folder. Its feedback must read the sensors alone.
        output: The directory for the two files; by default `export` in that folder.
        overwrite: Whether files of those names that Stillwake did not write may be replaced.
        verbose: Whether rank 0 prints notes.
        comm: The ranks that make the call.

    Returns:
        The directory.
    """
    path = Path(folder).expanduser()
    directory = path / "export" if output is None else Path(output).expanduser()
    display = Display(comm, verbose)
    with finished_run(comm, path, display) as (run, law):
        assert isinstance(law, Schedule)
        if law.gains:
            raise InputError(
                "This run's feedback is a state gain. It needs the whole velocity field, which no "
                'rig measures. Run the case with control.feedback = "robust" or "output".'
            )
        chain = signal_chain(run, run.shared(time_scales))
        tare = None if run.is_robust else Outputs(run.product(LINEARIZE)).steady_y
        simulation = run.result and run.result.simulation
    if not (simulation and (simulation.stabilised or simulation.verdict == "attenuated")):
        verdict = simulation.verdict if simulation else "not simulated"
        display.say(f"warning: the verdict on this feedback is '{verdict}'.")
    on_root_only(comm, lambda: _write(directory, c_sources(law, chain, tare), overwrite))
    return directory


def c_sources(schedule: Schedule, chain: SignalChain, tare: Array | None) -> dict[str, str]:
    """By file name. `tare` is the base flow's reading, or None to take the first sample for it."""
    Ts = chain.sample_time
    controllers = [_triangular(controller) for controller in schedule.of_one_order()]
    inputs, sensors = controllers[0].D.shape
    Phi, Gamma = (
        np.array(X) for X in zip(*(each.sampled(Ts) for each in controllers), strict=True)
    )
    starts = np.array(schedule.starts) / Ts
    tables = {
        "CHANGE": Phi - np.eye(Phi.shape[1]),
        "BY_READING": Gamma[..., :sensors],
        "BY_COMMAND": Gamma[..., sensors:],
        "OUTPUT": np.array([each.C for each in controllers]),
        "DIRECT": np.array([each.D for each in controllers]),
        "MEAN": np.array([law.mean for law in schedule.controllers]),
        "START": starts,
        "WAKING": np.append(0.0, starts[1:] - schedule.lead / Ts),
        "TARE": np.zeros(sensors) if tare is None else tare,
    }
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["braced"] = _braced
    content = {
        "mark": f"{_MARK} {version('stillwake')}",
        "sensors": sensors,
        "inputs": inputs,
        "laws": len(controllers),
        "order": Phi.shape[1],
        "chain": chain,
        "has_limit": math.isfinite(chain.limit),
        "tares": tare is None,
        "tables": tables,
        "ramp": chain.ramp / Ts,
        "blend": schedule.blend / Ts,
        "last_event": math.ceil(max(starts[-1] + schedule.blend / Ts, chain.ramp / Ts)) + 1,
    }
    names = "controller.h", "controller.c"
    return {name: templates.get_template(f"{name}.jinja").render(content) for name in names}


def _triangular(controller: Controller) -> Controller:
    """In real Schur form, whose poles stand on the diagonal, so that rounding hardly moves them.

    C has no empty arrays, so a static gain gets a state that stays at zero.
    """
    A, B, C, D, W = (np.asarray(X) for X in controller.matrices().values())
    if not len(A):
        inputs, sensors = D.shape
        return Controller(-np.eye(1), np.zeros((1, sensors)), np.zeros((inputs, 1)), D)
    balanced, scaling = scipy.linalg.matrix_balance(A - W @ C, permute=False)
    T = scaling @ scipy.linalg.schur(balanced)[1]
    A, B, W = (np.linalg.solve(T, X) for X in (A @ T, B, W))
    return Controller(A, B, C @ T, D, W)


def _braced(values: ArrayLike, depth: int = 1) -> str:
    """A C initialiser, with every digit."""
    array = np.asarray(values, float)
    if not array.ndim:
        # Such numbers are rounding, and a compiler warns that they are zero in single precision.
        return f"R({float(array) if abs(array) > 1e-37 else 0.0!r})"
    between = ", " if array.ndim == 1 else ",\n" + " " * depth
    return "{" + between.join(_braced(row, depth + 1) for row in array) + "}"


def _write(directory: Path, sources: dict[str, str], overwrite: bool) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for path in (directory / name for name in sources):
            if path.exists() and not (overwrite or path.read_bytes().startswith(_MARK.encode())):
                raise InputError(
                    f"{path} is not Stillwake's. Choose another directory with -o, or pass "
                    "--overwrite."
                )
    except OSError as error:
        raise InputError(
            f"Cannot write to {directory}: {error.strerror}. Choose another directory with -o."
        ) from None
    for name, text in sources.items():
        write_text(directory / name, text)
