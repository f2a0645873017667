"""A flow under a small input, and its reduced model. One slot lags, and the other does not."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parent))
from commands import DUCT
from dense_reference import random_matrices, relative

import stillwake as sw
from stillwake.core.blocks import inner, norm

DT = 0.02
SLOTS = [
    {"type": "slot", "boundary": "Walls", "between": [[0.3, 0.0], [0.9, 0.0]], "lag": 0.2},
    {"type": "slot", "boundary": "Walls", "between": [[0.3, 1.0], [0.9, 1.0]]},
]


def duct(folder, comm=MPI.COMM_WORLD, **reduction):
    case = sw.load_case(DUCT, {"actuators": SLOTS, "reduction.steps": "auto"})
    return sw.Study(
        case.updated({f"reduction.{k}": v for k, v in reduction.items()}), folder, comm=comm
    )


def followed(study):
    """The flow, and the model's state after the same steps of BDF2."""
    flow, model = study.simulation(dt=DT, disturbance=0), study.model
    x = before = np.zeros(model.order)
    implicit = np.linalg.inv(1.5 / DT * np.eye(model.order) - model.A)
    for step in range(1, 41):
        flow.step(1e-7 * np.sin([3 * step * DT, -2 * step * DT]))
        x, before = implicit @ ((2 * x - 0.5 * before) / DT + model.B @ flow.u), x
    return flow, x


def check_whole_flow(study):
    (flow, x), bases = followed(study), study.bases
    assert relative(bases.to_states(flow), x) < 1e-5
    assert relative(bases.to_states(flow.v), x) < 1e-5
    size = norm(flow.comm, flow.deviation)
    assert norm(flow.comm, bases.deviation(x, flow.u) - flow.deviation) < 1e-5 * size
    for perturbation in (True, False):
        ours = bases.function(x, flow.u, perturbation=perturbation).x.array
        assert (
            norm(flow.comm, ours - flow.function(perturbation=perturbation).x.array) < 1e-5 * size
        )


def check_projection(system, model, bases):
    W = system.mass.solve(bases.MW)
    assert relative(inner(system.comm, W, system.apply(bases.V)), model.A) < 1e-8
    assert relative(bases.to_states(bases.from_states(model.B)), model.B) < 1e-8


if __name__ == "__main__":
    check_whole_flow(duct(sys.argv[1], truncate=False, tolerance=1e-8))
    fresh = duct(sys.argv[2], order=4)
    check_projection(fresh.system, fresh.model, fresh.bases)
    system = sw.load_system(random_matrices(0))
    for options in ({}, {"steps": 3, "form": "arnoldi"}):
        reduction = sw.reduce_system(system, **options)
        check_projection(system, reduction.model, reduction.bases)
    try:
        reduction.bases.to_states(np.ones(30 if system.comm.rank else 31))
    except sw.InputError:
        print("refused")
