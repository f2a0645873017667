"""Times a run stage by stage, a sweep or a spectrum. With public names alone, any release can.

Usage: python -m benchmarks.whole_run NAME JSON. Prints the figures as JSON on its last line.
"""

import json
import resource
import sys
import time
from typing import Any

from mpi4py import MPI

import stillwake as sw
from benchmarks.counting import Counts


def whole_run(
    folder: str,
    case: str,
    changes: dict[str, Any],
    stages: list[str],
    closed_loop: bool = False,
    counted: bool = False,
) -> dict[str, Any]:
    study = sw.Study(sw.load_case(case, changes), folder)
    seconds = {}
    by_rank = {}
    counts = {}
    counter = Counts() if counted else None
    for stage in stages:
        started = time.perf_counter()
        result = study.run(stage)
        seconds[stage] = time.perf_counter() - started
        by_rank[stage] = MPI.COMM_WORLD.allgather(_gigabytes())
        if counter:
            counts[stage] = counter.take()
    if counter:
        counter.close()
    peaks = {stage: max(each) for stage, each in by_rank.items()}
    figures = {"seconds": sum(seconds.values()), "result": result.model_dump(mode="json")}
    figures |= {"peaks by rank": by_rank, "counts": counts}
    if closed_loop:
        system = study.system.closed_loop(study.gain)
        started = time.perf_counter()
        sw.rightmost(system)
        seconds["closed loop"] = time.perf_counter() - started
    return figures | {"stages": seconds, "peaks": peaks, "gigabytes": peaks[stages[-1]]}


def whole_sweep(
    folder: str, case: str, changes: dict[str, Any], options: dict[str, Any]
) -> dict[str, Any]:
    """Its seconds are those of the CPU."""
    started = time.process_time()
    found = sw.sweep(sw.load_case(case, changes), output=folder, **options)
    seconds = time.process_time() - started
    folders = [str(found.folder / point.folder) for point in found.points]
    return {
        "seconds": seconds,
        "gigabytes": _gigabytes(),
        "folders": folders,
        "results": [sw.load_result(each).model_dump(mode="json") for each in folders],
    }


def _gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def spectrum(path: str) -> dict[str, Any]:
    system = sw.load_system(path)
    started = time.perf_counter()
    values = sw.rightmost(system).eigenvalues
    return {"seconds": time.perf_counter() - started, "values": [f"{each:.7f}" for each in values]}


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
