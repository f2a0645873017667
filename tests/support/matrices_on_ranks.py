"""Run under mpiexec: `stillwake` with each line of a file as its arguments, in one process."""

import shlex
import sys
from pathlib import Path

from mpi4py import MPI

import stillwake.study
from stillwake.cli.app import app
from stillwake.core.runtime.errors import StillwakeError

# Drawing the report takes longer than all the rest.
stillwake.study.report = lambda folder, display: None

for line in Path(sys.argv[1]).read_text().splitlines():
    try:
        app(shlex.split(line), standalone_mode=False)
        outcome = "done"
    except StillwakeError as error:
        outcome = f"status {error.exit_status}: {error}"
    assert len(set(MPI.COMM_WORLD.allgather(outcome))) == 1
    if MPI.COMM_WORLD.rank == 0:
        print(f"{outcome}\n=====", flush=True)
