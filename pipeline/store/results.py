"""The figures of a run: summary.json, with types."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from stillwake.core.reprs import short_repr
from stillwake.core.runtime.errors import InputError

SUMMARY_FORMAT = 1

Eigenvalue = Annotated[
    complex,
    BeforeValidator(lambda pair: complex(*pair) if isinstance(pair, list) else pair),
    PlainSerializer(lambda value: [value.real, value.imag]),
]
type Verdict = Literal[
    "stabilised",
    "decaying",
    "not stabilised",
    "no feedback",
    "stable without feedback",
    "held at a noise floor",
    "attenuated",
    "not attenuated",
    "inflow still changing",
    "steady elsewhere",
    "held at the set-point",
    "set-point missed",
    "forced",
]
type Response = Literal["locked on", "not locked on", "steady", "unsettled"]


def pairs(eigenvalues: NDArray[np.complex128]) -> list[list[float]]:
    """Eigenvalues as summary.json holds them."""
    return [[value.real, value.imag + 0.0] for value in eigenvalues.tolist()]


class Figures(BaseModel):
    model_config = ConfigDict(frozen=True)

    def __repr_args__(self) -> list[tuple[str | None, Any]]:
        return [(name, value) for name, value in super().__repr_args__() if value is not None]


class Sizes(Figures):
    velocity: int
    pressure: int
    inputs: int
    outputs: int


class AxisFigures(Figures):
    """A point of a section's axis, and the unit vector from there into the fluid."""

    origin: tuple[float, float]
    radial: tuple[float, float]


class SolverFigures(Figures):
    """`direct` is the LU of the last stage that took one. `fallbacks` counts over all stages."""

    direct: str
    fallbacks: int


def solver_name(direct: str) -> str:
    return {"mumps": "MUMPS", "multifrontal": "multifrontal LU"}.get(direct, direct)


class SteadyFigures(Figures):
    drag: float | None = None
    lift: float | None = None
    side_force: float | None = None
    nusselt: dict[str, float] | None = None
    residual: float


class SpectrumFigures(Figures):
    """Rightmost first. The eigenvalue with positive imaginary part stands for its pair."""

    open_loop: list[Eigenvalue] | None = None
    closed_loop: list[Eigenvalue] | None = None


class ResolutionFigures(Figures):
    """The mesh's estimated relative errors: in the base flow's forces, in the eigenvalues, and in
    the largest gains of `resolvent` and `growth`.

    They leave out by how much the `polygons`, walls of flat facets, differ from curved ones.
    """

    base_flow: float | None = None
    wake: float | None = None
    resolvent: float | None = None
    growth: float | None = None
    polygons: list[str] | None = None
    too_coarse: bool = False


class RiccatiFigures(Figures):
    """`residual` is relative, and `gain_error` estimates the relative error of K.

    The costs are ∫ zᵀz dt and ∫ uᵀu dt in a flow's linear loop, after a unit impulse.
    """

    method: str
    residual: float
    dimension: int
    rank: int
    gain_norm: float
    seconds: float
    gain_error: float | None = None
    output_cost: float | None = None
    input_cost: float | None = None


class ControllerFigures(Figures):
    """With several actuators, the three margins are lower bounds."""

    order: int
    closed_loop: list[Eigenvalue]
    disk_margin: float | None = None
    gain_margin: tuple[float, float | None] | None = None
    phase_margin: float | None = None
    estimator_residual: float | None = None
    integral_time: float | None = None


class RobustFigures(Figures):
    """The envelope, the `rounds` and small `plants` of the tuning, and the most `periods` that a
    trial took which judged it. Against noise: the linear `attenuation`, and its worst corner's.

    `largest_load_ratio` is the peak load over the free shedding's, in the last round's trials.
    """

    reynolds: tuple[float, float]
    delay: float
    gain: tuple[float, float]
    load_ratio: float | None = None
    rounds: int
    plants: int
    seconds: float
    periods: float | None = None
    largest_load_ratio: float | None = None
    attenuation: float | None = None
    least_attenuation: float | None = None


class LoadFigures(Figures):
    """The largest force across the stream after the switch-on, and that of the free flow."""

    peak_load: float | None = None
    free_peak_load: float | None = None

    @property
    def load_ratio(self) -> float | None:
        """The first over the second."""
        if self.peak_load is None or not self.free_peak_load:
            return None
        return self.peak_load / self.free_peak_load


class TrialFigures(LoadFigures):
    """A row of verification.csv, and each period's largest energy over the shedding's."""

    trial: str
    reynolds: float
    phase: float
    delay: float
    gain: float
    outcome: Literal[
        "stabilised", "stalled", "steady elsewhere", "too slow", "overloaded", "blew up", "not run"
    ]
    periods: float | None = None
    energy: float | None = None
    max_input: float | None = None
    input_energy: float | None = None
    noise_floor: float | None = None
    error: str | None = None
    energies: list[float] = Field(default=[], repr=False)


