"""Step responses of the full and the reduced system, before and after stabilisation."""

import numpy as np
from matplotlib.axes import Axes

from paper_examples.bench import Bench
from paper_examples.plots import panels
from stillwake import reduce_system, step_response
from stillwake.core.runtime.parallel import Array
from stillwake.reduction.transient import StepResponse

_END, _TIME_STEPS = 15.0, 1500


def run(bench: Bench) -> str:
    cases, steps = bench.cases([400, 500]), bench.steps(120)
    figure, axes = panels(2 * len(cases), 3)
    rows: list[list[object]] = []
    for reynolds in cases:
        unstable = bench.system(1, reynolds)
        for loop, system in (("open", unstable), ("closed", bench.stabilised(unstable))):
            model = reduce_system(system, steps=steps, spectrum=bench.spectrum(system)).model
            response = step_response(system, model, _END, _TIME_STEPS)
            errors = np.linalg.norm(response.full - response.reduced, axis=1).max(axis=1)
            _draw(axes[len(rows)], f"Re {reynolds}, {loop} loop", response, errors)
            figures = np.linalg.norm(response.full, axis=1).max(), errors.max(), errors[-1]
            rows.append([reynolds, loop, model.order, *(f"{value:.2e}" for value in figures)])
    return bench.section(
        "Step responses",
        f"A unit step in each input, up to t = {_END:g}, with {unstable.velocity.size} velocity "
        f"unknowns and m = {steps}. The paper gives curves alone: its error ‖y − yₘ‖ grows with "
        "time in the open loop, and does not in the closed one.",
        ["Re", "loop", "order", "largest ‖y‖", "largest ‖y − yₘ‖", "‖y − yₘ‖ at the end"],
        rows,
        bench.save(figure, "steps"),
    )


def _draw(axes: list[Axes], title: str, response: StepResponse, errors: Array) -> None:
    t = response.times
    for k, panel in enumerate(axes[:2]):
        panel.plot(t, response.full[:, k, k], "k", label="full")
        panel.plot(t, response.reduced[:, k, k], "C1--", label="reduced")
        panel.set(title=title, xlabel="t", ylabel=f"output {k + 1} for input {k + 1}")
    axes[0].legend(fontsize="small")
    axes[2].semilogy(t[1:], errors[1:])
    axes[2].set(title="error", xlabel="t", ylabel="‖y − yₘ‖")
