"""What a second rank gains under MUMPS. Each figure is the median of runs that take turns."""

from statistics import median
from typing import Any

from benchmarks.bench import Bench, Rows

_THROUGH_THE_GAIN = ["mesh", "steady", "linearize", "spectrum", "gain"]
_FREQUENCIES = [step / 20 for step in range(1, 41)]


def _compared(
    bench: Bench, case: str, changes: dict[str, Any], stages: list[str], ways: list[tuple[str, int]]
) -> Rows:
    """A row for each version and number of ranks, with its ratios to the first."""
    changes = changes | {"solver.direct": "mumps"}
    runs: dict[tuple[str, int], list[dict[str, Any]]] = {
        way: [] for way in ways if way[0] in bench.sites
    }
    for version in {version for version, _ in runs}:
        # Or the first run would pay for compiling the forms.
        bench.whole_run(case, changes | {"mesh.level": 0}, ["linearize"], 2, bench.sites[version])
    for _ in range(1 if bench.quick else bench.repeats):
        for (version, ranks), done in runs.items():
            done.append(bench.whole_run(case, changes, stages, ranks, bench.sites[version]))
    yield ["", "ranks", *stages, "all", "ratio", "GB, fullest rank", "ratio", "gain"]
    first = None
    for way, done in runs.items():
        times = [median(run["stages"][stage] for run in done) for stage in stages]
        seconds, memory = (median(run[key] for run in done) for key in ("seconds", "gigabytes"))
        first = first or (seconds, memory)
        ratios = [seconds, seconds / first[0], memory, memory / first[1]]
        yield [*way, *times, *ratios, _gain(done[0]["result"])]


def _gain(result: dict[str, Any]) -> str:
    """‖K‖, or the largest harmonic gain."""
    if result["riccati"]:
        return f"{result['riccati']['gain_norm']:.7g}"
    return f"{result['resolvent']['gain']:.7g}" if result["resolvent"] else ""


def ranks(bench: Bench) -> Rows:
    """`channel` at level 4 through the gain by `ebara`, by MUMPS"""
    changes = {"mesh.level": bench.level(4), "control.method": "ebara"}
    ways = [("today", 2), ("today", 1), ("other commit", 2)]
    return _compared(bench, "channel", changes, _THROUGH_THE_GAIN, ways)


def ranks3d(bench: Bench) -> Rows:
    """`sphere` at level 1 through the gain, by MUMPS"""
    stages = _THROUGH_THE_GAIN[: 2 if bench.quick else None]
    changes = {"mesh.level": bench.level(1)}
    return _compared(bench, "sphere", changes, stages, [("today", 2), ("today", 1)])


def frequencies(bench: Bench) -> Rows:
    """40 frequencies of `resolvent step`, by MUMPS"""
    changes: dict[str, Any] = {"resolvent.omega": _FREQUENCIES}
    if bench.quick:
        changes = {"resolvent.omega": _FREQUENCIES[:3], "mesh.level": 0}
    ways = [("today", 2), ("other commit", 2)]
    return _compared(bench, "step", changes, ["steady", "resolvent"], ways)
