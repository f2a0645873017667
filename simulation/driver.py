"""The one loop in time. It steps any number of flows, and their observers do all the rest.

An observer keeps a history, a mean or a picture, changes the flow for its next step, or ends its
run, as an event does in SciPy's `solve_ivp`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from stillwake.control.loop import Law, Loop, close_loop
from stillwake.control.signals import SignalChain
from stillwake.core.runtime.interrupts import stop_if_asked
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress, silent
from stillwake.flow.stepper import BlowUpError, Simulation, step_together
from stillwake.flow.stepping.inputs import Feedback

STEPS_PER_LOOK = 20
"""Between two looks at the progress and the signals, each of which is collective."""

type Observer = Callable[[Simulation], str | None]
"""Is called on all ranks after each step. To end the flow's run, it returns the reason."""


@dataclass(eq=False)
class Course:
    """A flow with its feedback and observers. It runs until it has an `ending`."""

    flow: Simulation
    feedback: Feedback | None = None
    observers: Sequence[Observer] = ()
    ending: str | None = None
    blow_up: BlowUpError | None = None

    def observe(self) -> None:
        for observer in self.observers:
            self.ending = observer(self.flow) or self.ending


def loop_around(flow: Simulation, law: Law, chain: SignalChain, switch_on: float = 0.0) -> Loop:
    """A loop at rest, whose law may read this flow's state."""

    def state() -> Array:
        return flow.linear.system.velocity.gather(flow.own_state)

    return close_loop(flow.comm, law, chain, len(flow.u), switch_on, state)


def drive[C: Course](
    courses: Sequence[C], steps: float = math.inf, progress: Progress = silent
) -> Iterator[C]:
    """Steps the flows together, so many times at most, and yields each course as it ends.

    A signal raises a `StoppedError` between two steps, once all observers have seen the last.
    """
    taken = 0
    while taken < steps and (running := [course for course in courses if not course.ending]):
        flows = [course.flow for course in running]
        if flows[0].steps % STEPS_PER_LOOK == 0:
            progress(max(taken / steps, 1 - len(running) / len(courses)), _in_words(flows))
            stop_if_asked(flows[0].comm)
        blow_ups = step_together(flows, [course.feedback for course in running])
        taken += 1
        for course, blow_up in zip(running, blow_ups, strict=True):
            if blow_up:
                course.ending = "blew up"
                course.blow_up = blow_up
            else:
                course.observe()
        yield from (course for course in running if course.ending)


def advance(
    flow: Simulation,
    steps: float = math.inf,
    feedback: Feedback | None = None,
    observers: Sequence[Observer] = (),
    progress: Progress = silent,
) -> str | None:
    """Drives one flow. Returns its ending, if it has one, and raises if it blows up."""
    course = Course(flow, feedback, observers)
    next(drive([course], steps, progress), None)
    if course.blow_up:
        raise course.blow_up
    return course.ending


def steps_to_try(
    dt: float,
    halvings: int = 1,
    reached: float | None = None,
    say: Callable[[str], None] = lambda _: None,
) -> Iterator[float]:
    """The time step, and half of the last one each time that the caller's flow has blown up.

    It starts with the one that an earlier run has `reached`, if that is among them.
    """
    steps = [dt / 2**count for count in range(halvings + 1)]
    first, *others = steps[steps.index(reached) :] if reached in steps else steps
    yield first
    for step in others:
        say(f"note: dt = {2 * step:g} blew up. Starting again with half of it.")
        yield step


def _in_words(flows: Sequence[Simulation]) -> str:
    energy = max(flow.energy for flow in flows)
    if len(flows) == 1:
        return f"t = {flows[0].t:.4g}, energy {energy:.2e}"
    return f"t = {flows[0].t:.4g}, {len(flows)} flows, energy up to {energy:.2e}"
