"""Rank 0 asks for the repr of all that the public calls return, while the others wait."""

import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parent))
from public_surface import instances

import stillwake as sw

folder = Path(sys.argv[1])
things = instances(folder) | {"Case": sw.load_case("dfg"), "Result": sw.load_result(folder)}
things["bases"] = things["Study"].bases
things["base_flow"] = things["Study.simulation"].base_flow()
# A system that has not yet asked the ranks for its size.
vars(things["load_system"].velocity).pop("size", None)
if MPI.COMM_WORLD.rank == 0:
    assert not {name: repr(thing) for name, thing in things.items() if len(repr(thing)) > 400}
    print("all short")
MPI.COMM_WORLD.barrier()
