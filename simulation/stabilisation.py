"""The nonlinear test: let the wake shed, switch the feedback on, and follow it to its end."""

import math
from collections.abc import Sequence
from dataclasses import replace

from stillwake.control.loop import Loop
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array
from stillwake.flow.stepper import Simulation, start_inflow
from stillwake.simulation.driver import STEPS_PER_LOOK, Observer
from stillwake.simulation.experiment import Experiment
from stillwake.simulation.forcing import ForcedFlow
from stillwake.simulation.history import History
from stillwake.simulation.inflow import nudge
from stillwake.simulation.set_points import SetPoints
from stillwake.simulation.stopping import GOAL, STABILISED, Ending, StoppingRule
from stillwake.simulation.strides import adapt_step

# After a steady bifurcation, the flow is at rest once it changes at this share of its mode's
# growth rate. By Landau's equation, it then has 95% of its final energy.
_AT_REST = 0.05


class Stabilisation(Experiment):
    """A flow at t = 0, the loop that is to act on it, and the rule that says when.

    Until the switch-on, a step is one tick of `scales.dt`. With a `seed`, the flow's disturbances
    act from the switch-on, or without a loop from the start. An inflow that the flow follows
    changes from the switch-on, which a flow without a loop has too. With `set_points`, the energy
    is from then on that about the state of rest.
    """

    def __init__(
        self,
        flow: Simulation,
        loop: Loop | None,
        rule: StoppingRule,
        mode: Array,
        observers: Sequence[Observer] = (),
        seed: int | None = None,
        set_points: SetPoints | None = None,
    ) -> None:
        observers = [*observers, self._nudge, self._stride]
        super().__init__(rule.scales, [flow], [loop], observers, mode=mode)
        self._seed = seed
        self.set_points = set_points
        self._rule = replace(rule, from_peak=True) if set_points else rule
        self._last_rule = replace(rule, scales=rule.scales.at_final_speed)
        self.switch_step: int | None = None
        self.at_switch_on = flow.deviation
        if loop is None:
            flow.seed = seed
        else:
            loop.switch_on = math.inf

    @property
    def was_developed(self) -> bool:
        return self._rule.was_developed(self.history, self.switch_step)

    @property
    def inflow_start(self) -> float:
        return math.inf if self.switch_step is None else self.switch_step * self.scales.dt

    @property
    def inflow_factors(self) -> list[float]:
        """At the times of the history."""
        return [self.scales.inflow(t) for t in self.history["t"] - self.inflow_start]

    @property
    def at_last_speed(self) -> History:
        """Empty while the inflow has yet to change. A step is one tick until it has done so."""
        if not self.scales.inflow:
            return self.history
        switch = len(self.history) if self.switch_step is None else self.switch_step
        return self.history.with_rows(self.history.rows[switch + self.scales.changing + 1 :])

    @property
    def forced(self) -> ForcedFlow | None:
        """Once an open loop has been switched on."""
        if self.loop is None or not self.loop.is_open or self.switch_step is None:
            return None
        wait = self.loop.chain.ramp + self.loop.chain.delay
        return ForcedFlow(self.history, self.switch_step, wait, self.scales)

    def __call__(self, flow: Simulation) -> None:
        """Switches the feedback on when that is due."""
        if self.switch_step is not None:
            return
        given = self.scales.switch_on
        if given is None:
            is_due = self._has_settled(self._rule, self.history)
        else:
            is_due = flow.steps >= self.scales.steps(given)
        if is_due:
            self._switch(flow.steps)
            start_inflow(flow)
            self.at_switch_on = flow.deviation

    def energy(self, flow: Simulation) -> float:
        if self.set_points is None or self.switch_step is None:
            return flow.energy
        return self.set_points.energy(flow, self.scales.at_final_speed.period)

    def record(self) -> Record:
        counters = {
            "end": self.scales.end,
            "switch_step": self.switch_step,
            "steady_bifurcation": self.scales.steady_bifurcation,
        }
        return Record(counters, {"at_switch_on": self._unknowns.gather(self.at_switch_on)})

    def can_resume(self, checkpoint: Record) -> bool:
        counters, end = checkpoint.figures["checkpoint"], self.scales.end
        if end is None or end == counters["end"]:
            return end == counters["end"]
        # A run with an end takes no strides, so it cannot go on from one that has.
        t = self._times_of(checkpoint)
        is_even = counters.get("stride", 1) == 1 and self.scales.steps(t[-1]) == len(t) - 1
        return is_even and len(t) - 1 <= self.scales.steps(end)

    def resume(self, checkpoint: Record) -> None:
        self.at_switch_on = self._unknowns.scatter(checkpoint.arrays.get("at_switch_on"))
        if (step := checkpoint.figures["checkpoint"]["switch_step"]) is not None:
            self._switch(step)
        self(self.flow)

    def _nudge(self, flow: Simulation) -> None:
        """A change of speed keeps a symmetry, so it need not excite a mode that it makes unstable.

        The run then ends only once the leading mode has been seen to decay, or to grow.
        """
        scales = self.scales
        if scales.inflow.final != 1 and scales.ticks(flow) - scales.changing == self.switch_step:
            assert self._mode is not None
            nudge(flow, self._mode, STABILISED * self.history["energy"][self.switch_step :].max())

    def _stride(self, flow: Simulation) -> None:
        """Once the feedback is fully on. Noise and a loop with a memory count on their time step,
        and a user's dt or end is met exactly.
        """
        scales = self.scales
        if self.loop is None or self.switch_step is None or scales.end or not scales.chose_dt:
            return
        wait = max(scales.steps(scales.ramp), scales.changing)
        ramped = scales.ticks(flow) > self.switch_step + wait
        if ramped and not self.loop.memory.size and self._seed is None:
            adapt_step(flow, scales.at_final_speed)

    def _switch(self, step: int) -> None:
        self.switch_step = step
        self.flow.seed = self._seed
        if self.loop is not None:
            # Just after the step's end, so that round-off in t cannot make that step act.
            self.loop.switch_on = (step + 1e-6) * self.scales.dt

    def _has_settled(self, rule: StoppingRule, history: History) -> bool:
        flow = self.flow
        looks = self.scales.steady_bifurcation and flow.steps and flow.steps % STEPS_PER_LOOK == 0
        if looks and flow.rate < _AT_REST * self.scales.growth:
            return True
        return rule.has_settled(history)

    def _ending(self, flow: Simulation) -> Ending | None:
        end = self.scales.end
        if end is not None and flow.steps >= self.scales.steps(end):
            return "time"
        if self.switch_step is None:
            return None
        if self.loop is None:
            history = self.at_last_speed
            is_over = end is None and history and self._has_settled(self._last_rule, history)
            return "settled" if is_over else None
        if forced := self.forced:
            return forced.ending() if end is None else None
        stride = self.scales.stride(flow)
        return self._rule.under_feedback(
            self.history, self.switch_step, self.loop.last_start, stride
        )

    def _done(self) -> float:
        """The wait takes the first half, and the fall of the energy the second."""
        flow = self.flow
        if self.scales.end is not None:
            return flow.t / self.scales.end
        if self.switch_step is None:
            return 0.5 * flow.t / (self.scales.switch_on or flow.t + 5 * self.scales.period)
        if self.forced or not self.at_last_speed:
            return 0.5
        energy = self.history["energy"][self.switch_step :]
        left = max(energy[-1] / (energy.max() if self.set_points else energy[0]), GOAL)
        return 0.5 + 0.5 * max(math.log(left) / math.log(GOAL), 0.0)


def before_switch_on(shedding: Record) -> Record:
    """The checkpoint of a free flow, as one from which a flow with a loop can go on."""
    counters = shedding.figures["checkpoint"] | {"switch_step": None}
    arrays = {name: array for name, array in shedding.arrays.items() if name != "memory"}
    return Record({"checkpoint": counters}, arrays)
