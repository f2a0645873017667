"""Takes an experiment to its end in a run folder, with checkpoints and a halved step."""

import math
from collections.abc import Callable
from contextlib import closing

from threadpoolctl import threadpool_limits

from stillwake.core.record import Record
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import Simulation
from stillwake.simulation.driver import steps_to_try
from stillwake.simulation.experiment import Experiment
from stillwake.simulation.time_scales import TimeScales
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.from_case import Steppers
from stillwake.store.checkpoint import Checkpoint


def finish[E: Experiment](
    run: FlowRun,
    stage: str,
    checkpoint: Checkpoint,
    scales: TimeScales,
    set_up: Callable[[TimeScales, Simulation], E],
    progress: Progress,
    shedding: Record | None = None,
    on_save: Callable[[E], None] = lambda _: None,
) -> E:
    """It starts from the checkpoint, or else from any `shedding`. Look at its `blow_up`."""

    def state() -> Record:
        on_save(experiment)
        return experiment.checkpoint()

    start = checkpoint.stored or shedding
    reached = start.figures["checkpoint"]["dt"] if start else None
    most_steps = math.inf if scales.end else run.case.limits.steps
    interval = run.case.simulation.checkpoint_seconds
    for dt in steps_to_try(scales.dt, scales.halvings, reached, run.monitor.say):
        finer = scales.at_step(dt)
        experiment = set_up(finer, run.shared(Steppers).perturbed(finer))
        # A step's products are so small that more BLAS threads only spin.
        with closing(experiment), threadpool_limits(1):
            if start and experiment.go_on_from(start):
                checkpoint.go_on_from(start)
                if checkpoint.stored and not experiment.ending:
                    run.monitor.say(f"{stage:<11} goes on from t = {experiment.flow.t:.6g}")
            with checkpoint.kept_up(state, progress, interval) as saving:
                experiment.run(saving, most_steps)
        experiment.seconds = checkpoint.seconds
        if not experiment.blow_up:
            break
    else:
        on_save(experiment)
        return experiment
    checkpoint.save(state())
    if not experiment.ending:
        raise ComputationError(
            f"The simulation reached limits.steps = {most_steps} at t = {experiment.flow.t:.4g}, "
            "before it had a result. Raise that limit, and it goes on from there."
        )
    return experiment
