"""A schedule in the Reynolds number: its decay rates beside those of designs."""

import numpy as np

from stillwake.control.synthesis.stability import oscillating_decay
from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.store.schedule_result import ScheduleResult


def schedule_pictures(result: ScheduleResult) -> list[Picture]:
    designs = [design for design in result.designs if design.closed_loop]
    checks = [check for check in result.checks if check.closed_loop]
    if not designs:
        return []
    axes = canvas.chart("Reynolds number", "decay rate")
    # A real mode that no feedback moves would hide how the blend differs from a design.
    oscillates = all(oscillating_decay(design.closed_loop) for design in designs)

    def rate(eigenvalues: list[complex]) -> float:
        return (oscillates and oscillating_decay(eigenvalues)) or -eigenvalues[0].real

    numbers = np.array([design.reynolds for design in designs])
    rates = np.array([rate(design.closed_loop) for design in designs])
    used = np.isin(numbers, result.design_reynolds)
    axes.plot(numbers, rates, ".-", color=canvas.GREY, lw=1.2, label="designs")
    axes.plot(numbers, result.keep * rates, ":", color=canvas.INK, lw=1.2)
    if result.held_range:
        axes.axvspan(*result.held_range, color=canvas.GREEN, alpha=0.08, lw=0)
        axes.plot(numbers[used], rates[used], "o", color=canvas.BLUE, label="design points")
    for holds, colour, label in ((True, canvas.GREEN, "holds"), (False, canvas.ORANGE, "misses")):
        if blends := [(c.reynolds, rate(c.closed_loop)) for c in checks if c.holds == holds]:
            axes.plot(*np.transpose(blends), "x", color=colour, ms=7, mew=1.8, label=label)
    canvas.legend_above(axes)
    mode = "slowest oscillating mode" if oscillates else "slowest mode"
    alt = f"The decay rate of the closed loop's {mode} against the Reynolds number"
    caption = (
        f"The {mode} of the full linear loop. A cross is the blend of the two designs beside it, "
        f"and the dotted line is {100 * result.keep:g}% of a design. The stored schedule spans the "
        "shaded range."
    )
    return [Picture("Decay between the design points", alt, canvas.finished(axes), caption)]
