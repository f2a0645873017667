"""What the best controller does with a case's devices, on the full system."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import scipy.linalg

from stillwake.case.meshed_flow import MeshedFlow
from stillwake.case.settings import Case
from stillwake.case.weights import design_options
from stillwake.control.synthesis.lqg import balanced_design, solve_lqr, verified
from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import on_root
from stillwake.core.runtime.progress import Progress
from stillwake.flow.linearization import linearize
from stillwake.flow.steady import SteadyState
from stillwake.simulation.plants import plant_of
from stillwake.store.results import LoopFigures


def assess(case: Case, flow: MeshedFlow, base: SteadyState, progress: Progress) -> LoopFigures:
    """The controller is not truncated, so that the figures are those of the places alone."""
    comm = flow.domain.comm
    options = replace(design_options(case), order=None)
    noise = np.array(options.sensor_weight) * np.ones(len(case.sensors))
    instruments = flow.instruments(case)
    with closing(linearize(flow.domain, instruments, base)) as linear:
        whole = replace(plant_of(linear), has_objectives=case.weighed != case.sensors)
        Bw = whole.disturbed.B
        regulator = solve_lqr(linear.regulated, options, progress)
        cost = np.sum(inner(comm, regulator.Z[: len(Bw)], Bw) ** 2)
        design = balanced_design(whole, regulator.K, regulator.Z, options, progress)
        design = design.cut(on_root(comm, lambda: design.sound_order(design.model.order)))
        plant = design.plant
        loop = verified(whole, design, design.truncated(plant.order), progress)
    # The estimate is driven by the innovation, which is white and has the sensors' variance.
    drift, push = plant.A - plant.B @ design.K, design.L * np.sqrt(noise)
    spread = scipy.linalg.solve_continuous_lyapunov(drift, -push @ push.T)
    figures = LoopFigures(
        h2_cost=cost + np.sum(np.array(options.input_weight) * design.input_error),
        disk_margin=loop.margins.disk,
        decay_rate=-loop.closed_loop.eigenvalues[0].real,
        input_effort=np.trace(design.K @ spread @ design.K.T),
        order=on_root(comm, lambda: design.lowest_adequate(plant.order).order),
    )
    return comm.bcast(figures)
