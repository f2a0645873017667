"""The time scales of an experiment, its time step, and the perturbation that it starts from."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stillwake.core.eigen.basics import copies
from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.runtime.parallel import Array
from stillwake.flow.convection import stable_time_step, top_speed
from stillwake.flow.heat.transport import least_diffusivity
from stillwake.flow.inflow.table import CONSTANT, SpeedTable
from stillwake.flow.linearization import Linearization
from stillwake.flow.remarks import written
from stillwake.flow.stepper import Simulation

# BDF2 then errs by 3e-4 in the frequency, which is less than the meshes do.
STEPS_PER_PERIOD = 200
# Ten times that: the built-in flows stay below it at all levels that fit a workstation.
_TOO_MANY_STEPS = 2000
# Of the growth rate. Between periodic sides a steady mode is double, and a mesh without the
# flow's symmetry can split it into a pair with a frequency far below this.
_DRIFT = 0.01
# The largest perturbation in a shedding wake and in a bent one, over the base flow's top speed.
PERTURBATION, _PERTURBATION_AT_REST = 0.6, 0.3
# The time step times the fastest explicit rate. Extrapolated BDF2 is stable up to 4/3.
_STIFF_STEP = 0.8
# The wait for shedding lets the mode grow by e¹⁵, from round-off's neighbourhood to full size.
# A fast mode still needs periods to settle, and next to the onset the wait must end somewhere.
_E_FOLDS, FEWEST_PERIODS, MOST_PERIODS = 15, 80, 400
# Over the case's speed: a start that sheds within a few periods, and one that stays linear.
KICK_TO_SHED, _SMALL_KICK = 0.1, 1e-3
# A flow that noise drives has no period. Shear layers amplify near one of so many D/U, and so many
# steps in it make BDF2 err by 0.1% in the frequency.
_NOISE_PERIOD, _STEPS_PER_NOISE_PERIOD = 10, 100
# The largest perturbation that noise is expected to cause, over the base flow's top speed.
_NOISE_PERTURBATION = 0.1
# Stronger noise needs a shorter step. Each halving allows 1.7 times the amplitude.
_HALVINGS_UNDER_NOISE = 3
# Waves cross the domain at half the stream's speed. The slowest mode has 95% of its final energy
# after so many time constants, which are not waited for beyond so many crossings.
_CROSSINGS, _TIME_CONSTANTS, _MOST_CROSSINGS = 2, 1.5, 10


@dataclass(frozen=True)
class Timing:
    """What a user may fix. `kick` is the top speed of the first perturbation, over the flow's."""

    switch_on: float | None = None
    end: float | None = None
    dt: float | None = None
    sample_time: float | None = None
    ramp: float | None = None
    kick: float | None = None


@dataclass(frozen=True)
class TimeScales:
    """`period` and `growth` are those of the leading mode. `switch_on` None waits for shedding.

    After a `steady_bifurcation` that mode grows without oscillating, towards another steady state.
    `chose_dt` says that the time step is not the user's, so it may be changed.
    """

    period: float
    growth: float
    dt: float
    steps_per_sample: int = 1
    switch_on: float | None = None
    end: float | None = None
    ramp: float = 0.0
    kick: float = KICK_TO_SHED
    steady_bifurcation: bool = False
    chose_dt: bool = False
    settling: float = 0.0
    """The time that noise takes to bring a stable flow to its mean energy."""
    inflow: SpeedTable = CONSTANT
    """Its time counts from the switch-on."""

    @property
    def halvings(self) -> int:
        """How often a flow that blows up may start again with half the time step."""
        return (_HALVINGS_UNDER_NOISE if self.settling else 1) if self.chose_dt else 0

    @property
    def longest_wait(self) -> float:
        """For periodic shedding."""
        periods = _E_FOLDS / max(abs(self.growth) * self.period, 1e-9)
        return self.period * min(max(periods, FEWEST_PERIODS), MOST_PERIODS)

    @property
    def changing(self) -> int:
        """For how many steps after the switch-on the inflow changes."""
        return self.steps(self.inflow.duration)

    @cached_property
    def at_final_speed(self) -> "TimeScales":
        """For the time after those steps. The Strouhal number is taken to stay."""
        factor = self.inflow.final
        return replace(self, period=self.period / factor, growth=self.growth * factor)

    def steps(self, duration: float) -> int:
        """Of `dt`, rounded up."""
        return math.ceil(duration / self.dt - 1e-6)

    def stride(self, flow: Simulation) -> int:
        """How many ticks of `dt` one of the flow's steps spans."""
        return round(flow.dt / self.dt)

    def ticks(self, flow: Simulation) -> int:
        return flow.steps * self.stride(flow)

    def at_step(self, dt: float) -> "TimeScales":
        """With the same sample time, for a time step that divides it."""
        return replace(self, dt=dt, steps_per_sample=self.steps_per_sample * round(self.dt / dt))


