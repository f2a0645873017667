"""A case: everything that decides a run. Its tables are those of the case file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from stillwake.case.validation import validated
from stillwake.core.settings import (
    Added,
    BadKeyError,
    Count,
    Keyword,
    NonNegative,
    Positive,
    Settings,
    spelling,
    suggestion,
)
from stillwake.flow.actuators import Actuator
from stillwake.flow.conditions import Boundary
from stillwake.flow.sensors import Sensor

CASE_FORMAT = 1
BUILT_IN = ("channel", "cylinder", "dfg")


def _unset(value: object) -> object:
    return None if spelling(value) in ("auto", "none") else value


def _as_tuple(value: object) -> object:
    return value if isinstance(value, list | tuple) else (value,)


def _single(values: tuple[float, ...]) -> object:
    return values[0] if len(values) == 1 else values


Auto = BeforeValidator(_unset)
Size = Annotated[Count, Field(gt=0)]
File = Annotated[Path | None, Auto]
Weights = Annotated[tuple[Positive, ...], BeforeValidator(_as_tuple), AfterValidator(_single)]


class FlowSettings(Settings):
    length: Positive = 1.0
    speed: Positive = 1.0
    force_length: Annotated[Positive | None, Auto] = None


class MeshSettings(Settings):
    geometry: Annotated[str | None, Auto, Keyword] = None
    level: Annotated[Count | None, Auto] = None
    file: File = None
    tags: File = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.geometry is None) == (self.file is None):
            raise ValueError("give either file, or geometry for a built-in mesh.")
        if self.geometry is not None and self.geometry not in BUILT_IN:
            hint = suggestion(self.geometry, BUILT_IN)
            raise BadKeyError("geometry", f"no geometry '{self.geometry}' is built in. {hint}")
        if (self.geometry is None) != (self.level is None):
            raise BadKeyError("level", "a built-in geometry needs a level; a mesh file has none.")
        return self


class ControlSettings(Settings):
    method: Annotated[Literal["rational", "ebara"], Keyword] = "rational"
    feedback: Annotated[Literal["state", "output", "none"], Keyword] = "state"
    tolerance: Annotated[Positive, Field(lt=1)] = 1e-8
    input_weight: Weights = 1.0  # type: ignore[assignment]
    output_weight: Weights = 1.0  # type: ignore[assignment]
    max_dimension: Size = 3000
    limit: Annotated[Positive | None, Auto] = None
    ramp: Annotated[NonNegative | None, Auto] = None
    order: Annotated[Size | None, Auto] = None
    max_order: Size = 30
    sensor_weight: Weights = 1.0  # type: ignore[assignment]
    sample_time: Annotated[Positive | None, Auto] = None
    noise: NonNegative = 0.0
    seed: Count = 0
    capture: Annotated[Literal["auto", "always", "off"], Keyword, Added] = "auto"
    file: File = None

    @field_validator("limit", mode="before")
    @classmethod
    def _infinite_is_none(cls, value: object) -> object:
        return None if value in (math.inf, "inf") else value


class ReductionSettings(Settings):
    tolerance: Annotated[Positive | None, Auto] = None
    steps: Annotated[Size | None, Auto] = None
    order: Annotated[Size | None, Auto] = None
    truncate: bool = True
    space: Annotated[Literal["rational", "extended"] | None, Auto, Keyword] = None
    form: Annotated[Literal["galerkin", "arnoldi"], Keyword] = "galerkin"
    loop: Annotated[Literal["open", "closed"], Keyword] = "open"

    @model_validator(mode="after")
    def _one_goal(self) -> Self:
        if self.steps and self.tolerance:
            raise ValueError("give steps or tolerance, not both.")
        return self


class SimulationSettings(Settings):
    switch_on: Annotated[NonNegative | None, Auto] = None
    end: Annotated[Positive | None, Auto] = None
    dt: Annotated[Positive | None, Auto] = None
    disturbance: Annotated[Positive | None, Auto] = None
    checkpoint_seconds: Positive = 300.0


class Limits(Settings):
    level: Count = 10
    unknowns: Size = 20_000_000
    steps: Size = 5_000_000
    sweep_points: Size = 1000
    memory_gb: Annotated[Positive | None, Auto] = None


class Case(Settings):
    """Get one from `load_case`, and change it with `updated`."""

    format: Count = CASE_FORMAT
    name: str = "case"
    reynolds: Positive
    flow: FlowSettings = FlowSettings()
    mesh: MeshSettings
    boundaries: Annotated[dict[str, Boundary], Field(min_length=1)]
    actuators: Annotated[tuple[Actuator, ...], BeforeValidator(_as_tuple)] = ()
    sensors: Annotated[tuple[Sensor, ...], BeforeValidator(_as_tuple)] = ()
    control: ControlSettings = ControlSettings()
    reduction: ReductionSettings = ReductionSettings()
    simulation: SimulationSettings = SimulationSettings()
    limits: Limits = Limits()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.format > CASE_FORMAT:
            raise BadKeyError("format", "this file is from a newer Stillwake. Upgrade to read it.")
        counts = {"input": self.actuators, "output": self.sensors, "sensor": self.sensors}
        for kind, devices in counts.items():
            weights = getattr(self.control, f"{kind}_weight")
            if isinstance(weights, tuple) and len(weights) != len(devices):
                raise BadKeyError(
                    f"control.{kind}_weight",
                    f"give one number, or a list of {len(devices)}, not of {len(weights)}.",
                )
        start, end = self.simulation.switch_on, self.simulation.end
        if self.control.feedback != "none" and start and end and end <= start:
            raise BadKeyError(
                "simulation.end", f"it must come after switch_on, which is {start:g}."
            )
        if self.reduction.loop == "closed" and self.control.feedback == "none":
            raise BadKeyError("reduction.loop", "a closed loop needs control.feedback.")
        return self

    @property
    def viscosity(self) -> float:
        return self.flow.length * self.flow.speed / self.reynolds

    @property
    def force_length(self) -> float:
        return self.flow.force_length or self.flow.length

    @property
    def is_instrumented(self) -> bool:
        return bool(self.actuators and self.sensors)

    def updated(self, changes: Mapping[str, Any] | None = None, /, **keys: Any) -> "Case":
        """A copy with other values, such as `updated({"control.limit": 0.3}, reynolds=300)`."""
        return validated(Case, self, {**(changes or {}), **keys})
