"""Where a robust design stands, and which share of its envelope it takes on next."""

import math
from dataclasses import dataclass, field

from stillwake.control.synthesis.fixed_order import SmallPlant
from stillwake.reduction.statespace import StateSpace

# A share is given up after so many rounds, or after so many in a row that bring no new best.
_MOST_TRIES, _MOST_SETBACKS = 12, 4
# That is one more trial that holds, or this share of the shedding's energy less in the next.
_LEAST_PROGRESS = 0.01
# The widest share that holds is sought to within this.
_RESOLUTION = 0.25


@dataclass(eq=False)
class Tuning:
    """The `core` is in scaled units, and lacks the washout.

    It is tuned for a `share` of the envelope: 0 is the nominal point, and 1 the whole. Of all
    `rounds`, so many `tries` went into that share. The best of them had the `score`. Its `worst`
    trial is kept in words, until a share has failed.
    """

    plants: list[SmallPlant]
    core: StateSpace
    share: float = 1.0
    rounds: int = 0
    tries: int = 0
    is_tuned: bool = False
    score: float = math.inf
    worst: str = ""
    setbacks: int = 0
    overloads: int = 0
    """The rounds in which a trial overloaded the body."""
    is_overloaded: bool = False
    """Whether the worst trial did."""
    stalls: list[SmallPlant] = field(default_factory=list)
    """The models of the flows that stalled at the nominal point."""
    best: StateSpace | None = None
    """The core that held for the widest share."""
    held: float | None = None
    """That share."""
    failed: float | None = None
    """The narrowest that was given up."""
    periods: list[float] = field(default_factory=list)
    """That the judging trials took, once they have all held."""
    load_ratio: float | None = None
    """The largest in the trials of that round."""

    @property
    def is_stuck(self) -> bool:
        return not self.periods and (self.tries >= _MOST_TRIES or self.setbacks >= _MOST_SETBACKS)

    @property
    def has_fallen_short(self) -> bool:
        return self.is_stuck or self.failed is not None

    @property
    def next_share(self) -> float | None:
        """The nominal point, then the whole, and if that fails, a bisection. None at the end."""
        if self.held is None:
            return None if self.failed == 0 else 0.0
        if self.failed is None:
            return 1.0
        return (self.held + self.failed) / 2 if self.failed - self.held > _RESOLUTION else None

    def take_on(self, share: float, plants: list[SmallPlant], core: StateSpace) -> None:
        self.share, self.plants, self.core = share, plants, core
        self.tries = self.setbacks = 0
        self.score = math.inf
        self.is_tuned = False

    def note_failure(self, score: float, worst: str, is_overloaded: bool = False) -> None:
        self.setbacks = 0 if score < self.score - _LEAST_PROGRESS else self.setbacks + 1
        # A narrower share may yet hold, and what stopped its first tries explains nothing.
        if score < self.score and self.failed is None:
            self.worst, self.is_overloaded = worst, is_overloaded
        self.score = min(score, self.score)
        self.is_tuned = False
