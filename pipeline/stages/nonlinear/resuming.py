"""Takes an experiment to its end in a run folder, with checkpoints and a second try."""

from collections.abc import Callable
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from stillwake.core.record import Record
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import Simulation
from stillwake.simulation.experiment import Experiment
from stillwake.simulation.time_scales import TimeScales
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.from_case import Steppers


@dataclass(frozen=True)
class Resumable:
    """`checkpoint` and `key` name the record to go on from. Without it, `shedding` may serve."""

    run: FlowRun
    stage: str
    checkpoint: str
    key: str
    set_up: Callable[[TimeScales, Simulation], Experiment]
    shedding: Callable[[], Record | None] = lambda: None
    on_save: Callable[[Experiment], None] = lambda _: None

    def finish(self, scales: TimeScales, progress: Progress) -> Experiment:
        """If a time step of our own choosing blows up, it starts once more with half of it."""
        stored = self.run.folder.load(self.checkpoint, self.key)
        start = stored or self.shedding()
        if start is None or start.figures["checkpoint"]["dt"] != scales.dt / 2:
            experiment = self._attempt(scales, start, start is stored, progress)
            if experiment.blow_up is None or not scales.chose_dt:
                return experiment
            self.run.monitor.say(
                f"note: dt = {scales.dt:g} blew up. Starting again with half of it."
            )
            start = None
        return self._attempt(scales.halved(), start, start is stored, progress)

    def _attempt(
        self, scales: TimeScales, start: Record | None, is_own: bool, progress: Progress
    ) -> Experiment:
        run = self.run

        def save() -> None:
            run.folder.save(self.checkpoint, self.key, experiment.checkpoint())
            self.on_save(experiment)

        experiment = self.set_up(scales, run.shared(Steppers).perturbed(scales))
        if start and not is_own:
            experiment.take_over(start)
        elif start and experiment.resume(start) and not experiment.ending:
            run.monitor.say(f"{self.stage:<11} goes on from t = {experiment.flow.t:.6g}")
        # A step's products are so small that more BLAS threads only spin.
        with threadpool_limits(1):
            seconds = run.case.simulation.checkpoint_seconds
            experiment.run(progress, save, seconds, run.case.limits.steps)
        if experiment.blow_up:
            self.on_save(experiment)
        else:
            save()
        return experiment
