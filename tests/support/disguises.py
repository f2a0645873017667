"""Systems with dense answers, in the disguises that users' codes give them.

Run as a script, on any number of ranks, it checks the seeds that it is given.
"""

import sys
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp

sys.path.insert(0, str(Path(__file__).parent))
from dense_reference import Dense, random_matrices, relative
from hostile_twins import rod

import stillwake as sw

FREQUENCIES = np.array([0.0, 0.7, 3.0])
TIMES = np.array([0.3, 2.0])
KINDS = ("rod", "lumped rod", "flow", "chain")


@cache
def whole(kind, size):
    """The matrices with their walls left in, and which unknowns are free."""
    if kind == "flow":
        matrices = random_matrices(7, n=size, constraints=size // 6, inputs=2, outputs=2)
        free = ~np.isin(np.arange(size), [0, 5, 6, size - 2])
    elif kind == "chain":
        # Each state drives the next, as a shear lifts up streaks.
        A = np.diag([0.2, -0.5, -1.1, -2.3]) + np.diag([1.0, 2.0, 1.0], -1)
        matrices = {"M": np.eye(4), "A": A, "B": np.ones((4, 1)), "C": np.ones((1, 4))}
        free = np.ones(4, bool)
    else:
        twin = rod(size, lumped=kind == "lumped rod")
        matrices = twin.matrices | {"M": twin.M.toarray(), "A": twin.A.toarray()}
        free = np.isin(np.arange(size), twin.kept)
    shape = len(matrices["C"]), matrices["B"].shape[1]
    return {"G": np.zeros((len(free), 0))} | matrices | {"D": np.zeros(shape)}, free


@cache
def plain(kind, size):
    matrices, free = whole(kind, size)
    M, A, G, B, C, D = (matrices[name] for name in "MAGBCD")
    inside = np.ix_(free, free)
    parts = M[inside], A[inside], G[free], B[free], C[:, free], D
    dense = Dense(dict(zip("MAGBCD", parts, strict=True)))
    return dense, dense.gain()


@dataclass
class Disguise:
    """The plain system's states are `units` times the velocities at `places`.

    The user's energy is theirs times `weights`, and the rates are `speed` times theirs.
    """

    matrices: dict
    dense: Dense
    K: np.ndarray
    places: np.ndarray
    units: np.ndarray
    weights: np.ndarray
    speed: float
    told: str

    def plain_fields(self, system, X):
        X = system.comm.bcast(system.velocity.gather(X))
        return self.units[:, None] * X[self.places]

    def plain_gain(self, system, K):
        K = system.comm.bcast(system.velocity.gather(K.T)).T
        assert np.abs(np.delete(K, self.places, 1)).sum() <= 1e-12 * np.abs(K).sum()
        return K[:, self.places] / self.units

    def own_gain(self, system):
        K = np.zeros((len(self.K), system.velocity.size))
        K[:, self.places] = self.K * self.units
        return K[:, system.velocity.ids]


def disguised(seed, size=24, other_ports=False):
    """With `other_ports`, B and C have nothing to do with the plain system's."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    matrices, free = whole(kind, size)
    M, A, G, B, C = (matrices[name] for name in "MAGBC")
    n, pressures = G.shape
    is_diagonal = np.count_nonzero(M) == n

    decades = rng.choice([0, 2, 4])
    units, others = 10 ** rng.uniform(-decades, decades, (2, n))
    rows = units if pressures else [units, others, 1 / units, np.ones(n)][rng.integers(4)]
    speed = 10.0 ** rng.integers(-4, 5)
    if other_ports:
        B, C = rng.standard_normal(B.shape), np.eye(n)[[rng.choice(np.flatnonzero(free))]]
        B = B * 10 ** rng.uniform(-6, 6)
    else:
        # A gradient moves no fluid, and a divergence reads as zero.
        B = B + G @ rng.standard_normal((pressures, B.shape[1]))
        C = C + rng.standard_normal((len(C), pressures)) @ G.T
    M, A = rows[:, None] * M * units / speed, rows[:, None] * A * units
    G, B, C = rows[:, None] * G * 10 ** rng.uniform(-3, 3, pressures), rows[:, None] * B, C * units
    E = scipy.linalg.block_diag(M, np.zeros((pressures,) * 2))
    A = np.block([[A, G], [G.T, np.zeros((pressures,) * 2)]])
    B, C = np.pad(B, ((0, pressures), (0, 0))), np.pad(C, ((0, 0), (0, pressures)))
    told = [kind, f"{decades} decades", f"speed {speed:g}"]

    walls = np.flatnonzero(~free)
    if len(walls):
        told.append(_with_walls(rng, E, A, B, walls, is_diagonal, may_load=not decades))
    if not pressures and rng.random() < 0.4:
        E, A, B, C = _with_algebraic(rng, E, A, B, C, np.flatnonzero(free))
        told.append("algebraic unknowns")
    order = rng.permutation(len(A))
    velocities = order[(order < n) | (order >= n + pressures)]
    places = np.argsort(velocities)[np.flatnonzero(free)]
    E, A = (sp.csr_array(matrix[np.ix_(order, order)]) for matrix in (E, A))
    weights = rows / units if is_diagonal else np.ones(n)
    given = {"E": E, "A": A, "B": B[order], "C": C[:, order]}
    parts = places, units[free], weights[free], speed, f"seed {seed}: {', '.join(told)}"
    return Disguise(given, *plain(kind, size), *parts)


def _with_walls(rng, E, A, B, walls, is_diagonal, may_load):
    in_A, in_M = rng.choice([-1, 1], (2, len(walls))) * 10 ** rng.uniform(-2, 2, (2, len(walls)))
    style = rng.choice(["A", "M", "both", "massless"])
    columns_too = rng.random() < 0.5
    if is_diagonal and columns_too:
        # Nothing else tells these from modes of their own.
        in_A = in_M = np.abs(in_M)
        style = style.replace("A", "both")
    A[walls] = 0
    if columns_too:
        A[:, walls] = 0
    A[walls, walls] = 0 if style == "M" else in_A
    if style != "A":
        E[walls] = 0
        if columns_too:
            E[:, walls] = 0
        E[walls, walls] = 0 if style == "massless" else in_M
    loaded = may_load and not is_diagonal and (style != "both" or not columns_too)
    B[walls] = 0.01 * loaded * np.abs(B).max(axis=0)
    return f"walls in {style}" + ", columns too" * columns_too + ", loaded" * loaded


def _with_algebraic(rng, E, A, B, C, free):
    """A column of A, and part of B, act through two unknowns without mass."""
    state, mixing = rng.choice(free), np.linalg.qr(rng.standard_normal((2, 2)))[0]
    into = np.zeros((len(A), 2))
    into[free] = np.column_stack([A[free, state], B[free, 0]]) / 2
    A, B = A.copy(), B.copy()
    A[:, state] -= into[:, 0]
    B[:, 0] -= into[:, 1]
    follows = np.zeros((2, len(A)))
    follows[0, state] = 1
    A = np.block([[A, into], [mixing @ follows, -mixing]])
    B = np.vstack([B, mixing @ np.diag([0, 1]) @ np.eye(2, B.shape[1], -1)])
    return scipy.linalg.block_diag(E, np.zeros((2, 2))), A, B, np.pad(C, ((0, 0), (0, 2)))


def _in_the_energy(twin, X):
    """The map X of the dense system's states, between fields of unit energy."""
    if np.all(twin.weights == 1):
        return X
    roots = np.sqrt(twin.weights * np.diag(twin.dense.M))
    return roots[:, None] * (twin.dense.N @ X @ np.linalg.inv(twin.dense.N)) / roots


def _loop(twin, system, closed):
    dense = twin.dense
    if closed:
        return system.closed_loop(twin.own_gain(system)), dense.A - dense.B @ twin.K @ dense.N
    return system, dense.A


def _energies(twin, system, X):
    return np.einsum("ij,ij->j", (X := twin.plain_fields(system, X)).conj(), _energy(twin) @ X).real


def _energy(twin):
    return twin.weights[:, None] * twin.dense.M


def check_resolvent(twin, system, closed):
    system, A = _loop(twin, system, closed)
    found = sw.resolvent(system, twin.speed * FREQUENCIES)
    inverses = [np.linalg.inv(1j * omega * np.eye(len(A)) - A) for omega in FREQUENCIES]
    right = np.array([np.linalg.norm(_in_the_energy(twin, R), 2) for R in inverses]) / twin.speed
    np.testing.assert_allclose(found.gains, right, rtol=1e-3)
    ratios = _energies(twin, system, found.responses) / _energies(twin, system, found.forcings)
    np.testing.assert_allclose(np.sqrt(ratios), right, rtol=1e-3)


def check_growth(twin, system, closed):
    system, A = _loop(twin, system, closed)
    found = sw.transient_growth(system, TIMES / twin.speed)
    right = [np.linalg.norm(_in_the_energy(twin, scipy.linalg.expm(t * A)), 2) ** 2 for t in TIMES]
    np.testing.assert_allclose(found.gains, right, rtol=3e-3)
    ratios = _energies(twin, system, found.final) / _energies(twin, system, found.initial)
    np.testing.assert_allclose(ratios, right, rtol=3e-3)


def check_rightmost(twin, system, closed):
    found = sw.rightmost(_loop(twin, system, closed)[0], 3)
    right = twin.dense.eigenvalues(twin.K if closed else None)
    assert len(found.eigenvalues) >= np.sum(right.real >= 0)
    np.testing.assert_allclose(
        found.eigenvalues / twin.speed, right[: len(found.eigenvalues)], 1e-5
    )


def check_lqr(twin, system, closed):
    found = sw.stabilize(system)
    assert relative(twin.plain_gain(system, found.riccati.K), twin.K) < 1e-5
    right = twin.dense.eigenvalues(twin.K)[0]
    np.testing.assert_allclose(found.closed_loop.eigenvalues[0] / twin.speed, right, rtol=1e-4)


def check_reduce(twin, system, closed):
    found = sw.reduce_system(system, tolerance=1e-4)
    errors = found.model.response(twin.speed * FREQUENCIES) - twin.dense.response(FREQUENCIES)
    assert np.linalg.norm(errors, 2, axis=(1, 2)).max() <= 1.05 * found.error + 1e-7
    assert found.error <= 1e-4 or found.warnings


CHECKS = {
    "resolvent": check_resolvent,
    "growth": check_growth,
    "rightmost": check_rightmost,
    "lqr": check_lqr,
    "reduce": check_reduce,
}


def failure_of(command, seed, size=24):
    """Nothing if the answer is the dense one, and the message of a failure that says so."""
    closed = seed // len(KINDS) % 2 == 1
    twin = disguised(seed, size, other_ports=not closed and command not in ("lqr", "reduce"))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        try:
            CHECKS[command](twin, sw.load_system(twin.matrices), closed)
        except sw.ComputationError as error:
            return f"{command}, {twin.told}: {error}"
        except Exception as error:
            error.add_note(f"{command}, {twin.told}")
            raise
    return None


if __name__ == "__main__":
    for seed in sys.argv[1:]:
        for command in CHECKS:
            print(failure_of(command, int(seed)) or "right", flush=True)
