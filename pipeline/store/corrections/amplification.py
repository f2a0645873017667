"""Which optimal gains and lists of eigenvalues are wrong if an earlier release stored them."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from stillwake.core.record import Record
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array
from stillwake.store.corrections import Correction

SINCE = 2
# A search gave up on the stable eigenvalues only in a space of this dimension.
_GAVE_UP_AT = 600
# It then listed lone ones from far beyond the crowd that had not converged: with so many times the
# decay rate, and the modulus, of all that came before.
_JUMP_IN_DECAY, _JUMP_IN_MODULUS = 4.0, 3.0
# In units of D/U. Over shorter times, the motion followed every wave that a flow keeps up.
_LONG = 1000.0
# Below this, rounding sets the accuracy of a growth.
_LEAST_GAIN = 1e-10


def outdated_lists(states: int, rate: float = 0.0) -> list[Correction]:
    """`rate` is that of the system's own dynamics, if it is known."""
    cause = "listed stable eigenvalues that it had not shown to be the rightmost"
    records = ("spectrum", "gain", "controller") if states > _GAVE_UP_AT else ()
    return [Correction(records, cause, SINCE, partial(_skips_eigenvalues, rate))]


def outdated_long_growth(time_unit: float) -> list[Correction]:
    def has_lost_a_wave(record: Record) -> bool:
        times, gains, _ = record.arrays["rows"].T
        return bool(np.any((times > _LONG * time_unit) & (gains < 1)))

    cause = "overlooked modes that turn very often within the time of a growth"
    return [Correction(("growth", "growth-checkpoint"), cause, SINCE, has_lost_a_wave)]


def outdated_curve(
    name: str,
    rows: Array,
    count: int,
    tolerance: float,
    gains_at: Callable[[list[float]], Iterable[tuple[float, float]]],
) -> list[Correction]:
    """Nothing in a record of a user's system shows a missed optimum, so it is computed again.

    That is done at the largest gain and at `count` values from the first to the last.
    """
    spread = np.linspace(0, len(rows) - 1, count).round().astype(int)
    stored = {value: gain for value, gain, _ in rows[[rows[:, 1].argmax(), *spread]].tolist()}
    try:
        is_right = all(
            abs(gain - stored[value]) <= 2 * tolerance * gain + _LEAST_GAIN * ("growth" in name)
            for value, gain in list(gains_at(sorted(stored)))
        )
    except ComputationError:
        is_right = False
    return [] if is_right else [Correction([name], "stored gains that are not the largest", SINCE)]


def _skips_eigenvalues(rate: float, record: Record) -> bool:
    lists = list(record.figures.get("spectrum", {}).values())
    lists.append(record.figures.get("controller", {}).get("closed_loop"))
    for listed in filter(None, lists):
        values = np.array(listed) @ np.array([1, 1j])
        decays = np.maximum.accumulate(np.abs(values.real))[:-1]
        moduli = np.maximum.accumulate(np.abs(values))[:-1].clip(rate)
        later = values[1:]
        jumps = (-later.real > _JUMP_IN_DECAY * decays) & (later.imag > _JUMP_IN_MODULUS * moduli)
        if jumps.any():
            return True
    return False
