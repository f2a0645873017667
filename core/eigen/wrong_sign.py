"""Recognises a system in which nearly all modes grow. No flow is like that, but its negative is."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from stillwake.core.arnoldi import Arnoldi
from stillwake.core.dense_form import dense_form
from stillwake.core.eigen.basics import DENSE_SIZE
from stillwake.core.runtime.errors import ComputationError, InputError
from stillwake.core.runtime.parallel import Array, on_root
from stillwake.core.system import System, random_load

# So many Ritz values show which way most of a spectrum lies.
_SAMPLES = 40
# A small system may well be unstable throughout.
_FEWEST_GROWING = 6
_NEARLY_ALL = 0.75


def sign_doubt(system: System) -> str:
    """What to tell the user if nearly all modes grow, and else nothing."""
    system = system.balanced
    if system.velocity.size <= DENSE_SIZE:
        form = dense_form(system)
        return on_root(system.comm, lambda: _judged(form.A) if form else "")
    matrix = _sampled_matrix(system)
    return on_root(system.comm, lambda: _judged(matrix))


@contextmanager
def suspecting_the_sign(system: System) -> Iterator[str]:
    """Yields the doubt, and gives it as the cause if the work inside fails.

    With hundreds of growing modes for a few inputs, that failure is certain and slow to come.
    """
    doubt = sign_doubt(system)
    if doubt and system.order > max(DENSE_SIZE, 10 * system.inputs):
        raise InputError(doubt)
    try:
        yield doubt
    except ComputationError as error:
        if doubt:
            raise InputError(doubt) from error
        raise


def _sampled_matrix(system: System) -> Array:
    """M⁻¹ΠA on a small Krylov space, whose eigenvalues spread over the whole spectrum."""
    start = system.mass.solve(random_load(system))
    space = Arnoldi(system, lambda v, _: system.mass.solve(system.apply(v)), start, noise=1e-8)
    # A random field loses energy in any usual system, which is thus spared the other solves.
    return space.grow(_SAMPLES) if space.grow(1).sum() > 0 else space.H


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
