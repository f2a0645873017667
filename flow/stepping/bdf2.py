"""The time scheme: BDF2 for the linear terms, and extrapolation for the rest (IMEX, order 2).

For x' = L x + n(x), with x₀ the level now and x₋ the one before, the next level x solves

    (3 x − 4 x₀ + x₋) / (2 dt) = L x + 2 n(x₀) − n(x₋),

which is (`shift` − L) x = `history` + `extrapolated`. Its slope is x' = `shift` x − `history`.
"""

from stillwake.core.runtime.parallel import Array


def shift(dt: float) -> float:
    return 1.5 / dt


def history(now: Array, before: Array, dt: float) -> Array:
    return (2 / dt) * now - (0.5 / dt) * before


def extrapolated(now: Array, before: Array) -> Array:
    return 2 * now - before


def level_before(now: Array, ahead: Array, dt: float) -> Array:
    """A level to start from. `ahead` is an Euler step of 1 / `shift`, which has BDF2's matrix."""
    slope = shift(dt) * (ahead - now)
    return now - dt * slope


def rescaled(now: Array, before: Array, ratio: float) -> Array:
    """The level before, for a time step that is so many times as long."""
    return now - ratio * (now - before)
