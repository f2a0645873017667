"""Sections of a pipe and of a box, with known modes. As a script, it stores their eigenvalues."""

import json
import sys
from contextlib import closing
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parent))
import numpy as np
from small_flows import WALL, duct, linearized

from stillwake.core.eigen.nearest import nearest_eigenvalue

AXIS, SLIP = {"type": "axis"}, {"type": "slip"}
CREEPING = 1e-4


def closed(folder, wavenumber, floor=AXIS, angle=0.0):
    """Between ends that slip. The lid stirs it so slowly that its modes are those of Stokes."""
    lid = {"type": "moving-wall", "velocity": [np.cos(angle), np.sin(angle)]}
    sides = {"Floor": floor, "Lid": lid, "Left": SLIP, "Right": SLIP}
    flow = {"axisymmetric": floor == AXIS, "wavenumber": wavenumber}
    return duct(folder, angle, boundaries=sides, flow=flow, reynolds=CREEPING)


def decay_near(case, rate):
    """In units of the viscosity."""
    with closing(linearized(case)) as linear:
        return -nearest_eigenvalue(linear.fluid, -rate / CREEPING).real * CREEPING


def decays(folder):
    return [decay_near(closed(folder, 1), 26.4), decay_near(closed(folder, 2.5, WALL), 17.2)]


if __name__ == "__main__":
    found = decays(folder := Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        (folder / "found.json").write_text(json.dumps(found))
