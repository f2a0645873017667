"""What an inflow that changes asks of an experiment: a shorter step, and a test at its end."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.flow.inflow.changing import ChangingInflow
from stillwake.flow.linearization import Linearization
from stillwake.flow.stepper import Simulation
from stillwake.simulation.time_scales import PERTURBATION, STEPS_PER_PERIOD, TimeScales, cfl_step

# Of the speed, in one step: as much as a mode turns in one, in radians.
_MOST_CHANGE = 2 * math.pi / STEPS_PER_PERIOD


def scales_under(
    inflow: ChangingInflow, linear: Linearization, scales: TimeScales, is_sampled: bool
) -> TimeScales:
    """A chosen time step now suits the fastest inflow. A controller keeps its sample time."""
    table = inflow.table
    scales = replace(scales, inflow=table)
    if not scales.chose_dt:
        return scales
    # Explicit are the shedding, which grows with the speed, and the way from the anchor.
    share = max(
        PERTURBATION * max(factor, 1.0) + abs(factor - inflow.anchor(factor))
        for factor in np.linspace(table.slowest, table.fastest, 101).tolist()
    )
    resolved = scales.period / table.fastest / STEPS_PER_PERIOD, _MOST_CHANGE / table.fastest_rate
    dt = min(scales.dt, float(f"{min(cfl_step(linear, share), *resolved):.2g}"))
    return scales.at_step(scales.dt / math.ceil(scales.dt / dt - 1e-9) if is_sampled else dt)


def fast_change_warning(scales: TimeScales) -> str | None:
    """If the user's time step does not resolve the inflow."""
    if (change := scales.inflow.fastest_rate * scales.dt) < 5 * _MOST_CHANGE:
        return None
    return (
        f"simulation.inflow changes by up to {change:.0%} in a time step of {scales.dt:g}, which "
        'does not resolve it. Lower simulation.dt, or set it to "auto".'
    )


def inflow_figures(inflow: ChangingInflow, start: float, at_end: float) -> dict[str, Any]:
    return {
        "start": start if start < math.inf else None,
        "duration": inflow.table.duration,
        "slowest": inflow.table.slowest,
        "fastest": inflow.table.fastest,
        "at_end": at_end,
        "base_flows": len(inflow.base_flows.factors),
        "base_flow_error": inflow.base_flows.error,
    }


def nudge(flow: Simulation, field: Array, energy: float) -> None:
    """Add a multiple of this divergence-free field, which has that energy."""
    domain = flow.linear.domain
    own = float(inner(flow.comm, field, multiply(domain.equations.M, field))) / 2
    whole = domain.space.unknowns.gather(math.sqrt(energy / own) * field)
    state = flow.state()
    fields = state["fields"] + whole[:, None] if flow.comm.rank == 0 else None
    flow.restore(fields, state["readings"], state["pressure"])
