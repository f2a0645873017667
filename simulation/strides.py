"""Longer time steps for a wake that is dying down.

The first step, a *tick*, is bound by the explicit convection of developed shedding. As the
perturbation fades, that bound lifts, and accuracy takes its place. A step then spans a *stride*
of ticks.
"""

import math

from stillwake.flow.convection import stable_time_step, top_speed
from stillwake.flow.heat.transport import least_diffusivity
from stillwake.flow.stepper import Simulation
from stillwake.simulation.time_scales import TimeScales, stiff_step

# Each doubling costs a factorisation, and few runs have steps enough left to earn a fifth.
_LONGEST_STRIDE = 16
# Steps in a turn of the perturbation's own rate of change, and in a period whatever that rate is.
# BDF2 then errs by 0.2% and 0.7% in the frequency.
_STEPS_PER_TURN, _STEPS_PER_PERIOD = 90, 45
# On the perturbation's top speed: to keep a stride, and to take a longer one. The gap between
# them keeps the stride from going to and fro.
_SAFE, _SAFER = 1.3, 1.6


def adapt_step(flow: Simulation, scales: TimeScales) -> None:
    """The stride is a power of two. It changes twice a period at most, where any stride ends."""
    stride = scales.stride(flow)
    interval = max(round(scales.period / 2 / scales.dt / _LONGEST_STRIDE), 1) * _LONGEST_STRIDE
    if scales.ticks(flow) % interval:
        return
    space = flow.linear.domain.space
    speed = top_speed(space, flow.deviation)
    diffusivity = least_diffusivity(flow.linear.domain.heat, flow.linear.steady.viscosity)
    turn = 2 * math.pi / (flow.rate or 1e-300)
    stiff = stiff_step(flow.linear, (sign * _SAFER * flow.deviation for sign in (1, -1)))
    longest = _LONGEST_STRIDE
    while longest > 1:
        margin = _SAFER if longest > stride else _SAFE
        bounds = (
            stable_time_step(space, margin * speed, diffusivity),
            stiff * _SAFER / margin,
            turn / _STEPS_PER_TURN * _SAFER / margin,
            scales.period / _STEPS_PER_PERIOD,
        )
        if longest * scales.dt <= min(bounds):
            break
        longest //= 2
    if longest != stride:
        flow.change_step(longest * scales.dt)