class VerificationFigures(Figures):
    """Of so many `trials`, so many `passed`. Those that were `not_run` failed as computations."""

    trials: int
    passed: int
    not_run: int
    seconds: float
    rows: list[TrialFigures] = Field(repr=False)


class ReductionFigures(Figures):
    order: int
    error: float
    krylov_order: int
    loop: Literal["open", "closed"]
    seconds: float
    method: str | None = None


class AmplificationFigures(Figures):
    """A growth of energy that some perturbation reaches at the time `t`."""

    gain: float
    t: float


class AnalysisFigures(Figures):
    """The largest `gain` and `residual` of a curve, and any regions that it was kept to."""

    gain: float
    residual: float
    loop: Literal["open", "closed"]
    forcing: str | None = None
    response: str | None = None
    seconds: float


class ResolventFigures(AnalysisFigures):
    omega: float


class GrowthFigures(AnalysisFigures):
    t: float


class SpanFigures(Figures):
    """The ranges of the spanwise wavenumber β that are `unstable` without feedback.

    Between slip ends, no span below the `limit` admits such a β, and neither do those in the
    `windows`. The rightmost `eigenvalues` were found at the `wavenumbers`; none above can grow.
    """

    unstable: list[tuple[float, float]]
    limit: float | None = None
    windows: list[tuple[float, float]] | None = None
    wavenumbers: list[float]
    eigenvalues: list[Eigenvalue]
    seconds: float


class LoopFigures(Figures):
    """Of the LQG loop with one set of places. `order` is the least that does nearly as well."""

    h2_cost: float
    disk_margin: float
    decay_rate: float
    input_effort: float
    order: int


class PlacementFigures(Figures):
    """There is no `before` if the case had no devices, or none that stabilise it."""

    aim: Literal["balanced", "cost", "margin"]
    before: LoopFigures | None = None
    after: LoopFigures
    layouts: int
    seconds: float


class CaptureFigures(Figures):
    """Of a gain schedule. `held_by` and `advice` are there if its design gave up.

    "limit" stands for saturation, "reach" for controllability, and "sight" for observability.
    """

    laws: int
    periods: float
    seconds: float
    steady_law_verdict: Verdict | Literal["not tried", "blew up"]
    energy_reached: float
    held_by: Literal["limit", "reach", "sight"] | None = None
    advice: str | None = None


class InflowFigures(Figures):
    """It changed for the `duration` after the time `start`. Its factor was `at_end` at the end.

    So many `base_flows` were solved for, and the others interpolated with that relative error.
    """

    start: float | None = None
    duration: float
    slowest: float
    fastest: float
    at_end: float
    base_flows: int
    base_flow_error: float


class ContinuationFigures(Figures):
    """A start from the limit cycle of the point `neighbour`. It is `used` if the figures are its.

    `other_state` is True if it ends on another state than a start from the base flow, and False if
    both were run and end on one cycle. Else that is not known.
    """

    neighbour: str
    used: bool
    other_state: bool | None = None


class SetPointFigures(Figures):
    """The raw readings by sensor, and the `inputs`. All but the `wanted` are final means."""

    wanted: dict[str, float]
    reached: dict[str, float]
    inputs: list[float]
    saturated: list[str]


class SimulationFigures(LoadFigures):
    """Under noise, `free_energy` is the mean without feedback, and `free_rms` its top rms speed.

    `attenuation` is that mean over the one with feedback. Its interval has a confidence of 95%.
    """

    verdict: Verdict
    stabilised: bool
    energy_at_switch_on: float
    energy_peak: float
    energy_final: float
    max_input: float
    switch_on: float | None = None
    end: float
    dt: float
    steps: int
    seconds: float
    strouhal: float | None = None
    max_drag: float | None = None
    max_lift: float | None = None
    mean_drag: float | None = None
    rms_lift: float | None = None
    mean_drag_controlled: float | None = None
    mean_drag_scatter: float | None = None
    rms_lift_controlled: float | None = None
    strouhal_controlled: float | None = None
    strouhal_forcing: float | None = None
    response: Response | None = None
    nusselt_at_switch_on: dict[str, float] | None = None
    nusselt_final: dict[str, float] | None = None
    input_energy: float | None = None
    noise_floor: float | None = None
    inflow: InflowFigures | None = None
    set_points: SetPointFigures | None = None
    free_energy: float | None = None
    free_rms: float | None = None
    attenuation: float | None = None
    attenuation_interval: tuple[float, float] | None = None
    predicted_attenuation: float | None = None


