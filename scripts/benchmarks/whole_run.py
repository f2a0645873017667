"""Times a run stage by stage. It uses the public names alone, so any release can run it.

Usage: python -m benchmarks.whole_run JSON. Prints the figures as JSON on its last line.
"""

import json
import resource
import sys
import time
from typing import Any

from mpi4py import MPI

import stillwake as sw


def whole_run(
    folder: str, case: str, changes: dict[str, Any], stages: list[str], closed_loop: bool = False
) -> dict[str, Any]:
    study = sw.Study(sw.load_case(case, changes), folder)
    seconds = {}
    for stage in stages:
        started = time.perf_counter()
        result = study.run(stage)
        seconds[stage] = time.perf_counter() - started
    figures = {"seconds": sum(seconds.values()), "result": result.model_dump(mode="json")}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    if closed_loop:
        system = study.system.closed_loop(study.gain)
        started = time.perf_counter()
        sw.rightmost(system)
        seconds["closed loop"] = time.perf_counter() - started
    return figures | {"stages": seconds, "gigabytes": max(MPI.COMM_WORLD.allgather(peak))}


if __name__ == "__main__":
    measured = whole_run(**json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
