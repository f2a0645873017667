"""Flows that step together, and each of them alone. As a script, it stores their figures."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

sys.path.insert(0, str(Path(__file__).parent))
from small_flows import BODY, duct, linearized

import stillwake as sw
from stillwake.core.blocks import inner
from stillwake.flow.stepper import step_together

DEVICES = {
    "boundaries": {"Floor": BODY},
    "actuators": [
        {"type": "slot", "boundary": "Floor", "between": ((1, 0), (1.6, 0))},
        {"type": "body-force", "at": (1, 0.5), "radius": 0.2},
    ],
    "sensors": [
        {"type": "pressure", "at": (2, 0.3)},
        {"type": "velocity-x", "at": (2, 0.3)},
        {"type": "wall-shear", "boundary": "Floor", "at": (2, 0)},
        {"type": "drag"},
    ],
}


class Damper:
    """A feedback that uses all that it is given."""

    def input(self, t, y, v, response):
        return np.sin(3 * t) - 0.1 * y[:2] - 1e-3 * inner(MPI.COMM_WORLD, response, v)


def at_rest(linear, dt=0.02):
    return sw.Simulation(linear, dt, np.zeros(linear.domain.space.size))


def figures(flow):
    sizes = [inner(flow.comm, field, field) for field in (flow.pressure, flow.own_state)]
    return [flow.t, flow.energy, *flow.forces, *flow.u, *flow.y, *flow.steady_y, *sizes]


def together_and_alone(linear, count):
    """The flow k starts k steps late, and the last has half the time step."""
    inputs = [[Damper(), None, [0.3, -0.1 * k]][k % 3] for k in range(count)]
    leader = at_rest(linear)
    twins = []
    singles = [at_rest(linear) for _ in range(count)]
    for k, single in enumerate(singles):
        twins.append(leader.twin())
        leader.step([0.2, 1.0])
        for _ in range(k):
            single.step([0.2, 1.0])
    leader.close()
    for flow in (twins[-1], singles[-1]):
        flow.change_step(0.01)
    for _ in range(6):
        assert not any(step_together(twins, inputs))
        for single, u in zip(singles, inputs, strict=True):
            single.step(u)
    snapshot = twins[0].state()
    twins[0].step([1, 1])
    twins[0].restore(**snapshot)
    found = np.array([[figures(flow) for flow in flows] for flows in (twins, singles)])
    for flow in (*twins, *singles):
        flow.close()
    return found


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    found = together_and_alone(linearized(duct(folder, **DEVICES)), 7)
    if MPI.COMM_WORLD.rank == 0:
        np.save(folder / "found.npy", found)
