"""As a script, it checks responses that groups of ranks share against dense solves."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parent))
from dense_reference import Dense, random_matrices, relative

import stillwake as sw
from stillwake.core import response
from stillwake.core.solvers.mumps import memory

COMM = MPI.COMM_WORLD
OMEGAS = [0.0, 0.5, 1.0, 2.0, 7.0]


def check_both_directions(count):
    matrices = random_matrices(5)
    dense, K = Dense(matrices), np.random.default_rng(0).standard_normal((2, 30))
    system = sw.load_system(matrices).closed_loop(K)

    def task(omega):
        """Frequencies differ in how many solves they take, and in their order."""
        if omega == 0.5:
            yield response.Solve(system.B, adjoint=True)
        return (yield response.Solve(system.B)), (yield response.Solve(system.B, adjoint=True))

    with response.HarmonicResponse(system, count) as solves:
        assert solves._groups.count == count
        found = list(solves.each(task, OMEGAS, lambda *_: None))
    for omega, both in zip(OMEGAS, found, strict=True):
        F = 1j * omega * np.eye(len(dense.A)) - dense.A + dense.B @ K @ dense.N
        for X, matrix in zip(both, (F, F.conj().T), strict=True):
            right = dense.N @ np.linalg.solve(matrix, dense.B)
            assert relative(X, right[system.velocity.ids]) < 1e-9


def check_one_group_s_error_reaches_all():
    ports = {"B": [[0.0], [1.0]], "C": [[1.0, 0.0]]}
    system = sw.load_system({"A": [[0.0, 1.0], [-1.0, 0.0]]} | ports)
    with pytest.raises(sw.ComputationError, match="at ω = 1 cannot"):
        sw.frequency_response(system, [3.0, 1.0, 2.0, 4.0])
    assert sw.frequency_response(system, [2.0, 3.0]).ravel() == pytest.approx([-1 / 3, -1 / 8])


def check_memory_limits_the_groups():
    system = sw.load_system(random_matrices(5))
    system.mass.factor_bytes = 1e12
    hosts = memory.hosts_with_memory(COMM, None)
    for terabytes, count in ((1, 1), (17, 2), (100, 4)):
        with pytest.MonkeyPatch.context() as patch:
            roomy = [host._replace(memory=1e12 * terabytes) for host in hosts]
            patch.setattr(memory, "hosts_with_memory", lambda *_, roomy=roomy: roomy)
            assert response.groups_that_fit(system, 9) == count


if __name__ == "__main__":
    for count in (1, 2, 4):
        check_both_directions(count)
    check_one_group_s_error_reaches_all()
    check_memory_limits_the_groups()
