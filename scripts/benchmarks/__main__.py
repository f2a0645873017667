"""Runs the benchmarks one after another, and prints their tables as Markdown."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stillwake.cli.launcher import own_mpiexec

type Rows = Iterator[list[object]]

_FLOWS = (("channel", 400), ("cylinder", 100))
_HOURS_FOR_A_JOB = 2


@dataclass
class Bench:
    scratch: Path
    quick: bool
    threads: int
    _systems: dict[tuple[str, int], dict[str, Any]] = field(default_factory=dict)

    def measure(self, job: str, ranks: int = 1, **arguments: object) -> dict[str, Any]:
        launcher = [str(own_mpiexec()), "-n", str(ranks)] if ranks > 1 else []
        done = subprocess.run(
            [*launcher, sys.executable, "-P", "-m", "benchmarks.jobs", job, json.dumps(arguments)],
            env=os.environ
            | dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), str(self.threads)),
            stdout=subprocess.PIPE,
            timeout=3600 * _HOURS_FOR_A_JOB,
            check=True,
        )
        return json.loads(done.stdout.splitlines()[-1])

    def folder(self) -> str:
        return tempfile.mkdtemp(dir=self.scratch)

    def level(self, level: int) -> int:
        return 0 if self.quick else level

    def gain(self, name: str, reynolds: int, unknowns: int, solver: str) -> dict[str, Any]:
        key = name, 2000 if self.quick else unknowns
        if key not in self._systems:
            self._systems[key] = self.measure(
                "system_file", folder=self.folder(), name=name, unknowns=key[1], reynolds=reynolds
            )
        system = self._systems[key]
        return system | self.measure("gain", path=system["path"], solver=solver, time_limit=900)


def _solvers(bench: Bench, sizes: tuple[int, ...], ours: str, peer: str) -> Rows:
    yield ["system", "unknowns", "solver", "seconds", "ratio", "GB", "residual", "‖K‖", "work"]
    for name, reynolds in _FLOWS:
        for size in sizes[: 1 if bench.quick else None]:
            runs = {solver: bench.gain(name, reynolds, size, solver) for solver in (ours, peer)}
            for solver, run in runs.items():
                ratio = run["seconds"] / runs[ours]["seconds"]
                yield [name, run["unknowns"], solver, run["seconds"], ratio, run["gigabytes"],
                       run["residual"], f"{run['norm']:.7f}", run["detail"]]  # fmt: skip


def radi(bench: Bench) -> Rows:
    """`rational` against pyMOR's RADI"""
    return _solvers(bench, (8_000, 29_000), "rational", "radi")


def newton(bench: Bench) -> Rows:
    """`ebara` against Newton-Kleinman-ADI"""
    return _solvers(bench, (8_000,), "ebara", "newton_adi")


def step(bench: Bench) -> Rows:
    """A closed-loop time step against a bare back-substitution"""
    yield ["system", "level", "step, ms", "MUMPS solve, ms", "ratio", "own solve, ms", "ratio"]
    for name, reynolds in _FLOWS:
        for level in sorted({bench.level(2), bench.level(3)}):
            run = bench.measure(
                "time_step", folder=bench.folder(), name=name, level=level, reynolds=reynolds
            )
            bare = [x for key in ("mumps", "own") for x in (1e3 * run[key], run["step"] / run[key])]
            yield [name, level, 1e3 * run["step"], *bare]


def dfg(bench: Bench) -> Rows:
    """DFG 2D-2 against a splitting scheme"""
    from peers.splitting import DT, END, LEVEL

    yield ["scheme", "dt", "seconds", "ratio", "drag", "lift", "Strouhal", "in the ranges"]
    ours = None
    # Each scheme takes about its longest step that still lands in the ranges.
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
    for name, reynolds in _FLOWS:
        runs = [bench.gain(name, reynolds, size, "rational") for size in (8_000, 80_000)]
        for run in runs:
            costs = [
                x for key in ("seconds", "gigabytes") for x in (run[key], run[key] / runs[0][key])
            ]
            yield [name, run["unknowns"], *costs, run["detail"]]


def _through_the_gain(bench: Bench, level: int, rank_counts: tuple[int, ...]) -> Rows:
    yield [
        "unknowns",
        "ranks",
        "seconds",
        "speed-up",
        "Riccati, s",
        "speed-up",
        "GB a rank",
        "residual",
    ]
    first: tuple[float, float] | None = None
    for ranks in rank_counts:
        run = bench.measure(
            "pipeline", ranks, folder=bench.folder(), level=bench.level(level), until="gain"
        )
        riccati = run["result"]["riccati"]
        first = first or (run["seconds"], riccati["seconds"])
        yield [
            run["result"]["sizes"]["velocity"],
            ranks,
            run["seconds"],
            first[0] / run["seconds"],
            riccati["seconds"],
            first[1] / riccati["seconds"],
            run["gigabytes"],
            riccati["residual"],
        ]


def ranks(bench: Bench) -> Rows:
    """`channel` at level 5, from the mesh through the checked gain"""
    return _through_the_gain(bench, 5, (1, 2))


def large(bench: Bench) -> Rows:
    """`channel` at level 6, from the mesh through the checked gain"""
    return _through_the_gain(bench, 6, (1,))


def sweep(bench: Bench) -> Rows:
    """A sweep of `channel` at level 1, through the gain"""
    yield ["points", "ranks", "seconds", "speed-up", "GB a rank"]
    points, times = list(range(150, 550, 50)), []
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


def default(bench: Bench) -> Rows:
    """The default run"""
    run = bench.measure("pipeline", folder=bench.folder(), level=bench.level(2), until="report")
    stages = ("riccati", "reduction", "simulation")
    yield ["seconds", *stages, "GB", "verdict"]
    times = [run["result"][stage]["seconds"] for stage in stages]
    yield [run["seconds"], *times, run["gigabytes"], run["result"]["simulation"]["verdict"]]


PARTS: dict[str, Callable[[Bench], Rows]] = {
    part.__name__: part for part in (radi, newton, step, dfg, scaling, sweep, default, ranks, large)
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
    parser.add_argument("--threads", type=int, default=1, help="BLAS threads for every contender")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), options.quick, options.threads)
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
