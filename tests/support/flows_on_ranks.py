"""Goes on from a snapshot of one process, under a gain whose cost reads the wall."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parent))
from small_flows import BODY, duct, forces, linearized
from twins_on_ranks import DEVICES, at_rest

import stillwake as sw

folder, comm = Path(sys.argv[1]), MPI.COMM_WORLD
linear = linearized(duct(folder, **DEVICES))
rows = linear.system.velocity
assert (np.diff(rows.ids) > 0).all()
K = sw.solve_riccati(linear.regulated).K
flow = at_rest(linear)
flow.restore(**np.load(folder / "snapshot.npz"))
with pytest.raises(sw.InputError, match="ranks gave different inputs"):
    flow.step(-K @ flow.own_state)
with pytest.raises(sw.InputError, match="values of a whole field"):
    flow.start_from(flow.deviation[: None if comm.rank else -1])
y = flow.step(-comm.allreduce(K @ flow.own_state))
whole = rows.gather(K.T).T
drag = forces(duct(folder, boundaries={"Floor": {"type": "slip"}, "Lid": BODY}))[0]
if comm.rank == 0:
    np.savez(folder / "found.npz", K=whole, y=y, drag=drag)