def choose_time_scales(
    linear: Linearization,
    spectrum: Spectrum,
    given: Timing,
    flow_rate: float,
    may_come_to_rest: bool = True,
) -> TimeScales:
    """`flow_rate` is a speed over a length, which serves if the leading eigenvalue is zero."""
    leading = complex(spectrum.eigenvalues[spectrum.leading])
    period = 2 * math.pi / (abs(leading) or flow_rate)
    drift = _DRIFT * leading.real if linear.domain.periodicity else 0.0
    steady_bifurcation = may_come_to_rest and abs(leading.imag) <= drift and leading.real > 0
    dt = given.dt
    if dt is None:
        stable = cfl_step(linear, _PERTURBATION_AT_REST if steady_bifurcation else PERTURBATION)
        # Two digits make the step the same on any number of ranks.
        dt = float(f"{min(stable, period / STEPS_PER_PERIOD):.2g}")
    steps_per_sample = 1
    if given.sample_time:
        steps_per_sample = math.ceil(given.sample_time / dt - 1e-9)
        dt = given.sample_time / steps_per_sample
    elif given.dt is None and given.end:
        dt = min(dt, given.end)
    switch_on = 0.0 if given.switch_on is None and spectrum.stable else given.switch_on
    at_once = switch_on == 0
    return TimeScales(
        period=period,
        growth=leading.real,
        dt=dt,
        steps_per_sample=steps_per_sample,
        switch_on=switch_on,
        end=given.end,
        ramp=(0.0 if at_once else period) if given.ramp is None else given.ramp,
        kick=given.kick or (_SMALL_KICK if at_once else KICK_TO_SHED),
        steady_bifurcation=steady_bifurcation,
        chose_dt=given.dt is None,
    )


def noise_time_scales(
    linear: Linearization, spectrum: Spectrum, given: Timing, speed: float
) -> TimeScales:
    """For a stable flow with disturbances, whose slowest mode says little of how it moves."""
    period = _NOISE_PERIOD * linear.instruments.time_unit
    longest = min(cfl_step(linear, _NOISE_PERTURBATION), period / _STEPS_PER_NOISE_PERIOD)
    timing = replace(given, dt=given.dt or float(f"{longest:.2g}"))
    scales = choose_time_scales(linear, spectrum, timing, 1 / period)
    crossing = crossing_time(linear, speed)
    slowest = min(_TIME_CONSTANTS / -spectrum.eigenvalues[0].real, _MOST_CROSSINGS * crossing)
    return replace(
        scales,
        period=period,
        ramp=min(scales.ramp, period) if given.ramp is None else given.ramp,
        kick=given.kick or 0.0,
        chose_dt=given.dt is None,
        settling=float(f"{max(_CROSSINGS * crossing, slowest):.2g}"),
    )


def crossing_time(linear: Linearization, speed: float) -> float:
    """That in which this speed crosses the domain's longest side."""
    return np.ptp(linear.domain.outline.points, axis=0).max() / speed


def cfl_step(linear: Linearization, share: float = PERTURBATION) -> float:
    """The time step that a perturbation with this share of the base flow's top speed allows."""
    return min(_explicit_steps(linear, share))


