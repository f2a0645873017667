"""Runs the benchmarks one after another, and prints their tables as Markdown."""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.bench import FLOWS, Bench, Rows
from benchmarks.many_ranks import collectives, memory
from benchmarks.other_commit import install
from benchmarks.second_rank import frequencies, ranks, ranks3d
from benchmarks.stages import cavity, default, reduce, section, spectrum, sphere, sphere2, sphere300
from benchmarks.sweeps import cycles, weights


def _median_run(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def _solvers(bench: Bench, sizes: tuple[int, ...], ours: str, peer: str) -> Rows:
    yield ["system", "unknowns", "solver", "seconds", "ratio", "GB", "residual", "‖K‖", "work"]
    for name, reynolds in FLOWS:
        for size in sizes[: 1 if bench.quick else None]:
            rounds = [
                {solver: bench.gain(name, reynolds, size, solver) for solver in (ours, peer)}
                for _ in range(1 if bench.quick else bench.repeats)
            ]
            runs = {solver: _median_run([each[solver] for each in rounds]) for solver in rounds[0]}
            for solver, run in runs.items():
                ratio = run["seconds"] / runs[ours]["seconds"]
                yield [name, run["unknowns"], solver, run["seconds"], ratio, run["gigabytes"],
                       run["residual"], f"{run['norm']:.7f}", run["detail"]]  # fmt: skip


def radi(bench: Bench) -> Rows:
    """`rational` against pyMOR's RADI"""
    return _solvers(bench, (8_000, 29_000), "rational", "radi")


def newton(bench: Bench) -> Rows:
    """`ebara` against Newton-Kleinman-ADI"""
    return _solvers(bench, (8_000, 29_000), "ebara", "newton_adi")


def solves(bench: Bench) -> Rows:
    """The direct solvers on `channel` at level 4, in ms"""
    yield ["ranks", "solver", "factor", "1 column", "2 columns", "7 columns"]
    for count in (1, 2):
        run = bench.measure("solves", count, folder=bench.folder(), level=bench.level(4))
        for package, seconds in run["times"].items():
            yield [count, package, *(1e3 * each for each in seconds)]


def solves3d(bench: Bench) -> Rows:
    """The solvers on `sphere`, in seconds. Low rank and single precision are refined by GMRES"""
    yield ["unknowns", "solver", "set-up", "solve", "iterations", "GB", "mass solve"]
    others = ("MUMPS", "MUMPS, low rank", "MUMPS, single")
    for level in (0, 1, 2, 3)[: 1 if bench.quick else None]:
        for solver in ("multifrontal", *(others if level == bench.level(2) else ()), "iterative"):
            run = bench.measure("solves_in_3d", level=level, solver=solver)
            costs = [run[key] for key in ("step set-up", "step", "step iterations", "gigabytes")]
            yield [run["unknowns"], solver, *costs, run.get("mass", "")]


def gym(bench: Bench) -> Rows:
    """The environment on `dfg` against the bare simulation, in ms"""
    yield ["level", "time steps", "bare", "step", "ratio", "reset"]
    for level in sorted({bench.level(1), bench.level(2)}):
        run = bench.measure("gym", folder=bench.folder(), level=level)
        bare, held, reset = (1e3 * run[key] for key in ("bare", "step", "reset"))
        yield [level, run["steps"], bare, held, held / bare, reset]


def step(bench: Bench) -> Rows:
    """A closed-loop time step against a bare back-substitution"""
    yield ["system", "level", "step, ms", "MUMPS solve, ms", "ratio", "own solve, ms", "ratio"]
    for name, reynolds in FLOWS:
        for level in sorted({bench.level(2), bench.level(3)}):
            run = bench.measure(
                "time_step", folder=bench.folder(), name=name, level=level, reynolds=reynolds
            )
            bare = [x for key in ("mumps", "own") for x in (1e3 * run[key], run["step"] / run[key])]
            yield [name, level, 1e3 * run["step"], *bare]


def terms(bench: Bench) -> Rows:
    """A time step with a porous term over all of the fluid, in CPU ms"""
    yield ["system", "unknowns", "plain", "linear term", "nonlinear term", "ratio"]
    runs = [("channel", 1, 100), ("channel", 2, 100), ("channel", 3, 100), ("sphere", 0, 40)]
    for name, level, reynolds in runs[: 1 if bench.quick else None]:
        run = bench.measure(
            "step_with_terms", name=name, level=bench.level(level), reynolds=reynolds
        )
        times = [1e3 * run[key] for key in ("plain", "linear", "nonlinear")]
        yield [name, run["unknowns"], *times, times[2] / times[0]]


def batch(bench: Bench) -> Rows:
    """A time step of 8 flows, one by one and together, in ms"""
    yield ["system", "unknowns", "ranks", "one by one", "together", "ratio"]
    runs = [("dfg", 1, 1), ("dfg", 2, 1), ("dfg", 3, 1), ("sphere", 0, 1), ("dfg", 3, 2)]
    for name, level, count in runs[: 1 if bench.quick else None]:
        run = bench.measure(
            "batch", count, folder=bench.folder(), name=name, level=bench.level(level), flows=8
        )
        single, together = (1e3 * run[key] for key in ("single", "together"))
        yield [name, run["unknowns"], count, single, together, single / together]


def dfg(bench: Bench) -> Rows:
    """DFG 2D-2 against a splitting scheme"""
    from peers.splitting import DT, END, LEVEL

    yield ["scheme", "dt", "seconds", "ratio", "drag", "lift", "Strouhal", "in the ranges"]
    ours = None
    # About the longest step that is stable for ours, and that lands in the ranges for the other.
    for scheme, dt in (("stillwake", 0.0015), ("splitting", DT)):
        run = bench.measure(
            "shedding",
            folder=bench.folder(),
            scheme=scheme,
            level=bench.level(LEVEL),
            dt=dt,
            end=END,
        )
        ours = ours or run["seconds"]
        figures = [f"{run[name]:.4f}" for name in ("max_drag", "max_lift", "strouhal")]
        yield [scheme, dt, run["seconds"], run["seconds"] / ours, *figures, run["in_ranges"]]


def scaling(bench: Bench) -> Rows:
    """The gain on ten times the unknowns"""
    yield ["system", "unknowns", "seconds", "ratio", "GB", "ratio", "work"]
    for name, reynolds in FLOWS:
        runs = [bench.gain(name, reynolds, size, "rational") for size in (8_000, 80_000)]
        for run in runs:
            costs = [
                x for key in ("seconds", "gigabytes") for x in (run[key], run[key] / runs[0][key])
            ]
            yield [name, run["unknowns"], *costs, run["detail"]]


class _Way(NamedTuple):
    """How a run solves."""

    direct: str
    ranks: int = 1
    threads: int = 1
    method: str = "rational"


def _through_the_gain(bench: Bench, level: int, *ways: _Way) -> Rows:
    """A row for each way, with its speed-up over the first."""
    stages = ["steady", "spectrum", "gain"]
    yield ["unknowns", *_Way._fields, *stages, "all", "speed-up", "Riccati", "GB a rank", "‖K‖"]
    first = None
    for way in ways:
        changes = {
            "mesh.level": bench.level(level),
            "solver.direct": way.direct,
            "control.method": way.method,
        }
        run = replace(bench, threads=way.threads).whole_run("channel", changes, stages, way.ranks)
        riccati = run["result"]["riccati"]
        first = first or run["seconds"]
        times = [
            *run["stages"].values(),
            run["seconds"],
            first / run["seconds"],
            riccati["seconds"],
        ]
        unknowns = run["result"]["sizes"]["velocity"]
        yield [unknowns, *way, *times, run["gigabytes"], f"{riccati['gain_norm']:.7f}"]


def threads(bench: Bench) -> Rows:
    """`channel` at level 4 through the checked gain, on one thread and on two"""
    return _through_the_gain(bench, 4, _Way("multifrontal"), _Way("multifrontal", threads=2))


def ebara(bench: Bench) -> Rows:
    """`channel` at level 3 through the checked gain: the default, and `ebara` on MUMPS"""
    default = _Way("multifrontal", threads=2)
    return _through_the_gain(bench, 3, default, _Way("mumps", 2), _Way("mumps", 2, method="ebara"))


def large(bench: Bench) -> Rows:
    """`channel` at level 7 through the checked gain"""
    return _through_the_gain(bench, 7, _Way("multifrontal"))


def analysis(bench: Bench) -> Rows:
    """MUMPS's analysis of the pencil: the fullest rank, and the sum over the ranks"""
    figures = ["entries, millions", "GB", "operations, billions"]
    yield ["system", "unknowns", "ranks", *figures, *(f"all: {name}" for name in figures)]
    for name, level in (("channel", 6), ("sphere", 3))[: 1 if bench.quick else None]:
        folder = bench.folder()
        pattern = bench.measure("write_pattern", folder=folder, name=name, level=bench.level(level))
        for count in (1, 2) if bench.quick else (1, 4, 8, 16):
            by_rank = bench.measure("estimates", count, folder=folder)["by_rank"]
            scaled = np.array(by_rank) / [1e6, 1e9, 1e9]
            yield [name, pattern["unknowns"], count, *scaled.max(axis=0), *scaled.sum(axis=0)]


def sweep(bench: Bench) -> Rows:
    """A sweep of `channel` at level 1, through the gain"""
    yield ["points", "ranks", "seconds", "speed-up", "GB a rank"]
    points = list(range(150, 550, 50))
    times = []
    for chosen, count in ((points, 1), (points, 2), (points[-2:], 1)):
        run = bench.measure(
            "sweep", count, folder=bench.folder(), level=bench.level(1), points=chosen
        )
        times.append(run["seconds"])
        yield [
            len(chosen),
            count,
            times[-1],
            times[0] / times[-1] if chosen is points else "",
            run["gigabytes"],
        ]


PARTS: dict[str, Callable[[Bench], Rows]] = {
    part.__name__: part
    for part in (
        *(solves, solves3d, radi, newton, step, terms, batch, gym, dfg, scaling),
        *(sweep, default, reduce, threads, ebara, ranks, analysis, large, cavity),
        *(spectrum, sphere, sphere2, sphere300, section, collectives, memory),
        *(weights, cycles, ranks3d, frequencies),
    )
}


def _line(cells: list[object]) -> str:
    def text(cell: object) -> str:
        if isinstance(cell, float):
            return f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}"
        return str(cell)

    return f"| {' | '.join(map(text, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=list(PARTS), help="default: all"
    )
    parser.add_argument("--quick", action="store_true", help="tiny meshes, to try the script")
    parser.add_argument("--threads", type=int, default=1, help="threads for every contender")
    parser.add_argument("--repeats", type=int, default=3, help="of the parts that take a median")
    parser.add_argument("--against", metavar="COMMIT", help="also time its whole runs")
    parser.add_argument("--keep", metavar="FOLDER", type=Path, help="where to leave the runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options.keep or Path(scratch), options.quick, options.threads)
        bench.repeats = max(options.repeats, 1)
        bench.scratch.mkdir(parents=True, exist_ok=True)
        if options.against:
            bench.other = install(options.against, Path(scratch))
        for name in options.only:
            print(f"## {PARTS[name].__doc__}\n", flush=True)
            for index, row in enumerate(PARTS[name](bench)):
                print(
                    _line(row),
                    *([] if index else [_line(["---"] * len(row))]),
                    sep="\n",
                    flush=True,
                )
            print()


if __name__ == "__main__":
    main()