class Result(Figures):
    """The figures of a run, as in summary.json. Each block is None until its stage has run.

    Attributes:
        folder: The run folder.
        format: The version of summary.json.
        version: Of Stillwake.
        name: Of the case, or of the file of matrices.
        reynolds: None for bare matrices.
        time_unit: The body's size over the case's speed, where that is not 1.
        wavenumber: That of the perturbations which were examined on a 2D mesh: m around an axis,
            or else β along the span.
        symmetry_planes: The slip boundaries that stand for a mirror image of the flow. Modes
            that are antisymmetric about them were not examined.
        axis: Where that of an axisymmetric flow lies.
        ranks: How many ran last.
        hosts: On how many hosts they ran.
        sizes: The numbers of unknowns, inputs and outputs.
        solver: The LU that was used, and how many factorisations MUMPS took over from it.
        steady: The base flow's forces and residual.
        spectrum: The rightmost eigenvalues of the open loop, and of the loop under the gain.
        resolution: The errors that the mesh is estimated to leave in those two, and in the gains.
        amplification: A lower bound on the transient growth of a stable flow, if that is large.
        placement: The loop with the given places, and with those of placed.toml.
        riccati: The LQR gain's norm, true residual and estimated error, and the work that it took.
        controller: The order, eigenvalues and margins of the loop that reads the sensors.
        robust: The envelope of a robust controller, and the work that its tuning took.
        reduction: The reduced model's order and measured error.
        resolvent: The largest harmonic gain, and its frequency.
        growth: The largest transient growth, and its time.
        span: The spanwise wavenumbers that grow, and the spans that admit none of them.
        capture: The gain schedule, if one was designed.
        continuation: In a sweep: the start of the shedding from a neighbouring point.
        simulation: The verdict on the nonlinear flow, its energies and its forces.
        verification: The trials of `verify`.
        copied_from: In a sweep: for each stage that was copied, the point that computed it.
        warnings: Sentences for the user.
    """

    folder: Path = Field(exclude=True)
    format: int = SUMMARY_FORMAT
    version: str
    name: str
    reynolds: float | None = None
    time_unit: float | None = None
    wavenumber: float | None = None
    symmetry_planes: list[str] | None = None
    axis: AxisFigures | None = None
    ranks: int
    hosts: int | None = None
    sizes: Sizes | None = None
    solver: SolverFigures | None = None
    steady: SteadyFigures | None = None
    spectrum: SpectrumFigures | None = None
    resolution: ResolutionFigures | None = None
    amplification: AmplificationFigures | None = None
    placement: PlacementFigures | None = None
    riccati: RiccatiFigures | None = None
    controller: ControllerFigures | None = None
    robust: RobustFigures | None = None
    reduction: ReductionFigures | None = None
    resolvent: ResolventFigures | None = None
    growth: GrowthFigures | None = None
    span: SpanFigures | None = None
    capture: CaptureFigures | None = None
    continuation: ContinuationFigures | None = None
    simulation: SimulationFigures | None = None
    verification: VerificationFigures | None = None
    copied_from: dict[str, str] | None = None
    warnings: list[str] = []

    def __repr__(self) -> str:
        return short_repr(
            self,
            name=self.name,
            reynolds=self.reynolds,
            verdict=self.simulation and self.simulation.verdict,
            folder=str(self.folder),
            warnings=len(self.warnings) or None,
        )

    @property
    def closed_loop(self) -> list[complex] | None:
        """The eigenvalues under the case's feedback: its controller, or else the gain."""
        if self.controller:
            return self.controller.closed_loop
        return self.spectrum.closed_loop if self.spectrum else None

    def timeseries(self) -> dict[str, NDArray[np.float64]]:
        """Read timeseries.csv.

        Returns:
            Its columns by name: t, energy, drag, lift, in 3D side_force, u1… and y1…,
            under noise free_energy, and under `simulation.inflow` its factor, inflow.
        """
        path = self.folder / "timeseries.csv"
        try:
            names, *rows = path.read_text(encoding="utf-8").splitlines()
            return dict(
                zip(names.split(","), np.loadtxt(rows, delimiter=",", ndmin=2).T, strict=True)
            )
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path} ({error}). Run the simulate stage.") from None


def read_summary(folder: Path) -> dict:
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        newer = summary["format"] > SUMMARY_FORMAT
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{path} is missing or damaged ({error}). Name the folder of a run; running its "
            "command again rebuilds the file."
        ) from None
    if newer:
        raise InputError(f"{path} was written by a newer Stillwake. Upgrade to read it.")
    return summary


