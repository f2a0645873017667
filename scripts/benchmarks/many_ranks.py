"""What can be counted of a run on more ranks than there are cores."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from benchmarks.bench import Bench, Rows

_STAGES = ["mesh", "steady", "linearize", "spectrum", "gain", "controller", "reduce"]
_COUNTS = ["collectives", "analyses", "factorisations"]
_SITES_SHOWN = 6


def _counter(bench: Bench) -> Path:
    library = bench.scratch / "collectives.so"
    compiler = shutil.which("mpicc", path=Path(sys.executable).parent) or "mpicc"
    source = Path(__file__).with_name("collectives.c")
    subprocess.run([compiler, "-shared", "-fPIC", "-o", library, source], check=True)
    return library


def collectives(bench: Bench) -> Rows:
    """Rank 0's calls in `channel` at level 2 on 2 ranks, with those inside PETSc and MUMPS"""
    yield ["method", "", "stage", *_COUNTS, "the lines with most collectives"]
    counting = replace(bench, preload=_counter(bench))
    for method, stages in (("rational", _STAGES), ("ebara", _STAGES[:5])):
        changes = {"mesh.level": bench.level(2), "control.method": method}
        for version, site in bench.sites.items():
            run = counting.whole_run("channel", changes, stages, 2, site, counted=True)
            for stage in stages if method == "rational" else ["gain"]:
                counts = run["counts"][stage]
                lines = ", ".join(f"{line}: {n}" for line, n in counts["sites"][:_SITES_SHOWN])
                yield [method, version, stage, *(counts[name] for name in _COUNTS), lines]


def memory(bench: Bench) -> Rows:
    """The peak GB of `channel` at level 6, by the end of each stage"""
    stages = _STAGES[:5]
    yield ["ranks", "", "rank", *stages]
    for count in (2,) if bench.quick else (2, 4, 8):
        for version, site in bench.sites.items():
            run = bench.whole_run("channel", {"mesh.level": bench.level(6)}, stages, count, site)
            peaks = run["peaks by rank"].values()
            yield [count, version, "0", *(first for first, *_ in peaks)]
            yield [count, version, "fullest other", *(max(others) for _, *others in peaks)]
