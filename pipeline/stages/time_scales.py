"""The time scales of a simulation, and the choices that the case leaves to them."""

import math
from dataclasses import dataclass

import numpy as np

from stillwake.case.limits import check_steps
from stillwake.core.eigen.basics import copies
from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.runtime.parallel import Array
from stillwake.flow.convection import stable_time_step, top_speed
from stillwake.flow.linearization import Linearization
from stillwake.flow.stepper import Simulation
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.spectrum import SPECTRUM

_STEPS_PER_PERIOD = 200
# The largest deviation in a shedding wake and in a bent one, over the steady flow's top speed.
_DEVIATION, _DEVIATION_AT_REST = 0.6, 0.3
_FEWEST_PERIODS, _MOST_PERIODS = 80, 400
KICK_TO_SHED, _SMALL_KICK = 0.1, 1e-3


@dataclass(frozen=True)
class TimeScales:
    """`period` and `growth` are those of the leading mode. `switch_on` None waits for shedding.

    A wake `creeps` if that mode grows without oscillating: it leads to another steady state.
    """

    period: float
    growth: float
    dt: float
    steps_per_sample: int
    switch_on: float | None
    end: float | None
    ramp: float
    kick: float
    creeps: bool = False

    @property
    def longest_wait(self) -> float:
        """For periodic shedding: long enough for the mode to grow many times over."""
        periods = 15 / max(abs(self.growth) * self.period, 1e-9)
        return self.period * min(max(periods, _FEWEST_PERIODS), _MOST_PERIODS)

    @property
    def longest_control(self) -> float:
        return self.period * _MOST_PERIODS


def time_scales(run: FlowRun) -> TimeScales:
    case, linear, spectrum = run.case, run.product(LINEARIZE), run.product(SPECTRUM)
    given, leading = case.simulation, complex(spectrum.eigenvalues[spectrum.leading])
    period = 2 * math.pi / (abs(leading) or case.flow.speed / case.flow.length)
    # In 2D such a wake is waited for in full, as it was for the runs that users have stored.
    creeps = linear.domain.space.dimension == 3 and not leading.imag and leading.real > 0
    dt = given.dt
    if dt is None:
        speed = (_DEVIATION_AT_REST if creeps else _DEVIATION) * top_speed(
            linear.domain.space, linear.steady.velocity
        )
        stable = stable_time_step(linear.domain.space, speed, case.viscosity)
        # Two digits make the step the same on any number of ranks.
        dt = float(f"{min(stable, period / _STEPS_PER_PERIOD):.2g}")
    steps_per_sample = 1
    if run.samples_sensors and (sample_time := case.control.sample_time):
        steps_per_sample = math.ceil(sample_time / dt - 1e-9)
        dt = sample_time / steps_per_sample
    elif given.dt is None and given.end:
        dt = min(dt, given.end)
    switch_on = 0.0 if given.switch_on is None and spectrum.stable else given.switch_on
    ramp = case.control.ramp
    if ramp is None:
        ramp = 0.0 if switch_on == 0 else period
    kick = given.disturbance or (_SMALL_KICK if switch_on == 0 else KICK_TO_SHED)
    check_steps(case, given.end or (switch_on or 0.0) + _FEWEST_PERIODS * period, dt)
    times = switch_on, given.end, ramp
    return TimeScales(period, leading.real, dt, steps_per_sample, *times, kick, creeps)


def disturbed_flow(
    run: FlowRun, dt: float, kick: float, spent: Simulation | None = None
) -> Simulation:
    """The flow at t = 0. `kick` is the disturbance's top speed over the case's speed.

    A `spent` flow with this time step is started again, which saves a factorisation.
    """
    linear = run.product(LINEARIZE)
    start = _disturbance(linear, run.product(SPECTRUM), kick * run.case.flow.speed)
    if spent is None:
        return Simulation(linear, dt, start)
    spent.start_from(start)
    return spent


def leading_field(run: FlowRun) -> Array:
    """The leading mode's real part, as a whole field."""
    spectrum = run.product(SPECTRUM)
    return run.product(LINEARIZE).fields(spectrum.modes[:, spectrum.leading].real)


def _disturbance(linear: Linearization, spectrum: Spectrum, speed: float) -> Array:
    """The unstable modes, or else the leading one, as a whole field with this top speed."""
    values = spectrum.eigenvalues[spectrum.foremost]
    # Equal shares of a multiple eigenvalue's modes could lie in a plane of symmetry.
    shares = 0.5 ** np.tril(copies(values, values), -1).sum(axis=1)
    w = linear.fields(spectrum.modes[:, spectrum.foremost].real @ shares)
    return w * (speed / top_speed(linear.domain.space, w))
