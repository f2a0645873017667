"""The paper's own EBARA beside the two spaces with tuned poles."""

import math
import time

import numpy as np

from paper_examples.bench import Bench
from stillwake import solve_riccati
from stillwake.control.riccati.solver import Method

# Reynolds number, and the paper's steps and residual.
_PAPER = [(300, 77, 8.43e-8), (400, 94, 8.36e-8), (500, 109, 8.14e-8)]
_BLOCKS_PER_STEP: dict[Method, int] = {"ebara-plain": 2, "ebara": 2, "rational": 1}


def run(bench: Bench) -> str:
    tolerance = 1e-2 if bench.quick else 1e-8
    rows: list[list[object]] = []
    for reynolds, paper_steps, paper_residual in bench.cases(_PAPER):
        system, gains = bench.system(1, reynolds), []
        rows.append([reynolds, "paper: EBARA", paper_steps, "–", f"{paper_residual:.1e}", "–", "–"])
        for method, blocks in _BLOCKS_PER_STEP.items():
            started = time.process_time()
            found = solve_riccati(system, method=method, tolerance=tolerance)
            seconds = f"{time.process_time() - started:.1f}"
            steps = math.ceil(found.dimension / (blocks * system.outputs))
            gains.append(found.K)
            change = np.linalg.norm(found.K - gains[0]) / np.linalg.norm(gains[0])
            figures = f"{found.residual:.1e}", f"{change:.0e}" if change else "–", seconds
            rows.append([reynolds, f"`{method}`", steps, found.dimension, *figures])
    return bench.section(
        "The three Krylov spaces",
        f"Our rows have {system.velocity.size} velocity unknowns, and run on one thread to a true "
        f"residual of {tolerance:.0e}. The difference in K is relative to that of `ebara-plain`.",
        ["Re", "method", "steps", "dimension", "residual", "difference in K", "CPU seconds"],
        rows,
    )
