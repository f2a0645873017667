"""A duct with a sponge and a cubic drag. As a script, it stores their figures."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

sys.path.insert(0, str(Path(__file__).parent))
from small_flows import duct, linearized
from twins_on_ranks import DEVICES, at_rest

from stillwake.flow.terms.term import Term

SPONGE = {"type": "sponge", "box": ((1.2, 0), (3, 1)), "rate": 2.0}


class Cubic(Term):
    def form(self, flow, v):
        u = flow.velocity
        return -ufl.inner(u, u) * ufl.inner(u, v) * flow.dx


def damped(folder):
    return linearized(duct(folder, terms=[SPONGE, Cubic()], **DEVICES))


def figures(folder):
    flow = at_rest(damped(folder))
    for _ in range(5):
        flow.step([0.2, 1.0])
    return np.array([flow.energy, *flow.forces, *flow.y, *flow.steady_y])


if __name__ == "__main__":
    found = figures(folder := Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        np.save(folder / "found.npy", found)