def _explicit_steps(linear: Linearization, share: float) -> tuple[float, float]:
    """Those that convection allows, and any nonlinear terms."""
    domain, base = linear.domain, linear.steady
    # A fluid at rest has no speed of its own, but buoyancy can give it one.
    buoyant = domain.heat.free_fall_speed if domain.heat else 0.0
    speed = share * max(top_speed(domain.space, base.velocity), buoyant)
    convective = stable_time_step(
        domain.space, speed, least_diffusivity(domain.heat, base.viscosity)
    )
    return convective, stiff_step(linear, _trial_perturbations(linear, share, speed))


def stiff_step(linear: Linearization, perturbations: Iterable[Array]) -> float:
    """The time step that the explicit part of nonlinear terms allows for these whole fields."""
    steady = linear.steady
    rate = linear.domain.equations.stiffness(steady.velocity, steady.viscosity, perturbations)
    return _STIFF_STEP / rate if rate else math.inf


def _trial_perturbations(linear: Linearization, share: float, speed: float) -> Iterator[Array]:
    """A share of the base flow, which has its gradients, and a stream along each axis.

    A section has but one, since a uniform radial flow would have a source on the axis.
    """
    space = linear.domain.space
    axes = [space.coordinates.axial] if space.coordinates.axisymmetric else np.eye(space.dimension)
    for sign in (1, -1):
        yield sign * share * linear.steady.velocity
        for axis in axes:
            yield np.tile(space.layout.filled(sign * speed * axis, 0), len(space.nodes.ids))


def small_step_warning(linear: Linearization, scales: TimeScales, given: Timing) -> str | None:
    """If the CFL condition of the smallest cell makes a period take absurdly many steps."""
    asked_for = given.dt or scales.dt in (given.sample_time, given.end)
    if asked_for or scales.period < _TOO_MANY_STEPS * scales.dt:
        return None
    space = linear.domain.space
    opening = (
        f"The time step is {scales.dt:.2g}, so a period takes {scales.period / scales.dt:.0f} "
        "steps."
    )
    share = _PERTURBATION_AT_REST if scales.steady_bifurcation else PERTURBATION
    convective, stiff = _explicit_steps(linear, share)
    if stiff < convective:
        return (
            f"{opening} The nonlinear part of [[terms]] is explicit, and its fastest rate sets "
            "that limit. If the flow stays slow where it acts, try a larger simulation.dt."
        )
    d = space.dimension
    volumes = space.cell_sizes
    smallest = math.inf, np.zeros(0)
    if len(volumes):
        vertices = space.V.dofmap.list[volumes.argmin(), : d + 1]
        smallest = volumes.min(), space.V.tabulate_dof_coordinates()[vertices, :d]
    volume, corners = min(space.comm.allgather(smallest), key=lambda cell: cell[0])
    length = np.linalg.norm(corners - corners[:, None], axis=2).max()
    thickness = math.factorial(d) * volume / length ** (d - 1)
    return (
        f"{opening} Convection is explicit, and the smallest cell sets its CFL limit: that at "
        f"{written(corners.mean(axis=0))} is {length:.2g} long and {thickness:.2g} thick. Coarsen "
        "the mesh there, or try a larger simulation.dt: the flow is slow in a thin cell at a wall."
    )


def leading_field(linear: Linearization, spectrum: Spectrum) -> Array:
    """The leading mode's real part, as a whole field."""
    return linear.fields(spectrum.modes[:, spectrum.leading].real)


def first_perturbation(linear: Linearization, spectrum: Spectrum, speed: float) -> Array:
    """The unstable modes, or else the leading one, as a whole field with this top speed.

    A temperature counts as the speed that has its energy.
    """
    values = spectrum.eigenvalues[spectrum.foremost]
    # Equal shares of a multiple eigenvalue's modes could lie in a plane of symmetry.
    shares = 0.5 ** np.tril(copies(values, values), -1).sum(axis=1)
    w = linear.fields(spectrum.modes[:, spectrum.foremost].real @ shares)
    space = linear.domain.space
    sizes = np.linalg.norm(space.by_node(w) * np.sqrt(space.layout.weights), axis=1)
    return w * (speed / max(space.comm.allgather(sizes.max(initial=0.0))))
