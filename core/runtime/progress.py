"""How a long computation tells its caller where it is. Solvers print nothing."""

from collections.abc import Callable

type Progress = Callable[[float, str], None]
"""Takes the fraction done, from 0 to 1, and a few words."""


def silent(fraction: float, detail: str) -> None:
    """The progress callback that shows nothing."""


def part_of(progress: Progress, done: float, subject: str) -> Progress:
    """For one part of a computation, during which the fraction stays at `done`."""
    return lambda _, detail: progress(done, f"{subject}: {detail}")
