"""Example 2: Krylov models beside balanced truncation of the large, stabilised system."""

import time
from contextlib import closing

from peers import balanced

from paper_examples.bench import Bench
from paper_examples.plots import draw_responses, panels
from stillwake import StateSpace, System, reduce_system
from stillwake.reduction.extended_arnoldi import ExtendedArnoldi
from stillwake.reduction.frequency import measure_error
from stillwake.reduction.projection import galerkin_model

_TOLERANCE = 1e-5
# Level, Reynolds number, and the paper's unknowns, steps, and seconds for its method and for BT.
_PAPER = [
    (1, 300, 3142, 70, 4.55, 13.92),
    (1, 400, 3142, 70, 4.17, 15.47),
    (2, 300, 8268, 75, 19.71, 51.09),
    (2, 400, 8268, 75, 17.78, 56.34),
]


def run(bench: Bench) -> str:
    cases = bench.cases(_PAPER if bench.long else _PAPER[:2])
    figure, axes = panels(len(cases), 2)
    rows: list[list[object]] = []
    for case, (bode, errors) in zip(cases, axes, strict=True):
        level, reynolds, unknowns, steps, arnoldi_seconds, truncation_seconds = case
        system = bench.stabilised(bench.system(level, reynolds))
        truncation = balanced.truncate(system, _TOLERANCE)
        spectrum = bench.spectrum(system)
        ours = reduce_system(system, tolerance=_TOLERANCE, spectrum=spectrum)
        contenders = {
            "extended": _extended_model(system, bench.steps(steps)),
            "rational, truncated": (ours.model, ours.seconds),
            "pyMOR's BT": (truncation.model, truncation.seconds),
        }
        reference = reduce_system(
            system, tolerance=1e-2 * _TOLERANCE, truncate=False, spectrum=spectrum
        ).model
        rows.append([reynolds, "paper: extended", unknowns, 4 * steps, "–", arnoldi_seconds])
        rows.append([reynolds, "paper: M-M.E.S.S.'s BT", unknowns, "–", "–", truncation_seconds])
        models, size = {}, system.velocity.size
        for name, (model, seconds) in contenders.items():
            measured = measure_error(system, model, reference, spectrum.eigenvalues)
            models[name] = model, measured
            error = measured.errors.max()
            rows.append([reynolds, name, size, model.order, f"{error:.2e}", f"{seconds:.1f}"])
        draw_responses(bode, errors, f"Re {reynolds}, {size} unknowns", models)
    return bench.section(
        "Example 2: against balanced truncation",
        "Our rows reduce the stabilised system, since balanced truncation (BT) needs a stable one. "
        f"`extended` takes a fixed number of steps; the other two aim at an error of "
        f"{_TOLERANCE:.0e}. The seconds are on one thread. Only those of `rational, truncated` "
        "include measuring the error on the full system.",
        ["Re", "method", "velocity unknowns", "order", "error", "seconds"],
        rows,
        bench.save(figure, "example2"),
    )


def _extended_model(system: System, steps: int) -> tuple[StateSpace, float]:
    """The paper's model and its seconds, without the error that `reduce_system` also measures."""
    started = time.perf_counter()
    with closing(ExtendedArnoldi(system)) as space:
        space.grow(2 * steps * space.width)
        model = galerkin_model(space.basis)
    return model, time.perf_counter() - started
