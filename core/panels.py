"""A tall matrix that grows by columns without ever being copied."""

from collections.abc import Iterator

import numpy as np

from stillwake.core.blocks import transposed_times
from stillwake.core.products import add_combination, by_rows
from stillwake.core.runtime.parallel import Array, Comm, total

_PANEL_COLUMNS = 256


class Panels:
    """The columns V. Each rank holds its own rows. Memory is touched only as columns come."""

    def __init__(self, comm: Comm, rows: int) -> None:
        self.comm, self.rows, self.dimension = comm, rows, 0
        self._panels: list[Array] = []

    def coordinates(self, X: Array) -> Array:
        """VᵀX, on every rank."""
        parts = [transposed_times(columns, X) for _, columns in self.panels()]
        return total(self.comm, np.vstack([np.zeros((0, X.shape[1])), *parts]))

    def combine(self, coefficients: Array, onto: Array | None = None) -> Array:
        """V times a small matrix, which may have fewer rows than V has columns.

        It is added `onto` a block if one is given, in place.
        """
        result = np.zeros((self.rows, coefficients.shape[1]), order="F") if onto is None else onto
        panels = list(self.panels(stop=len(coefficients)))

        def add(rows: slice) -> None:
            for span, columns in panels:
                add_combination(columns[rows], coefficients[span], result[rows])

        by_rows(panels[0][1] if panels else result, add)
        return result

    def panels(
        self, start: int = 0, stop: int | None = None, width: int = _PANEL_COLUMNS
    ) -> Iterator[tuple[slice, Array]]:
        """Views of columns start…stop, at most `width` at a time, each with its place in V."""
        stop = self.dimension if stop is None else stop
        while start < stop:
            index, offset = divmod(start, _PANEL_COLUMNS)
            count = min(width, stop - start, _PANEL_COLUMNS - offset)
            yield slice(start, start + count), self._panels[index][:, offset : offset + count]
            start += count

    def append(self, X: Array) -> None:
        first = self.dimension
        self.dimension += X.shape[1]
        while len(self._panels) * _PANEL_COLUMNS < self.dimension:
            self._panels.append(np.empty((self.rows, _PANEL_COLUMNS), order="F"))
        for span, columns in self.panels(first):
            columns[:] = X[:, span.start - first : span.stop - first]
