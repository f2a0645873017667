"""The errors that a feedback is to bear, and one trial among them."""

from dataclasses import dataclass, field
from itertools import product


@dataclass(frozen=True)
class Trial:
    """The feedback comes on at this `phase` of the shedding, in periods.

    `delay` adds to the loop's own, and `gain` multiplies what the actuators do. `offset` and
    `noise` are shares of each sensor's rms in the shedding. If that `returns`, it is put back once
    it has gone, while the feedback runs on. Or a `gust` then raises the inflow by that share.
    """

    reynolds: float
    phase: float = 0.0
    delay: float = 0.0
    gain: float = 1.0
    offset: float = 0.0
    noise: float = 0.0
    returns: bool = False
    # A stored trial is known by its repr, which released ones wrote without this.
    gust: float = field(default=0.0, repr=False)

    def __str__(self) -> str:
        return f"Re {self.reynolds:.4g}, a further delay of {self.delay:.3g}, gain {self.gain:.3g}"


@dataclass(frozen=True)
class Envelope:
    """The ranges of the Reynolds number and of the actuators' gain, and the most further delay.

    Within them, the peak load is to stay below `load_ratio` times that of the free shedding.
    """

    reynolds: tuple[float, float]
    delay: float
    gain: tuple[float, float]
    load_ratio: float | None = None

    def narrowed(self, reynolds: float, share: float) -> "Envelope":
        """With this share of each error about the nominal point, which has this Reynolds number."""

        def between(middle: float, end: float) -> float:
            if share == 1 or end == middle:
                return end
            return float(f"{middle + share * (end - middle):.12g}") if share else middle

        def around(middle: float, ends: tuple[float, float]) -> tuple[float, float]:
            low, high = (between(middle, end) for end in ends)
            return low, high

        delay = between(0.0, self.delay)
        return Envelope(
            around(reynolds, self.reynolds), delay, around(1.0, self.gain), self.load_ratio
        )

    def corners(self, phase: float) -> list[Trial]:
        ranges = self.reynolds, (0.0, self.delay), self.gain
        ends = product(*(sorted(set(each)) for each in ranges))
        return [Trial(reynolds, phase, delay, gain) for reynolds, delay, gain in ends]

    def keys(self, form: str = "") -> str:
        """As a case sets them, by default with all their digits."""
        (low, high), (least, most) = self.reynolds, self.gain
        bound = f", envelope.load_ratio = {self.load_ratio:{form}}" if self.load_ratio else ""
        return (
            f"envelope.reynolds = [{low:{form}}, {high:{form}}], envelope.delay = "
            f"{self.delay:{form}}, envelope.gain = [{least:{form}}, {most:{form}}]{bound}"
        )

    def __str__(self) -> str:
        """Checkpoints know their envelope by this text."""
        return self.keys("g")
