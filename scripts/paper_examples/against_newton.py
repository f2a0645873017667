"""Example 3: the Riccati equation by Krylov projection and by Newton-Kleinman-ADI."""

import math

from peers import newton_adi
from peers.solution import PeerSolution

from paper_examples.bench import Bench
from stillwake import System, rightmost, solve_riccati
from stillwake.control.riccati.solver import Method, RiccatiSolution

# Reynolds number, and the paper's steps, seconds and residual for EBARA and for Newton-ADI.
_PAPER = [
    (300, ("77", "136.77", "8.43e-08"), ("8 Newton, 245 ADI", "323.48", "9.10e-09")),
    (400, ("94", "378.82", "8.36e-08"), ("20 Newton, 301 ADI", "1124.43", "2.27e-07")),
    (500, ("109", "524.27", "8.14e-08"), ("–", "> 1800", "–")),
]
_BLOCKS_PER_STEP: dict[Method, int] = {"ebara": 2, "rational": 1}
_TIME_LIMIT = 300.0


def run(bench: Bench) -> str:
    tolerance = 1e-4 if bench.quick else 1e-8
    rows: list[list[object]] = []
    for reynolds, paper_ebara, paper_newton in bench.cases(_PAPER):
        system = bench.system(1, reynolds)
        rows.append([reynolds, "paper: EBARA", *paper_ebara, "–"])
        rows.append([reynolds, "paper: Newton-ADI", *paper_newton, "–"])
        for method, blocks in _BLOCKS_PER_STEP.items():
            ours = solve_riccati(system, method=method, tolerance=tolerance)
            count = math.ceil(ours.dimension / (blocks * system.outputs))
            steps = f"{count} (dimension {ours.dimension})"
            rows.append([reynolds, f"`{method}`", steps, *_outcome(system, ours)])
        peer = newton_adi.solve(system, tolerance, _TIME_LIMIT)
        rows.append([reynolds, "Newton-ADI", peer.detail, *_outcome(system, peer)])
    return bench.section(
        "Example 3: the Riccati equation",
        f"Our rows have {system.velocity.size} velocity unknowns, against the paper's 4796. They "
        f"run on one thread to a true residual of {tolerance:.0e}. Our Newton-ADI is inexact and "
        "keeps its factorisations over all Newton steps. The last column is the real part of the "
        "closed loop's rightmost eigenvalue.",
        ["Re", "method", "steps", "seconds", "residual", "closed loop"],
        rows,
    )


def _outcome(system: System, solution: RiccatiSolution | PeerSolution) -> list[str]:
    spectrum = rightmost(system.closed_loop(solution.K), count=1)
    verdict = f"{'stable' if spectrum.stable else 'unstable'}, {spectrum.eigenvalues[0].real:.4f}"
    return [f"{solution.seconds:.1f}", f"{solution.residual:.2e}", verdict]
