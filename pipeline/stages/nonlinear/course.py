"""Takes an experiment to its end in a run folder, with checkpoints and a second try."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import BlowUpError, Simulation
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.experiment import Experiment
from stillwake.stages.time_scales import TimeScales, disturbed_flow
from stillwake.store.folder import Record


class Steppers:
    """Lets the stages of a run share the time step's factorisation."""

    def __init__(self, run: FlowRun) -> None:
        self._run = run
        self._flow: Simulation | None = None

    def disturbed(self, scales: TimeScales) -> Simulation:
        """The flow at t = 0. It takes the place of the one that was handed out before."""
        if self._flow is not None and self._flow.dt != scales.dt:
            self.close()
        self._flow = disturbed_flow(self._run, scales.dt, scales.kick, self._flow)
        return self._flow

    def close(self) -> None:
        if self._flow is not None:
            self._flow.close()
        self._flow = None


@dataclass(frozen=True)
class Course:
    """`checkpoint` and `key` name the record to go on from. Without it, `shedding` may serve."""

    stage: str
    checkpoint: str
    key: str
    set_up: Callable[[TimeScales, Simulation], Experiment]
    shedding: Callable[[], Record | None] = lambda: None
    on_save: Callable[[Experiment], None] = lambda _: None

    def follow(self, run: FlowRun, scales: TimeScales, progress: Progress) -> Experiment:
        """If a time step of our own choosing blows up, it starts once more with half of it."""
        stored = run.folder.load(self.checkpoint, self.key)
        start = stored or self.shedding()
        if start is None or start.figures["checkpoint"]["dt"] != scales.dt / 2:
            experiment = self._attempt(run, scales, start, start is stored, progress)
            if experiment.blow_up is None or run.case.simulation.dt is not None:
                return experiment
            run.monitor.say(f"note: dt = {scales.dt:g} blew up. Starting again with half of it.")
            start = None
        return self._attempt(run, halved(scales), start, start is stored, progress)

    def _attempt(
        self, run: FlowRun, scales: TimeScales, start: Record | None, own: bool, progress: Progress
    ) -> Experiment:
        def save() -> None:
            run.folder.save(self.checkpoint, self.key, experiment.checkpoint())
            self.on_save(experiment)

        experiment = self.set_up(scales, run.shared(Steppers).disturbed(scales))
        if start and own and experiment.resume(start):
            run.monitor.say(f"{self.stage:<11} goes on from t = {experiment.flow.t:.6g}")
        elif start and not own:
            experiment.take_over(start)
        # A step's products are so small that more BLAS threads only spin.
        with threadpool_limits(1):
            try:
                experiment.run(progress, save)
                save()
            except BlowUpError as error:
                experiment.blow_up = error
                self.on_save(experiment)
        return experiment


def halved(scales: TimeScales) -> TimeScales:
    return replace(scales, dt=scales.dt / 2, steps_per_sample=2 * scales.steps_per_sample)
