"""Sweeps whose points share their work, beside another commit if one is given."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from benchmarks.bench import Bench, Rows


def _sweeps(bench: Bench, case: str, changes: dict[str, Any], **options: object) -> dict[str, Any]:
    changes = changes | {"mesh.level": bench.level(2)}
    return {
        version: bench.whole_sweep(case, changes, options, site)
        for version, site in bench.versions.items()
    }


def weights(bench: Bench) -> Rows:
    """Eight input weights on `channel`, through the checked gains"""
    yield ["", "CPU seconds", "ratio", "GB", "largest residual", "largest change of K"]
    values = [0.03, 0.1, 0.3, 1, 3, 10, 30, 100][: 2 if bench.quick else None]
    runs = _sweeps(bench, "channel", {}, over={"control.input_weight": values}, until="gain")

    def gains(run: dict[str, Any]) -> np.ndarray:
        return np.array([scipy.io.loadmat(Path(each, "gain.mat"))["K"] for each in run["folders"]])

    ours = gains(runs["today"])
    for version, run in runs.items():
        changes = np.linalg.norm(gains(run) - ours, axis=(1, 2)) / np.linalg.norm(ours, axis=(1, 2))
        residual = max(result["riccati"]["residual"] for result in run["results"])
        ratio = run["seconds"] / runs["today"]["seconds"]
        yield [version, run["seconds"], ratio, run["gigabytes"], residual, changes.max()]


def cycles(bench: Bench) -> Rows:
    """`cylinder` from Re 50 to 120 in 8 points, without feedback, to the limit cycles"""
    yield ["", "CPU seconds", "ratio", "time steps", "Strouhal numbers", "their largest change"]
    numbers = list(range(110 if bench.quick else 50, 121, 10))
    free = {"control.feedback": "none"}
    runs = _sweeps(bench, "cylinder", free, reynolds=numbers, until="simulate", skip="reduce")

    def figures(run: dict[str, Any], name: str) -> np.ndarray:
        return np.array([result["simulation"][name] for result in run["results"]])

    for version, run in runs.items():
        strouhal = figures(run, "strouhal")
        yield [
            version,
            run["seconds"],
            run["seconds"] / runs["today"]["seconds"],
            figures(run, "steps").sum(),
            " ".join(f"{each:.4f}" for each in strouhal),
            f"{np.abs(strouhal / figures(runs['today'], 'strouhal') - 1).max():.3%}",
        ]
