"""Recognises a system in which nearly all modes grow. No flow is like that, but its negative is."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from stillwake.core.blocks import inner
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.sparse import multiply
from stillwake.core.system import System

_DENSE_SIZE = 400
_SAMPLES = 40
# A small system may well be unstable throughout.
_FEWEST_GROWING = 6
_NEARLY_ALL = 0.75


def sign_doubt(system: System) -> str:
    """What to tell the user if nearly all modes grow, and else nothing."""
    small = system.velocity.size <= _DENSE_SIZE
    matrix = _whole_matrix(system) if small else _sampled_matrix(system)
    return on_root(system.comm, lambda: _judged(matrix))


@contextmanager
def suspecting_the_sign(system: System) -> Iterator[str]:
    """Yields the doubt, and gives it as the cause if the work inside fails.

    With hundreds of growing modes for a few inputs, that failure is certain and slow to come.
    """
    doubt = sign_doubt(system)
    if doubt and system.order > max(_DENSE_SIZE, 10 * system.inputs):
        raise InputError(doubt)
    try:
        yield doubt
    except ComputationError as error:
        if doubt:
            raise InputError(doubt) from error
        raise


def _whole_matrix(system: System) -> Array:
    identity = np.eye(system.velocity.size)[system.velocity.ids]
    return system.velocity.gather(system.mass.solve(system.apply(identity)))


def _sampled_matrix(system: System) -> Array:
    """M⁻¹ΠA on a small Krylov space, whose eigenvalues spread over the whole spectrum."""
    comm, x = system.comm, system.mass.solve(system.velocity.random(1))
    V = MV = AV = x[:, :0]
    for step in range(_SAMPLES):
        before = inner(comm, x, multiply(system.M, x)).item()
        for _ in range(2):
            x = x - V @ inner(comm, MV, x)
        Mx = multiply(system.M, x)
        if not (square := inner(comm, x, Mx).item()) > 1e-16 * before:
            break
        x, Mx = x / np.sqrt(square), Mx / np.sqrt(square)
        Ax = system.apply(x)
        V, MV, AV = np.hstack([V, x]), np.hstack([MV, Mx]), np.hstack([AV, Ax])
        # A random field loses energy in any usual system, which is thus spared the other solves.
        if step == 0 and inner(comm, x, Ax).item() <= 0:
            break
        x = system.mass.solve(Ax)
    return inner(comm, V, AV)


def _judged(matrix: Array) -> str:
    if np.trace(matrix) <= 0:
        return ""
    values = np.linalg.eigvals(matrix)
    fastest = np.abs(values).max()
    growing, decaying = (np.sum(sign * values.real > 1e-9 * fastest) for sign in (1, -1))
    if growing < max(_FEWEST_GROWING, _NEARLY_ALL * (growing + decaying)):
        return ""
    doubt = (
        f"Nearly all modes of the system grow, at rates up to about {values.real.max():.3g}. The "
        "sign of A is the likely cause: Stillwake reads M v' = A v + B u. If yours is "
        "M v' + A v = B u, negate A, or pass --name A=-A."
    )
    if 0.9 < fastest < 1.5:
        doubt += (
            " The eigenvalues also lie about the unit disc, as those of a discrete-time system "
            "do. If it is one, give its continuous-time matrices instead."
        )
    return doubt
