"""The small systems that a control engineer tries first, each with its optimal closed loop."""

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse as sp


def plant(A, B, C):
    matrices = zip("MABC", (np.eye(len(A)), A, B, C), strict=True)
    return {name: np.array(X, float, ndmin=2) for name, X in matrices}


def integrators(count, rate=1.0):
    """The optimal poles are those of a Butterworth filter with its corner at this rate."""
    identity = np.eye(count)
    return plant(rate * np.eye(count, k=1), rate * identity[:, -1:], identity[:1])


def companion(numerator, poles):
    """As `tf2ss` writes it, which would drop a tiny numerator."""
    A, B, _, _ = scipy.signal.tf2ss([1.0], np.poly(poles).real)
    return plant(A, B, np.pad(np.atleast_1d(numerator), (len(A) - np.size(numerator), 0)))


def butterworth_poles(order, corner=1.0):
    return corner * np.exp(1j * np.pi * (0.5 + (np.arange(order) + 0.5) / order))


def low_pass(order, corner):
    """The optimal poles are those of the same filter with its corner 2^(1/2n) times higher."""
    return companion(corner**order, butterworth_poles(order, corner))


def unstable_low_pass(order, corner):
    """With its poles mirrored, which leaves the optimal ones as they are."""
    return companion(corner**order, -butterworth_poles(order, corner))


def oscillators(frequencies):
    A = scipy.linalg.block_diag(*([[0, 1], [-(omega**2), 0]] for omega in frequencies))
    return plant(A, np.tile([[0], [1]], (len(frequencies), 1)), np.tile([1, 0], len(frequencies)))


def masses_in_a_row(count):
    """Free and undamped. The first is pushed, and the last is watched."""
    links = np.diff(np.eye(count), axis=0)
    A = np.block([[np.zeros((count,) * 2), np.eye(count)], [-links.T @ links, 0 * np.eye(count)]])
    identity = np.eye(2 * count)
    return plant(A, identity[:, [count]], identity[[count - 1]])


def cart_with_pendulums(lengths, mass=0.1, g=9.81):
    """Upright, side by side on one cart of unit mass."""
    count = len(lengths) + 1
    push = np.append(1.0, -1 / np.array(lengths))[:, None]
    stiffness = np.diag(np.append(0.0, g / np.array(lengths)))
    stiffness -= mass * g * push * (np.arange(count) > 0)
    A = np.block([[np.zeros((count,) * 2), np.eye(count)], [stiffness, np.zeros((count,) * 2)]])
    return plant(A, np.vstack([0 * push, push]), np.eye(count, 2 * count))


def quadrotor(g=9.81):
    """In hover: two chains of four integrators, and two of two."""
    A = np.eye(12, k=6)
    A[6, 4], A[7, 3] = g, -g
    B = np.vstack([np.zeros((8, 4)), np.diag([2.0, 80.0, 80.0, 20.0])])
    return plant(A, B, np.eye(12)[[0, 1, 2, 5]])


def turned(matrices, seed=0):
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal(matrices["A"].shape))[0]
    return plant(Q.T @ matrices["A"] @ Q, Q.T @ matrices["B"], matrices["C"] @ Q)


def beside_a_rod(matrices, n):
    """With a heat equation that has its own input and output, and so its own gain."""
    heat = 100 * sp.diags_array([1.0, -2.01, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    port = np.exp(-(np.linspace(-3, 3, n)[:, None] ** 2)) / np.sqrt(n)
    return {
        "A": sp.block_diag([matrices["A"], heat], format="csr"),
        "B": scipy.linalg.block_diag(matrices["B"], port),
        "C": scipy.linalg.block_diag(matrices["C"], port.T),
    }


TEXTBOOK = {
    "A = 0": plant(np.zeros((3, 3)), np.triu(np.ones((3, 3))), np.diag([1, 2, 3])),
    "one integrator": integrators(1),
    "four integrators": integrators(4),
    "four turned integrators": turned(integrators(4)),
    "twelve integrators": integrators(12),
    "slow integrators": integrators(6, 1e-7),
    "fast integrators": integrators(6, 1e7),
    "quadrotor": quadrotor(),
    "slow filter": low_pass(12, 0.03),
    "fast filter": low_pass(10, 1e5),
    "long filter": low_pass(20, 1e-3),
    "slow unstable filter": unstable_low_pass(5, 1e-4),
    "fast unstable filter": unstable_low_pass(4, 1e6),
    "repeated lag": companion(1e-16, [-0.01] * 8),
    "repeated growth": companion(1.0, [1.0] * 4),
    "oscillator": oscillators([1.0]),
    "oscillators": oscillators([0.1, 1.0, 30.0]),
    "resonant oscillators": companion(1.0, [1j, -1j, 1j, -1j]),
    "free masses": masses_in_a_row(5),
    "pendulum": cart_with_pendulums([0.5]),
    "two pendulums": cart_with_pendulums([0.5, 0.6]),
    "stabilisable": plant([[0, 1, 1], [0, 0, 2], [0, 0, -0.5]], [[0], [1], [0]], [[1, 0, 0]]),
    "detectable": plant([[0, 1, 0], [0, 0, 0], [1, 2, -0.5]], [[0], [1], [1]], [[1, 0, 0]]),
    "uncontrollable and unobservable": plant([[4, 3], [-4.5, -3.5]], [[1], [-1]], [[3, 2]]),
    "weak input": plant([[1, 0], [0, -2]], [[1e-6], [0]], [[1, 1]]),
    "strong coupling": plant([[0, 1e6], [0, 0]], [[0], [1]], np.eye(2)),
    "cheap control": plant([[-0.1, 0], [0, -0.02]], [[1e3, 0], [10, 1e2]], [[10, 100]]),
}
