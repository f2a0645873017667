"""Whole runs, stage by stage, and beside another commit if one is given."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.bench import FLOWS, Bench, Rows

_THROUGH_THE_GAIN = ["steady", "linearize", "spectrum", "gain"]


def _by_stage(bench: Bench, runs: dict[str, dict[str, Any]]) -> Rows:
    """Rows for each version, and the other's times over today's."""
    table = {
        version: [*run["stages"].values(), run["seconds"], run["gigabytes"]]
        for version, run in runs.items()
    }
    yield from ([version, *row] for version, row in table.items())
    if bench.other:
        yield ["ratio", *(theirs / ours for ours, theirs in zip(*table.values(), strict=True))]


def default(bench: Bench) -> Rows:
    """The default run, in seconds"""
    stages = ["steady", "spectrum", "gain", "reduce", "simulate", "report"]
    yield ["", *stages, "all", "GB"]
    runs = {
        version: bench.whole_run("channel", {"mesh.level": bench.level(2)}, stages, site=site)
        for version, site in bench.versions.items()
    }
    yield from _by_stage(bench, runs)


def reduce(bench: Bench) -> Rows:
    """Level 4 through `reduce`, in seconds. The closed loop's spectrum is part of the gain"""
    stages = ["steady", "linearize", "spectrum", "gain", "reduce"]
    yield ["system", "", *stages, "closed loop", "all", "GB"]
    for name, reynolds in FLOWS:
        changes = {"mesh.level": bench.level(4), "reynolds": reynolds}
        runs = {
            version: bench.whole_run(name, changes, stages, site=site, closed_loop=True)
            for version, site in bench.versions.items()
        }
        yield from ([name, *row] for row in _by_stage(bench, runs))


def cavity(bench: Bench) -> Rows:
    """examples/cavity.toml to its verdict, in seconds"""
    stages = ["steady", "spectrum", "gain", "reduce", "report"][: 1 if bench.quick else None]
    run = bench.whole_run(str(Path(__file__).parents[2] / "examples" / "cavity.toml"), {}, stages)
    yield [*stages, "all", "GB", "verdict"]
    verdict = (run["result"]["simulation"] or {}).get("verdict", "")
    yield [*run["stages"].values(), run["seconds"], run["gigabytes"], verdict]


def _sphere(bench: Bench, changes: dict[str, Any], later: list[str]) -> Rows:
    """Also the figures that show whether the versions agree."""
    stages = _THROUGH_THE_GAIN + later
    yield ["", *stages, "all", "GB", "through the gain", "GB", "results"]
    bench_on_all_cores = replace(bench, threads=os.cpu_count() or 1)
    table = []
    for version, site in bench.versions.items():
        # It compiles the forms of 3D.
        bench_on_all_cores.whole_run(
            "sphere", {"mesh.level": 0, "reynolds": 9}, stages[:2], 1, site
        )
        run = bench_on_all_cores.whole_run("sphere", changes, stages, site=site)
        early = sum(run["stages"][stage] for stage in _THROUGH_THE_GAIN), run["peaks"]["gain"]
        table.append([*run["stages"].values(), run["seconds"], run["gigabytes"], *early])
        yield [version, *table[-1], _results(run["result"])]
    if bench.other:
        yield ["ratio", *(theirs / ours for ours, theirs in zip(*table, strict=True)), ""]


def _results(summary: dict[str, Any]) -> str:
    riccati = summary["riccati"]
    figures = [
        *(f"{complex(*summary['spectrum'][loop][0]):.7f}" for loop in ("open_loop", "closed_loop")),
        f"‖K‖ {riccati['gain_norm']:.7f}",
        f"residual {riccati['residual']:.1e}",
    ]
    if reduced := summary["reduction"]:
        figures.append(f"order {reduced['order']}, error {reduced['error']:.2e}")
    if simulated := summary["simulation"]:
        figures.append(simulated["verdict"])
    return "; ".join(figures)


def sphere(bench: Bench) -> Rows:
    """`sphere` through `reduce` on all cores, in seconds"""
    return _sphere(bench, {"mesh.level": bench.level(1)}, ["reduce"])


def sphere2(bench: Bench) -> Rows:
    """`sphere` at level 2 through the gain on all cores, in seconds"""
    return _sphere(bench, {"mesh.level": bench.level(2)}, [])


def sphere300(bench: Bench) -> Rows:
    """The shedding `sphere` at Re 300 on all cores, in seconds"""
    changes = {"reynolds": 300, "control.input_weight": 0.1, "control.limit": 1}
    changes["mesh.level"] = bench.level(1)
    return _sphere(bench, changes, [] if bench.quick else ["reduce", "simulate", "report"])


def section(bench: Bench) -> Rows:
    """The gain at Re 300 with both spectra, on all cores: `sphere-section` against `sphere`"""
    yield ["case", "unknowns", *_THROUGH_THE_GAIN, "all", "ratio", "GB", "unstable modes"]
    bench_on_all_cores = replace(bench, threads=os.cpu_count() or 1)
    ours = None
    for name in ("sphere-section", "sphere"):
        # It compiles the forms.
        bench_on_all_cores.whole_run(name, {"mesh.level": 0, "reynolds": 9}, _THROUGH_THE_GAIN[:2])
        changes = {"mesh.level": bench.level(2), "reynolds": 300}
        run = bench_on_all_cores.whole_run(name, changes, _THROUGH_THE_GAIN)
        ours = ours or run["seconds"]
        values = (complex(*pair) for pair in run["result"]["spectrum"]["open_loop"])
        unstable = dict.fromkeys(f"{value:.4f}" for value in values if value.real > 0)
        times = [*run["stages"].values(), run["seconds"], run["seconds"] / ours]
        unknowns = run["result"]["sizes"]["velocity"]
        yield [name, unknowns, *times, run["gigabytes"], " ".join(unstable)]


def spectrum(bench: Bench) -> Rows:
    """The spectrum of the backward-facing `step` on all cores, from its matrices"""
    yield ["", "seconds", "ratio", "eigenvalues"]
    path = bench.measure("case_file", folder=bench.folder(), name="step", coarse=bench.quick)[
        "path"
    ]
    bench_on_all_cores = replace(bench, threads=os.cpu_count() or 1)
    ours = None
    for version, site in bench.versions.items():
        run = bench_on_all_cores.spectrum(path, site)
        ours = ours or run["seconds"]
        yield [version, run["seconds"], run["seconds"] / ours, " ".join(run["values"])]
