"""The figures' common look."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stillwake import StateSpace
from stillwake.reduction.frequency import FrequencyResponse, fine_grid, gains


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(10.0, 3.3 * columns), 0.4 + 2.9 * rows), layout="constrained")
    figure.suptitle("Our channel, standing in for the paper's flow", fontsize="medium")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_responses(
    bode: Axes, errors: Axes, title: str, models: dict[str, tuple[StateSpace, FrequencyResponse]]
) -> None:
    """Points mark the frequencies at which the full system was solved."""
    for (name, (model, measured)), style in zip(models.items(), ("-", "--", ":"), strict=False):
        grid = fine_grid(model)
        grid = grid[grid <= measured.frequencies[-1]]
        label = f"{name}, order {model.order}"
        bode.loglog(grid, gains(model.response(grid)), style, label=label)
        errors.loglog(measured.frequencies, measured.errors, f".{style}", label=label)
    bode.loglog(measured.frequencies, gains(measured.full), "k.", label="full system")
    bode.set(title=title, xlabel="ω", ylabel="‖F(iω)‖₂")
    errors.set(title=f"{title}: error", xlabel="ω", ylabel="‖F(iω) − Fₘ(iω)‖₂")
    bode.legend(fontsize="small")
