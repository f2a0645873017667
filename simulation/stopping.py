"""When the shedding has developed, and when an experiment ends.

Each rule reads the history alone, so a restart repeats its decisions.
"""

from dataclasses import dataclass
from typing import Literal

from stillwake.core.runtime.parallel import Array
from stillwake.simulation.history import History
from stillwake.simulation.time_scales import MOST_PERIODS, TimeScales

type Ending = Literal["time", "settled", "stabilised", "stalled"]

STABILISED = 1e-6
"""The share of the perturbation's energy below which a flow counts as stabilised."""
GOAL = 0.1 * STABILISED
"""Where a run ends: far enough below that for the energy's ripple not to matter."""
# How alike the last cycles must be: to end a free run, to switch on, and to be reported.
PERIODIC, DEVELOPED, NEARLY_PERIODIC = 1e-3, 1e-2, 2e-2
# Near the onset a wake grows so slowly that its cycles look alike long before they are. So they
# must also agree to this share of the linear growth in a period.
_OF_THE_GROWTH = 0.02
FALLING = 0.9
"""An energy falls if its mean over a span is below this share of that over the span before."""
# A span is longer than the beats of a loop's slowest modes. Of three, the first is the transient.
_PERIODS_OF_PATIENCE, _SPANS = 15, 3
# To stop early, two short spans in a row must fall no faster than that, while the wake keeps a
# share of its energy at which it is still nonlinear.
_SHORT_PERIODS, _SHORT_SPANS, _STRONG = 3, 4, 1e-2
FAIR_TRIAL = _SHORT_PERIODS * _SHORT_SPANS
"""The fewest periods after which a law can be said to have failed."""


@dataclass(frozen=True)
class StoppingRule:
    """The free flow has settled once its cycles are `alike`.

    It has also settled once its energy has `faded` to this share of the first.
    With `stop_early`, a law that plainly fails on developed shedding is given up soon.
    With `from_peak`, the energy is to fall from its peak, and not from that at the switch-on.
    """

    scales: TimeScales
    alike: float = DEVELOPED
    stop_early: bool = False
    faded: float = GOAL
    from_peak: bool = False

    @property
    def tolerance(self) -> float:
        """Within which the last cycles agree once the flow has settled on them."""
        return min(self.alike, _OF_THE_GROWTH * abs(self.scales.growth) * self.scales.period)

    def has_settled(self, history: History) -> bool:
        """Whether the free flow has just closed a cycle like the last ones, or never will."""
        energy = history["energy"]
        t = history["t"]
        if t[-1] - t[0] >= self.scales.longest_wait or energy[-1] < self.faded * energy[0]:
            return True
        if len(history) < 2 or not history["phase"][-2] < 0 <= history["phase"][-1]:
            return False
        return history.cycles(self.tolerance) is not None

    def was_developed(self, history: History, switch: int | None) -> bool:
        """Whether a feedback met developed shedding at that step: periodic, or waited for."""
        if not switch:
            return False
        if self.scales.switch_on is None:
            return self.scales.growth > 0
        return history.until(switch).cycles(NEARLY_PERIODIC) is not None

    def under_feedback(
        self, history: History, switch: int, last_start: float = 0.0, stride: int = 1
    ) -> Ending | None:
        """Why a run ends short of its end time. Only the last law and the last speed are judged."""
        scales = self.scales.at_final_speed
        energy = history["energy"]
        ticks = round(history["t"][-1] / scales.dt) - switch
        if scales.inflow and ticks <= scales.changing:
            return None
        ticks -= max(scales.steps(last_start), scales.changing)

        def span_means(periods: int, count: int) -> Array | None:
            """The mean energies of the last spans, if the last step has ended one."""
            span = scales.steps(periods * scales.period)
            if ticks < count * span or ticks % span >= stride:
                return None
            return history.last_energies(count * span, scales.dt).reshape(count, -1).mean(axis=1)

        if self.stop_early and (means := span_means(_SHORT_PERIODS, _SHORT_SPANS)) is not None:
            slow = means[-2:] > FALLING ** (_SHORT_PERIODS / _PERIODS_OF_PATIENCE) * means[-3:-1]
            strong = means[-1] > _STRONG * energy[switch]
            if slow.all() and strong and self.was_developed(history, switch):
                return "stalled"
        if scales.end is not None:
            return None
        from_peak = self.from_peak or scales.inflow
        if energy[-1] <= GOAL * (energy[switch:].max() if from_peak else energy[switch]):
            return "stabilised"
        if (means := span_means(_PERIODS_OF_PATIENCE, _SPANS)) is None:
            return None
        if means[-1] > FALLING * means[-2]:
            return "stalled"
        return "time" if ticks * scales.dt > MOST_PERIODS * scales.period else None
