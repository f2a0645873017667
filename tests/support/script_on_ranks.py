"""On several ranks: a script's meshes, functions and PETSc matrices. It gets a folder."""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parent))
from petsc_on_ranks import Cavity, check_refusals, check_study, check_variants
from script_inputs import DEVICES, box, disc_or_ball, given, parabola, rectangle, with_inflow

import stillwake as sw

WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF
folder, is_thorough = Path(sys.argv[1]), "thorough" in sys.argv

for make in (rectangle, box, lambda comm: rectangle(comm, "quadrilateral")):
    assert given(make(WORLD)) == given(make(ALONE))
assert given(rectangle(ghost_mode=dolfinx.mesh.GhostMode.none)) == given(rectangle(ALONE))
for shape in ((2, 3), (3, 2)) if is_thorough else ():
    assert len({sw.from_dolfinx(disc_or_ball(comm, *shape)) for comm in (WORLD, ALONE)}) == 1

mesh, is_last = given(rectangle()), WORLD.rank == WORLD.size - 1
for words, function in {
    "raised IndexError": lambda x: x[[0, 1 + 2 * is_last]],
    "NaN": lambda x: x[:2] + (np.nan if is_last else 0),
    "other values on other ranks": lambda x: x[:2] + is_last,
}.items():
    with pytest.raises(sw.InputError, match=words):
        sw.run(with_inflow(function, mesh), folder, until="steady")

study = sw.Study(with_inflow(parabola, mesh).updated(DEVICES), folder)
assert study.run("steady").steady.drag == pytest.approx(3.2, rel=1e-8)
check_variants(cavity := Cavity(), None if is_thorough else 2)
if is_thorough:
    check_refusals(cavity)
    check_study(study)
