"""A case: everything that decides a run. Its tables are those of the case file."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from stillwake.case.analyses import GrowthSettings, ResolventSettings
from stillwake.case.changes import changed, lookup, place_of
from stillwake.case.forcing import ForcingSettings
from stillwake.case.set_points import numbered_set_points
from stillwake.case.validation import validated
from stillwake.control.riccati.solver import METHODS
from stillwake.core.files.held import HeldFile
from stillwake.core.reprs import short_repr
from stillwake.core.settings import (
    Added,
    Auto,
    BadKeyError,
    Count,
    Keyword,
    NonNegative,
    Number,
    Positive,
    Settings,
    Size,
    as_tuple,
    checked_as,
    misfit,
    only_in_3d,
    or_object,
    spelling,
    suggestion,
    unset,
)
from stillwake.flow.boundaries.conditions import Axis, Boundary
from stillwake.flow.coordinates import NO_NONLINEAR_MODE
from stillwake.flow.devices.actuators import Actuator
from stillwake.flow.devices.energy import KineticEnergy
from stillwake.flow.devices.sensors import Sensor
from stillwake.flow.heat.settings import NO_TEMPERATURE, TemperatureSettings
from stillwake.flow.inflow.table import InflowPairs, SpeedTable
from stillwake.flow.terms.term import Term
from stillwake.mesh.built_in.catalogue import DIMENSIONS
from stillwake.simulation.placement.rules import PlacementSettings

CASE_FORMAT = 1
BUILT_IN = tuple(DIMENSIONS)


def _single(values: tuple[float, ...]) -> object:
    return values[0] if len(values) == 1 else values


def _low_and_high(value: object) -> object:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"two numbers [low, high] are needed, not {value!r}.")
    return value


def _held(value: object) -> HeldFile | None:
    if type(value).__module__.startswith("dolfinx."):
        raise ValueError("a DOLFINx mesh is given as mesh=stillwake.from_dolfinx(mesh, tags).")
    return value if isinstance(value, HeldFile) else None


Range = Annotated[tuple[Positive, Positive], BeforeValidator(_low_and_high)]
File = Annotated[Path | None, Auto]
Weights = Annotated[tuple[Positive, ...], BeforeValidator(as_tuple), AfterValidator(_single)]


class FlowSettings(Settings):
    length: Positive = 1.0
    speed: Positive = 1.0
    force_length: Annotated[Positive | None, Auto] = None
    viscosity: Annotated[Positive | None, Auto, Added] = None
    force_area: Annotated[Positive | None, Auto, Added] = None
    axisymmetric: Annotated[bool, Added] = False
    wavenumber: Annotated[NonNegative, Added] = 0.0

    @field_validator("wavenumber", mode="before")
    @classmethod
    def _has_no_sign(cls, value: object) -> object:
        if isinstance(value, int | float) and value < 0:
            raise ValueError(f"a mode is a standing wave, which holds both signs. Give {-value:g}.")
        return 0.0 if spelling(value) == "none" else value

    @model_validator(mode="after")
    def _whole_waves(self) -> Self:
        if self.axisymmetric and not self.wavenumber.is_integer():
            raise BadKeyError(
                "wavenumber",
                f"around an axis it counts the waves in a turn, so it is 0, 1, 2 and so on, and "
                f"not {self.wavenumber!r}.",
            )
        return self

    def _misfit(self, dimension: int) -> tuple[str, str] | None:
        for key in ("axisymmetric", "wavenumber"):
            if dimension == 3 and getattr(self, key):
                return key, "it makes a 2D mesh stand for a 3D flow, and this mesh is 3D. Drop it."
        return None if self.axisymmetric else only_in_3d(self, dimension, "force_area")


class MeshSettings(Settings):
    geometry: Annotated[str | None, Auto, Keyword] = None
    level: Annotated[Count | None, Auto] = None
    file: Annotated[Path | HeldFile | None, checked_as(File), or_object(_held)] = None
    tags: File = None
    scale: Annotated[Positive, Added] = 1.0
    refine: Annotated[Count, Added] = 0

    @model_validator(mode="before")
    @classmethod
    def _from_script(cls, given: object) -> object:
        return {"file": given} if _held(given) else given

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.geometry is None and self.file is None:
            raise ValueError("give either file, or geometry for a built-in mesh.")
        if self.geometry is not None and self.file is not None:
            raise ValueError(
                'give either file or geometry, not both. Set geometry and level to "none" for a '
                "mesh file."
            )
        if self.geometry is not None and self.geometry not in BUILT_IN:
            hint = suggestion(self.geometry, BUILT_IN)
            raise BadKeyError("geometry", f"no geometry '{self.geometry}' is built in. {hint}")
        if self.geometry is not None and self.level is None:
            raise BadKeyError("level", "a built-in geometry needs a level, such as 2.")
        if self.geometry is None and self.level is not None:
            raise BadKeyError("level", "a mesh file has no levels. Use mesh.refine to split it.")
        if self.geometry is not None and self.tags is not None:
            raise BadKeyError("tags", "a built-in geometry has its own. They go with mesh.file.")
        if isinstance(self.file, HeldFile) and self.tags is not None:
            raise BadKeyError("tags", "those of a DOLFINx mesh are passed to from_dolfinx.")
        return self


class ControlSettings(Settings):
    method: Annotated[str, Keyword] = "rational"
    feedback: Annotated[Literal["state", "output", "robust", "none"], Keyword] = "state"
    tolerance: Annotated[Positive, Field(lt=1)] = 1e-8
    input_weight: Weights = 1.0  # type: ignore[assignment]
    output_weight: Weights = 1.0  # type: ignore[assignment]
    weights: Annotated[Literal["raw", "scaled"], Keyword, Added] = "raw"
    max_dimension: Size = 3000
    limit: Annotated[Positive | None, Auto] = None
    ramp: Annotated[NonNegative | None, Auto] = None
    order: Annotated[Size | None, Auto] = None
    max_order: Size = 30
    order_rule: Annotated[Literal["lowest", "highest"], Keyword, Added] = "lowest"
    sensor_weight: Weights = 1.0  # type: ignore[assignment]
    sample_time: Annotated[Positive | None, Auto] = None
    delay: Annotated[NonNegative, Added] = 0.0
    noise: NonNegative = 0.0
    seed: Count = 0
    tuning_seed: Annotated[Count, Added] = 0
    capture: Annotated[Literal["auto", "always", "off"], Keyword, Added] = "auto"
    file: File = None
    gain_file: Annotated[File, Added] = None
    schedule: Annotated[File, Added] = None
    set_points: Annotated[dict[str, Number], Added] = Field(default={})
    integral_time: Annotated[Positive | None, Auto, Added] = None

    @property
    def reads_sensors(self) -> bool:
        return self.feedback in ("output", "robust")

    @field_validator("method")
    @classmethod
    def _is_known(cls, method: str) -> str:
        if method not in METHODS:
            raise ValueError(f"it should be {' or '.join(map(repr, METHODS))}, not {method!r}.")
        return method

    @field_validator("limit", mode="before")
    @classmethod
    def _infinite_is_none(cls, value: object) -> object:
        if spelling(value) == "auto":
            raise ValueError('no limit is chosen for you. Give a number, or "none".')
        return None if value in (math.inf, "inf") else value

    @field_validator("ramp", "delay", mode="before")
    @classmethod
    def _none_is_at_once(cls, value: object) -> object:
        return 0.0 if spelling(value) == "none" else value

    @field_validator("set_points", mode="before")
    @classmethod
    def _by_name(cls, value: object) -> object:
        if value is None or spelling(value) == "none":
            return {}
        if not isinstance(value, Mapping):
            raise ValueError("give each value its sensor's name, as in { y2 = 0.1, lift = 0 }.")
        return {name: each for name, each in value.items() if spelling(each) != "none"}


class EnvelopeSettings(Settings):
    reynolds: Annotated[Range | None, Auto] = None
    delay: Annotated[NonNegative | None, Auto] = None
    gain: Range = (0.9, 1.1)
    load_ratio: Annotated[Annotated[Positive, Field(gt=1)] | None, Auto, Added] = None

    @field_validator("delay", mode="before")
    @classmethod
    def _none_is_zero(cls, value: object) -> object:
        return 0.0 if spelling(value) == "none" else value

    @field_validator("reynolds", mode="before")
    @classmethod
    def _never_absent(cls, value: object) -> object:
        if spelling(value) == "none":
            raise ValueError("for no range, give the case's own number twice, as [100, 100].")
        return value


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
    snapshots: Annotated[Count, Field(le=1000), Added] = 0
    inflow: Annotated[InflowPairs, Added] = None
    continuation: Annotated[bool, Added] = True

    @property
    def speeds(self) -> SpeedTable | None:
        """The `inflow` as a function of the time, if it changes at all."""
        table = SpeedTable(self.inflow or ())
        return table if table.duration else None

    @field_validator("snapshots", mode="before")
    @classmethod
    def _per_period(cls, value: object) -> object:
        if value is True:
            raise ValueError("give the number of snapshots in a period, such as 8.")
        return 0 if value is False or spelling(value) == "none" else value

    @field_validator("switch_on", "disturbance", mode="before")
    @classmethod
    def _never_absent(cls, value: object, info: ValidationInfo) -> object:
        if spelling(value) == "none":
            cause = {
                "switch_on": 'A run without feedback is control.feedback = "none".',
                "disturbance": "Undisturbed, the flow would stay at its steady state.",
            }
            raise ValueError(f'give a number, or "auto". {cause[str(info.field_name)]}')
        return value


class SolverSettings(Settings):
    direct: Annotated[Literal["auto", "mumps", "multifrontal"], Keyword, Added] = "auto"
    mass: Annotated[Literal["direct", "iterative"], Keyword] = "direct"
    step: Annotated[Literal["direct", "iterative"], Keyword] = "direct"


class Limits(Settings):
    level: Count = 10
    unknowns: Size = 20_000_000
    steps: Size = 5_000_000
    sweep_points: Size = 1000
    memory_gb: Annotated[Positive | None, Auto] = None


class Case(Settings):
    """Everything that decides a run. Get one from `load_case`, and change it with `updated`.

    Each table has the keys that docs/case-file.md lists, and may be given as a dict.

    Attributes:
        format: The version of the case file's format.
        name: Names the run folder and the report.
        flow: The reference `length` and `speed`, the `force_length` and in 3D the
            `force_area`, any `viscosity`, whether it is `axisymmetric`, and the `wavenumber` of
            the perturbations around the axis or along the span.
        temperature: If the flow carries one: its `prandtl` number, and for buoyancy a `rayleigh`
            or a `richardson` number and the direction of `gravity`.
        reynolds: Length times speed over viscosity. It follows from `flow.viscosity` or from
            `temperature.rayleigh`, if one of those is given in its place.
        mesh: A built-in `geometry` at a `level`, a `file` with its `tags`, or what
            `from_dolfinx` gives; its `scale`; and how many times to `refine` it.
        boundaries: The condition on each part of the boundary, by the part's name.
        terms: What is added to the Navier-Stokes equations, such as a sponge.
        actuators: One for each input, in order.
        sensors: One for each output, in order.
        objectives: Outputs that the cost weighs in place of the sensors, and nobody measures.
        disturbances: Inputs that white noise drives, and the feedback does not command.
        control: How the feedback is designed and applied.
        forcing: Any input in open loop that takes its place: `amplitude`, `strouhal` and `phase`.
        envelope: The errors that a robust controller is tuned for, and that `verify` tries.
        reduction: How the reduced model is made.
        resolvent: The frequencies and regions of the optimal harmonic gains.
        growth: The times and regions of the optimal transient growth.
        simulation: The times and the disturbance of the nonlinear test.
        placement: What `place` may choose, and where.
        solver: Which LU is used, and whether the mass projection and the time step are iterated.
        limits: The sizes past which a run is refused.

    Example:
        >>> case.reynolds, len(case.actuators), case.control.feedback
        (400.0, 2, 'state')
    """

    format: Count = CASE_FORMAT
    name: str = "case"
    flow: FlowSettings = FlowSettings()
    temperature: Annotated[TemperatureSettings | None, Auto, Added] = None
    reynolds: Positive = Field(default=None, validate_default=True)
    mesh: MeshSettings
    boundaries: Annotated[dict[str, Boundary], Field(min_length=1)]
    terms: Annotated[tuple[Term, ...], BeforeValidator(as_tuple), Added] = ()
    actuators: Annotated[tuple[Actuator, ...], BeforeValidator(as_tuple)] = ()
    sensors: Annotated[tuple[Sensor, ...], BeforeValidator(as_tuple)] = ()
    objectives: Annotated[tuple[Sensor, ...], BeforeValidator(as_tuple), Added] = ()
    disturbances: Annotated[tuple[Actuator, ...], BeforeValidator(as_tuple), Added] = ()
    control: ControlSettings = ControlSettings()
    forcing: Annotated[ForcingSettings | None, Auto, Added] = None
    envelope: Annotated[EnvelopeSettings, Added] = EnvelopeSettings()
    reduction: ReductionSettings = ReductionSettings()
    resolvent: Annotated[ResolventSettings, Added] = ResolventSettings()
    growth: Annotated[GrowthSettings, Added] = GrowthSettings()
    simulation: SimulationSettings = SimulationSettings()
    placement: Annotated[PlacementSettings, Added] = PlacementSettings()
    solver: Annotated[SolverSettings, Added] = SolverSettings()
    limits: Limits = Limits()

    def __repr__(self) -> str:
        mesh = self.mesh
        return short_repr(
            self,
            name=self.name,
            reynolds=self.reynolds,
            mesh=mesh.geometry or (mesh.file and mesh.file.name),
            level=mesh.level,
            actuators=len(self.actuators),
            sensors=len(self.sensors),
            feedback=self.control.feedback,
        )

    @field_validator("reynolds", mode="wrap")
    @classmethod
    def _or_from_viscosity(
        cls, given: object, handler: Callable[[object], float], info: ValidationInfo
    ) -> float:
        if (flow := info.data.get("flow")) is None or "temperature" not in info.data:
            # The fault in that table is reported, and may be the reason why Re is not known.
            return handler(1.0 if given is None else given)
        source, exact = "temperature.rayleigh", (heat := info.data["temperature"]) and heat.reynolds
        if flow.viscosity is not None:
            if exact:
                raise ValueError(f"flow.viscosity and {source} both set it. Give only one of them.")
            source, exact = "flow.viscosity", flow.length * flow.speed / flow.viscosity
        if exact is None:
            if given is None:
                raise ValueError("this value is needed. Add it, or flow.viscosity.")
            return handler(given)
        # Rounded, so that round-off does not name the folder.
        derived = handler(float(f"{exact:.13g}"))
        if given is not None and not math.isclose(handler(given), derived, rel_tol=1e-9):
            raise ValueError(f"{source} makes it {derived:.6g}. Give only one of the two.")
        return derived

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.format > CASE_FORMAT:
            raise BadKeyError("format", "this file is from a newer Stillwake. Upgrade to read it.")
        dimension = DIMENSIONS.get(str(self.mesh.geometry))
        if dimension and (problem := misfit(self, dimension, self.flow.wavenumber)):
            raise BadKeyError(*problem)
        self._refuse_misplaced_devices()
        numbered_set_points(self.control.set_points, self.sensors)
        self._refuse_unfit_forcing()
        self._refuse_nonlinear_designs()
        for name, boundary in self.boundaries.items():
            if isinstance(boundary, Axis) and not self.flow.axisymmetric:
                raise BadKeyError(
                    f"boundaries.{name}.type",
                    "an axis needs flow.axisymmetric = true. A planar flow's line of symmetry has "
                    'type = "slip".',
                )
            if self.temperature is None and boundary.thermal != (None, None):
                key = "heat_flux" if boundary.thermal[0] is None else "temperature"
                raise BadKeyError(f"boundaries.{name}.{key}", NO_TEMPERATURE)
        counts = {"input": self.actuators, "output": self.weighed, "sensor": self.sensors}
        for kind, devices in counts.items():
            weights = getattr(self.control, f"{kind}_weight")
            if isinstance(weights, tuple) and len(weights) != len(devices):
                raise BadKeyError(
                    f"control.{kind}_weight",
                    f"give one number, or a list of {len(devices)}, not of {len(weights)}.",
                )
        for key, nominal in (("reynolds", self.reynolds), ("gain", 1.0)):
            low, high = getattr(self.envelope, key) or (nominal, nominal)
            if not low <= nominal <= high:
                raise BadKeyError(
                    f"envelope.{key}",
                    f"give [low, high] with the nominal {nominal:g} between them.",
                )
        washouts = min(len(self.actuators), len(self.sensors))
        key = "order" if self.control.order else "max_order"
        if self.control.feedback == "robust" and getattr(self.control, key) < washouts + 2:
            raise BadKeyError(
                f"control.{key}",
                f"a robust controller needs {washouts + 2} states at least, {washouts} of them for "
                "its washout.",
            )
        if self.control.gain_file and (self.control.reads_sensors or self.control.file):
            raise BadKeyError(
                "control.gain_file",
                'a gain needs the whole state, so it goes with control.feedback = "state" and no '
                "control.file. To run another run's controller, name its controller.mat there.",
            )
        if self.control.schedule and (self.control.file or self.control.gain_file):
            raise BadKeyError(
                "control.schedule",
                "it is the feedback, and so is control.file or control.gain_file. Keep one.",
            )
        start, end = self.simulation.switch_on, self.simulation.end
        if self.control.feedback != "none" and start and end and end <= start:
            raise BadKeyError(
                "simulation.end", f"it must come after switch_on, which is {start:g}."
            )
        if self.reduction.loop == "closed" and self.control.feedback == "none":
            raise BadKeyError("reduction.loop", "a closed loop needs control.feedback.")
        if self.reduction.loop == "closed" and self.control.delay:
            raise BadKeyError(
                "reduction.loop",
                'a loop with control.delay has no finite order. Reduce the "open" one.',
            )
        return self

    def _refuse_unfit_forcing(self) -> None:
        if self.forcing is None:
            return
        self.forcing.require_fit(len(self.actuators))
        if self.flow.wavenumber:
            raise BadKeyError("forcing", f"its verdict {NO_NONLINEAR_MODE}")
        if self.control.feedback == "none":
            raise BadKeyError(
                "control.feedback",
                '"none" leaves the actuators idle, and [forcing] replaces the feedback by itself. '
                "Drop one of the two.",
            )
        for key in ("file", "gain_file", "schedule", "set_points"):
            if getattr(self.control, key):
                raise BadKeyError(f"control.{key}", "[forcing] drives the actuators too. Keep one.")

    def _refuse_misplaced_devices(self) -> None:
        for number, actuator in enumerate(self.actuators, 1):
            if actuator.noise_intensity:
                raise BadKeyError(
                    f"actuators.{number}.intensity",
                    "only noise has one. Drop it, or list the device under [[disturbances]].",
                )
        for number, sensor in enumerate(self.sensors, 1):
            if isinstance(sensor, KineticEnergy):
                raise BadKeyError(
                    f"sensors.{number}.type",
                    "no linear sensor reads an energy. List it under [[objectives]].",
                )

    def _refuse_nonlinear_designs(self) -> None:
        if not self.flow.wavenumber:
            return
        control = self.control
        if control.feedback == "robust" and not self.disturbances:
            raise BadKeyError("control.feedback", f"the robust design {NO_NONLINEAR_MODE}")
        if control.capture == "always":
            raise BadKeyError("control.capture", f"a gain schedule {NO_NONLINEAR_MODE}")
        if control.schedule:
            raise BadKeyError("control.schedule", f"a schedule in Re {NO_NONLINEAR_MODE}")

    @property
    def viscosity(self) -> float:
        """The kinematic viscosity: `flow.viscosity`, or that which gives `reynolds`."""
        return self.flow.viscosity or self.flow.length * self.flow.speed / self.reynolds

    @property
    def force_length(self) -> float:
        """The D of the force coefficients, of the Strouhal number and of scaled signals."""
        return self.flow.force_length or self.flow.length

    @property
    def is_instrumented(self) -> bool:
        """Whether the case has both actuators and sensors."""
        return bool(self.actuators and self.sensors)

    @property
    def weighed(self) -> tuple[Sensor, ...]:
        """The outputs of the cost: the objectives, or else the sensors."""
        return self.objectives or self.sensors

    @property
    def can_close_loop(self) -> bool:
        """Whether it has the devices for its feedback. That of the state needs no sensors."""
        control = self.control
        by_state = control.feedback == "state" and not control.file
        has_gain = bool(self.objectives or control.gain_file or control.schedule)
        return self.is_instrumented or (bool(self.actuators) and by_state and has_gain)

    def updated(self, changes: Mapping[str, Any] | None = None, /, **keys: Any) -> "Case":
        """Make a copy with other values, as in `updated({"control.limit": 0.3}, reynolds=300)`.

        A new `reynolds` replaces `flow.viscosity`, and the other way round. Whichever of the two
        the case has stays fixed when its length or speed changes. In a case with a Rayleigh
        number, a new `reynolds` sets that to Re² Pr.

        Args:
            changes: New values by dotted key. Lists count from 1, as in `"sensors.2.at"`.
            **keys: New values for keys and whole tables at the top of the case.

        Returns:
            The changed case.

        Raises:
            InputError: If a key is unknown, or a value does not fit.

        Example:
            >>> case.updated({"control.limit": 0.3}, reynolds=200).viscosity
            0.005
        """
        return validated(Case, self, with_one_viscosity(self, {**(changes or {}), **keys}))


def _with_one_rayleigh(
    tree: Any, changes: Mapping[str, Any], places: set[tuple[str, ...]]
) -> dict[str, Any]:
    """A new Reynolds number sets the Rayleigh number, and any other change the Reynolds number."""
    sets_rayleigh = bool(places & {("temperature",), ("temperature", "rayleigh")})
    if ("reynolds",) not in places:
        is_replaced = sets_rayleigh or isinstance(tree, Case)
        return {**changes, "reynolds": None} if is_replaced else dict(changes)
    if sets_rayleigh:
        return dict(changes)
    after = changed(tree, changes)
    try:
        reynolds = float(lookup(after, ["reynolds"]))
        rayleigh = reynolds * reynolds * float(lookup(after, ["temperature", "prandtl"]))
    except (TypeError, ValueError):
        # Validation names the value that is no number.
        return dict(changes)
    return {**changes, "temperature.rayleigh": float(f"{rayleigh:.15g}")}


def with_one_viscosity(tree: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The changes, and one more that drops the way to state the viscosity that they replace."""
    places = {place_of(key) for key, value in changes.items() if value is not None}
    after = changed(tree, changes)
    if unset(lookup(after, ["temperature", "rayleigh"])) is not None:
        return _with_one_rayleigh(tree, changes, places)
    if unset(lookup(after, ["flow", "viscosity"])) is None:
        return dict(changes)
    sets_viscosity = bool(places & {("flow",), ("flow", "viscosity")})
    if ("reynolds",) in places:
        return dict(changes) if sets_viscosity else {**changes, "flow.viscosity": None}
    is_replaced = sets_viscosity or isinstance(tree, Case)
    return {**changes, "reynolds": None} if is_replaced else dict(changes)
