"""Example 1: the frequency responses of the unstable system and of its reduced models."""

from paper_examples.bench import Bench
from paper_examples.plots import draw_responses, panels
from stillwake import reduce_system
from stillwake.reduction.reduce import Reduction, Space

# Level, Reynolds number, and the paper's velocity unknowns and error.
_PAPER = [(1, 300, 4796, 1.37e-5), (2, 400, 12292, 9.82e-5), (3, 500, 28914, 6.5e-4)]
_SPACES: tuple[Space, ...] = ("extended", "rational")


def run(bench: Bench) -> str:
    cases, steps = bench.cases(_PAPER), bench.steps(120)
    figure, axes = panels(len(cases), 2)
    rows: list[list[object]] = []
    for (level, reynolds, unknowns, error), (bode, errors) in zip(cases, axes, strict=True):
        system = bench.system(level, reynolds)
        reductions: dict[str, Reduction] = {
            space: reduce_system(system, steps=steps, space=space, spectrum=bench.spectrum(system))
            for space in _SPACES
        }
        rows.append([reynolds, "paper", unknowns, 480, f"{error:.2e}"])
        for name, ours in reductions.items():
            size = system.velocity.size
            rows.append([reynolds, name, size, ours.model.order, f"{ours.error:.2e}"])
        models = {name: (ours.model, ours.response) for name, ours in reductions.items()}
        draw_responses(bode, errors, f"Re {reynolds}, {system.velocity.size} unknowns", models)
    return bench.section(
        "Example 1: reduced models",
        f"`extended` is the paper's method with m = {steps}, and `rational` is our default space "
        "after as many steps, which gives half the order. The error is the largest "
        "‖F(iω) − Fₘ(iω)‖₂ from ω = 1e-5 to 1e5.",
        ["Re", "model", "velocity unknowns", "order", "error"],
        rows,
        bench.save(figure, "example1"),
    )
