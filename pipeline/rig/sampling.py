"""Checks a sample time other than the run's on the linear loop, before it is exported."""

import math

from stillwake.control.reynolds_schedule import ReynoldsSchedule
from stillwake.control.schedule import Schedule
from stillwake.control.synthesis.stability import check_sampled
from stillwake.core.runtime.errors import InputError
from stillwake.reporting.display import Display
from stillwake.simulation.plants import measured_plant
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.from_case import linearized_at, time_scales

# In a period of the flow. With fewer, the aliases count, which the check leaves out.
_FEWEST_SAMPLES, _MOST_SAMPLES = 4, 1e6


def check_sample_time(
    run: FlowRun, law: Schedule | ReynoldsSchedule, sample_time: float, display: Display
) -> None:
    """A schedule in Re is checked at each of its designs, where times scale with the speed."""
    if isinstance(law, ReynoldsSchedule):
        designs = list(zip(law.reynolds.tolist(), law.controllers, strict=True))
    else:
        # The last law of a gain schedule is the base flow's.
        designs = [(run.case.reynolds, law.controllers[-1].controller)]
    period = run.shared(time_scales).period
    fastest = period * run.case.reynolds / designs[-1][0]
    least, most = fastest / _MOST_SAMPLES, fastest / _FEWEST_SAMPLES
    if not least <= sample_time <= most:
        raise InputError(
            f"The sample time {sample_time:g} is outside the limits of {least:.3g} and {most:.3g} "
            f"for this flow, whose period is {fastest:.3g}. Give it in the case's unit of time."
        )
    for reynolds, controller in designs:
        a = reynolds / run.case.reynolds
        with display.stage("sampling") as progress, linearized_at(run, reynolds, progress) as flow:
            plant = measured_plant(flow, a * run.case.control.delay)
            loop = check_sampled(plant, controller, a * sample_time, 2 * math.pi / period, progress)
        found = (
            f"every {sample_time:g}, the linear loop at Re {reynolds:g} is "
            f"{'stable' if loop.stable else 'unstable'}, with the rightmost eigenvalue "
            f"{a * loop.eigenvalues[0]:.4g}."
        )
        if not loop.stable:
            raise InputError(f"Sampled {found} Nothing was written. Shorten the sample time.")
        display.say(f"note: sampled {found}")
