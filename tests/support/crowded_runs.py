"""Run by test_many_ranks.py under mpiexec: a whole run in which a rank owns next to nothing.

Usage: crowded_runs.py FOLDER CASE MOST_NODES. The run's folder gets a file ranks.json, with what
each rank owned, and where the last one held a vector of full length.
"""

import json
import sys
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

sys.path.insert(0, str(Path(__file__).parent))
from array_lengths import watching_arrays
from commands import POST
from heated_flows import instrumented
from periodic_flows import Kolmogorov, torus

import stillwake as sw
from stillwake.stages import reduce

COMM = MPI.COMM_WORLD
BRIEF = {"simulation.switch_on": 0.4, "simulation.end": 0.8, "reduction.steps": 2}


def stirred(folder):
    """Without a wall, so that multipliers hold its mean flow."""
    force = {"type": "body-force", "at": (0.3, 0.3), "radius": 0.2}
    sensor = {"type": "velocity-y", "at": (1.7, 0.2)}
    return torus(folder, terms=[Kolmogorov()], actuators=[force], sensors=[sensor])


CASES = {
    "post": lambda _: sw.load_case(POST),
    "heated layer": instrumented,
    "torus": stirred,
}


def lopsided_mesh(create_mesh, most_nodes, comm, cells, element, points):
    """The last rank has one inner cell, and owns so many nodes at most. The others have strips.

    DOLFINx draws the owner of a shared node by lot, so cells are tried until one fits.
    """
    strips = np.zeros(len(cells), np.int32)
    candidates = None
    if comm.rank == 0:
        centres = points[cells].mean(axis=1)
        strips[np.argsort(centres[:, 0])] = np.arange(len(cells)) * (comm.size - 1) // len(cells)
        inside = points.min(axis=0) + 0.7 * np.ptp(points, axis=0)
        candidates = np.argsort(np.linalg.norm(centres - inside, axis=1))
    for cell in comm.bcast(candidates):
        owners = np.where(np.arange(len(cells)) == cell, comm.size - 1, strips)
        destinations = dolfinx.cpp.graph.AdjacencyList_int32(owners[:, None])
        mesh = create_mesh(comm, cells, element, points, lambda *_, to=destinations: to)
        nodes = dolfinx.fem.functionspace(mesh, ("Lagrange", 2)).dofmap.index_map.size_local
        if comm.bcast(nodes, comm.size - 1) <= most_nodes:
            return mesh
    raise AssertionError("each cell would own too many nodes")


def owned(run):
    domain, placed = run.flow.domain, run.instruments
    weights = placed.velocity, placed.shear, placed.force, placed.wall, placed.body_force
    return {
        "unknowns": len(domain.velocity.ids),
        "boundary": int(np.isin(domain.space.nodes.ids, domain.outline.nodes).sum()),
        "devices": int(sum(map(np.count_nonzero, weights))),
    }


def full_lengths(domain):
    space = domain.space
    both = domain.velocity.size + domain.pressure.size
    return [space.nodes.size, space.unknowns.size, domain.velocity.size, both, 2 * both]


if __name__ == "__main__":
    folder, name, most_nodes = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    dolfinx.mesh.create_mesh = partial(lopsided_mesh, dolfinx.mesh.create_mesh, most_nodes)
    # Its 600 solves, all alike, would take as long as the rest of the run.
    reduce.step_response = partial(reduce.step_response, steps=5)
    study = sw.Study(CASES[name](folder).updated(BRIEF), folder / name)
    with watching_arrays(COMM.rank == COMM.size - 1) as arrays:
        study.run("simulate", skip="reduce")
    # Here groups of ranks take a frequency each, and a group of one holds all of the system.
    study.run()
    whole = arrays.holders(full_lengths(study._run.flow.domain))
    if ranks := COMM.gather(owned(study._run) | {"whole vectors": whole}):
        (folder / name / "ranks.json").write_text(json.dumps(ranks))
