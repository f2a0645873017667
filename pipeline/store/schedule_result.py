"""The figures of a schedule in the Reynolds number: its summary.json, with types."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from stillwake.core.reprs import short_repr
from stillwake.store.results import SUMMARY_FORMAT, Eigenvalue, Figures


class ScheduleDesign(Figures):
    """A design at one Reynolds number, in the run `folder` of that name within the schedule's."""

    reynolds: float
    folder: str
    error: str | None = None
    closed_loop: list[Eigenvalue] = Field(default_factory=list)


class ScheduleCheck(Figures):
    """The blend of the designs at `low` and `high`, in the full linear loop at `reynolds`.

    Its `decay` is the share `kept` of the `design_decay` of a design there. Both are of the slowest
    mode, or of the slowest that oscillates if that keeps less.
    """

    low: float
    high: float
    reynolds: float
    holds: bool = False
    kept: float | None = None
    decay: float | None = None
    design_decay: float | None = None
    closed_loop: list[Eigenvalue] = Field(default_factory=list)
    error: str | None = None
    warnings: list[str] = Field(default_factory=list)


class ScheduleResult(Figures):
    """The figures of a schedule, as in its summary.json.

    Attributes:
        folder: The schedule's folder, which `control.schedule` takes.
        format: The version of summary.json.
        version: Of Stillwake.
        name: Of the case.
        ranks: How many ran last.
        feedback: "state" for gains, and "output" for controllers of the sensors.
        asked_range: The lowest and the highest Reynolds number that were asked for.
        keep: The share of a design's decay rate that was asked for.
        design_reynolds: The design points of the stored schedule. It spans the widest unbroken
            range that met the criterion, and there is none if no interval did.
        checks: One for each interval of the asked range, with the share `kept` in its middle.
        designs: Every design that the schedule or a check rests on, or its error.
    """

    folder: Path = Field(exclude=True)
    format: int = SUMMARY_FORMAT
    version: str
    name: str
    ranks: int
    feedback: Literal["state", "output"]
    asked_range: tuple[float, float]
    keep: float
    design_reynolds: list[float]
    checks: list[ScheduleCheck]
    designs: list[ScheduleDesign]

    def __repr__(self) -> str:
        return short_repr(
            self,
            name=self.name,
            asked_range=self.asked_range,
            held_range=self.held_range,
            designs=len(self.design_reynolds),
            folder=str(self.folder),
        )

    @property
    def held_range(self) -> tuple[float, float] | None:
        """The range of the stored schedule."""
        points = self.design_reynolds
        return (points[0], points[-1]) if points else None

    @property
    def succeeded(self) -> bool:
        """Whether it holds over all the range that was asked for."""
        return self.held_range == self.asked_range
