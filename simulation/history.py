"""The time series of an experiment, and the cycles of the shedding in it."""

import numpy as np

from stillwake.core.runtime.parallel import Array

# Two cycles can agree by chance, at the turn of a slow modulation.
_CYCLES = 3


class History:
    """A row for each step, from t = 0. The columns are views, so reading one costs nothing.

    They are those of `names`, and then the `phase`: the projection on the leading mode.
    """

    def __init__(self, forces: int, inputs: int, outputs: int, rows: Array | None = None) -> None:
        self._sizes = forces, inputs, outputs
        self.names = ["t", "energy", *("drag", "lift", "side_force")[:forces]]
        self.names += [f"u{number + 1}" for number in range(inputs)]
        self.names += [f"y{number + 1}" for number in range(outputs)]
        self._inputs = slice(2 + forces, 2 + forces + inputs)
        self.rows: Array = np.zeros((0, len(self.names) + 1)) if rows is None else rows
        self._room = self.rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Array:
        return self.rows[:, -1 if name == "phase" else self.names.index(name)]

    @property
    def forces(self) -> Array:
        return self.rows[:, 2 : self._inputs.start]

    @property
    def u(self) -> Array:
        return self.rows[:, self._inputs]

    @property
    def y(self) -> Array:
        return self.rows[:, self._inputs.stop : -1]

    def append(self, row: list[float]) -> None:
        count = len(self)
        if count == len(self._room):
            self._room = np.pad(self.rows, ((0, count + 1), (0, 0)))
        self._room[count] = row
        self.rows = self._room[: count + 1]

    def with_rows(self, rows: Array) -> "History":
        return History(*self._sizes, rows)

    def until(self, step: int) -> "History":
        return self.with_rows(self.rows[: step + 1])

    def cycles(self, tolerance: float) -> Array | None:
        """The bounds of the last cycles, if they are alike within the tolerance."""
        return last_cycles(self["t"], self["phase"], self["energy"], tolerance)

    def last_energies(self, count: int, dt: float) -> Array:
        """At so many even times up to the end, whatever the steps were."""
        t = self["t"]
        return np.interp(t[-1] - dt * np.arange(count)[::-1], t, self["energy"])


def cycle_starts(t: Array, signal: Array) -> Array:
    """The times at which the signal passes zero upwards."""
    k = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))
    return t[k] + (t[k + 1] - t[k]) * signal[k] / (signal[k] - signal[k + 1])


def last_cycles(t: Array, signal: Array, energy: Array, tolerance: float) -> Array | None:
    """The bounds of the last three cycles, if their lengths and mean energies agree."""
    bounds = cycle_starts(t, signal)[-_CYCLES - 1 :]
    periods = np.diff(bounds)
    if len(periods) < _CYCLES or t[-1] - bounds[-1] > 1.5 * periods[-1]:
        return None
    recent = t >= bounds[0] - periods[0]
    means = means_between(bounds, t[recent], energy[recent])
    alike = all(np.ptp(values) <= tolerance * values.mean() for values in (periods, means))
    return bounds if alike else None


def means_between(bounds: Array, t: Array, values: Array) -> Array:
    """The time average from each bound to the next."""
    integral = np.append(0.0, np.cumsum(np.diff(t) * (values[1:] + values[:-1]) / 2))
    return np.diff(np.interp(bounds, t, integral)) / np.diff(bounds)


def peak(values: Array) -> float:
    """The largest value, from a parabola through the largest sample and its neighbours."""
    k = int(np.argmax(values))
    if k in (0, len(values) - 1):
        return float(values[k])
    before, top, after = values[k - 1 : k + 2]
    return float(top + (after - before) ** 2 / (8 * (2 * top - before - after)))
