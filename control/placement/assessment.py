"""What the best controller does with a plant's devices, on the full system."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from stillwake.control.plant import Plant
from stillwake.control.synthesis.lqg import DesignOptions, balanced_design, solve_lqr, verified
from stillwake.core.blocks import inner
from stillwake.core.runtime.parallel import on_root
from stillwake.core.runtime.progress import Progress


def assess(plant: Plant, options: DesignOptions, progress: Progress) -> dict[str, float]:
    """The controller is not truncated, so that the figures are those of the places alone."""
    comm = plant.measured.comm
    options = replace(options, order=None)
    Bw = plant.disturbed.B
    regulator = solve_lqr(plant.regulated, options, progress)
    cost = np.sum(inner(comm, regulator.Z[: len(Bw)], Bw) ** 2)
    design = balanced_design(plant, regulator.K, regulator.Z, options, progress)
    design = design.cut(on_root(comm, lambda: design.sound_order(design.model.order)))
    model = design.plant
    loop = verified(plant, design, design.truncated(model.order), progress)
    # The estimate is driven by the innovation, which is white and has the sensors' variance.
    push = design.L * np.sqrt(np.asarray(options.sensor_weight))
    spread = scipy.linalg.solve_continuous_lyapunov(model.A - model.B @ design.K, -push @ push.T)
    figures = {
        "h2_cost": cost + np.sum(np.array(options.input_weight) * design.input_error),
        "disk_margin": loop.margins.disk,
        "decay_rate": -loop.closed_loop.eigenvalues[0].real,
        "input_effort": np.trace(design.K @ spread @ design.K.T),
        "order": on_root(comm, lambda: design.lowest_adequate(model.order).order),
    }
    return comm.bcast(figures)