def load_result(folder: str | Path) -> Result:
    """Read the summary of an earlier run.

    Args:
        folder: Its run folder.

    Returns:
        The figures of all stages that it finished.

    Example:
        >>> result = sw.load_result(study.folder)
        >>> result.name, result.reynolds
        ('channel', 400.0)
    """
    try:
        return Result.model_validate(read_summary(Path(folder)) | {"folder": Path(folder)})
    except ValueError:
        raise InputError(f"{folder} does not hold the summary of a single run.") from None


class SweepPoint(Figures):
    """One point of a sweep. `settings` has the swept keys; `folder` is a name within the sweep's.

    `margin` is minus the rightmost real part of the closed loop, and `robust_margin` the same
    under the gain of the sweep's design point. With several of those, `robust_margins` has it by
    their Reynolds numbers. `nusselt` is the largest of the base flow's. The figures after that
    are those of the point's `simulation`, `riccati`, `continuation` and `span`. It is
    `least_stable` if no point that differs in its wavenumber alone has a larger growth rate.
    """

    settings: dict[str, Any]
    folder: str
    error: str | None = None
    growth_rate: float | None = None
    frequency: float | None = None
    drag: float | None = None
    gain_norm: float | None = None
    margin: float | None = None
    stabilised: bool | None = None
    robust_margin: float | None = None
    harmonic_gain: float | None = None
    transient_growth: float | None = None
    attenuation: float | None = None
    nusselt: float | None = None
    strouhal: float | None = None
    strouhal_controlled: float | None = None
    rms_lift: float | None = None
    rms_lift_controlled: float | None = None
    mean_drag: float | None = None
    mean_drag_controlled: float | None = None
    input_energy: float | None = None
    output_cost: float | None = None
    input_cost: float | None = None
    other_state: bool | None = None
    response: Response | None = None
    robust_margins: dict[float, float] | None = None
    span_limit: float | None = None
    least_stable: bool | None = None


class ConvergenceFigures(Figures):
    """One `quantity` of the points that differ in the key `over`, and share the other `settings`.

    `error` is the estimated absolute error of the `finest` value, and `limit` that at h = 0.
    """

    over: str
    settings: dict[str, Any]
    quantity: str
    meshes: int
    finest: float
    error: float | None = None
    order: float | None = None
    limit: float | None = None
    trend: Literal["converging", "oscillating", "diverging", "unchanged", "two meshes"]


class Onset(Figures):
    """A `value` of one key at which the steady flow changes its stability, at these `settings`.

    The flow is `unstable` above or below it. `growth_rate` and `frequency` are of the rightmost
    eigenvalue there, by the full search; `warning` says if that could not bound what it missed.
    It is the `first` if no other wavenumber turns unstable before it.
    """

    settings: dict[str, Any]
    value: float
    unstable: Literal["above", "below"] | None = None
    frequency: float | None = None
    growth_rate: float | None = None
    warning: str | None = None
    first: bool | None = None


class SweepResult(Figures):
    """The figures of a sweep, as in its summary.json.

    Attributes:
        folder: The sweep's folder, which holds a run folder for each point.
        format: The version of summary.json.
        version: Of Stillwake.
        name: Of the case.
        ranks: How many ran last.
        hosts: On how many hosts they ran.
        points: The main figures of each point, or its error.
        critical_key: The key in which the onset of instability was sought.
        onsets: Each onset in it, for each combination of the other keys: the neutral curve.
        critical_value: The first of those, if no other key varies, or only the wavenumber.
        critical_reynolds: The same, if the key is the Reynolds number.
        critical_wavenumber: The wavenumber of that onset, if several were swept.
        design_reynolds: The point whose gain was tried at the others.
        robust_range: The unbroken span of swept values at which that gain holds.
        robust_ranges: In place of those two, with several design points: each one's span.
        convergence: The observed orders and the errors, in a sweep over the mesh.
        errors: What failed beside single points.
    """

    folder: Path = Field(exclude=True)
    format: int = SUMMARY_FORMAT
    version: str
    name: str
    ranks: int
    hosts: int | None = None
    points: list[SweepPoint]
    critical_key: str | None = None
    onsets: list[Onset] | None = None
    critical_value: float | None = None
    critical_reynolds: float | None = None
    critical_wavenumber: float | None = None
    design_reynolds: float | None = None
    robust_range: tuple[float, float] | None = None
    robust_ranges: dict[float, tuple[float, float] | None] | None = None
    convergence: list[ConvergenceFigures] | None = None
    errors: list[str] = []

    def __repr__(self) -> str:
        return short_repr(
            self,
            name=self.name,
            points=len(self.points),
            succeeded=self.succeeded,
            critical_value=self.critical_value or self.critical_reynolds,
            folder=str(self.folder),
        )

    @property
    def succeeded(self) -> bool:
        """Whether nothing failed."""
        return not self.errors and all(point.error is None for point in self.points)
