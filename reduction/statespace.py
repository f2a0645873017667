"""Small dense systems: reduced models and controllers."""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

from stillwake.core.arguments import real_array, real_frequencies
from stillwake.core.files.formats.mat_writer import write_mat
from stillwake.core.reprs import short_repr
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, ComplexArray

_ROWS_PER_PRODUCT = 32
# Rounding moves a double pole by about this share of the typical rate, and any pole by about this
# share of the fastest.
_INTEGRATOR, _LOST = 1e-7, 1e-15


@dataclass(frozen=True, eq=False)
class StateSpace:
    """x' = A x + B u,  y = C x + D u. Every rank has all of it.

    Attributes:
        A: States × states.
        B: States × inputs.
        C: Outputs × states.
        D: Outputs × inputs.

    Example:
        >>> lag = sw.StateSpace(-np.eye(1), np.eye(1), np.eye(1), np.zeros((1, 1)))
        >>> lag.response(1.0).item()
        (0.5-0.5j)
    """

    A: Array
    B: Array
    C: Array
    D: Array

    def __repr__(self) -> str:
        return short_repr(self, order=self.order, inputs=np.shape(self.B)[-1], outputs=len(self.C))

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def poles(self) -> ComplexArray:
        """The eigenvalues of A, in no order."""
        return np.diag(self._triangular[0])

    def response(self, frequencies: ArrayLike) -> ComplexArray:
        """Evaluate the transfer function.

        Args:
            frequencies: One angular frequency ω, or several.

        Returns:
            F(iω) as (frequency, output, input).
        """
        return self.observed(self.C, frequencies) + self.D

    def observed(self, C: Array, frequencies: ArrayLike) -> ComplexArray:
        """Evaluate the response of other outputs than the model's own.

        It substitutes back through the Schur form for all frequencies at once. Eigenvectors would
        be quicker, but those of a wake are too close to dependent.

        Args:
            C: Any matrix with one column for each state.
            frequencies: One angular frequency ω, or several.

        Returns:
            C (iω − A)⁻¹B as (frequency, row of C, input).
        """
        return at_points(self, C, 1j * real_frequencies(frequencies))

    def matrices(self) -> dict[str, Array]:
        """The matrices that `save` writes.

        Returns:
            A, B, C and D by name.
        """
        return {"A": self.A, "B": self.B, "C": self.C, "D": self.D}

    def save(self, path: str | Path) -> None:
        """Write the `matrices` to a MATLAB file. Under MPI, call it on one rank.

        Args:
            path: The file, which is replaced if it exists.
        """
        write_mat(Path(path), self.matrices())

    def to_control(self) -> Any:
        """Convert for python-control, which the extra `control` installs.

        Returns:
            A, B, C and D as its `StateSpace`, in continuous time.
        """
        matrices = (real_array(f"For python-control, {n}", getattr(self, n)) for n in "ABCD")
        return _extra("control", "control").ss(*matrices, dt=0)

    def to_pymor(self) -> Any:
        """Convert for pyMOR, which the extra `pymor` installs.

        Returns:
            A, B, C and D as its `LTIModel`.
        """
        models = _extra("pymor.models.iosys", "pymor")
        return models.LTIModel.from_matrices(self.A, self.B, self.C, self.D)

    @cached_property
    def _triangular(self) -> tuple[ComplexArray, ComplexArray]:
        return scipy.linalg.rsf2csf(*scipy.linalg.schur(self.A))


def moving_poles(poles: ComplexArray) -> ComplexArray:
    """Without the integrators, which only rounding keeps from zero. Fast poles do not count."""
    rates = np.abs(poles)
    if not len(rates):
        return poles
    return poles[rates > max(_INTEGRATOR * np.median(rates), _LOST * rates.max())]


def at_points(model: StateSpace, C: Array, points: NDArray) -> ComplexArray:
    """C (s − A)⁻¹B at any points s, as (point, row of C, input)."""
    T, U = model._triangular
    B = U.conj().T @ model.B
    s = np.repeat(points, B.shape[1])
    X = np.tile(B, len(points))
    for stop in range(model.order, 0, -_ROWS_PER_PRODUCT):
        start = max(stop - _ROWS_PER_PRODUCT, 0)
        X[start:stop] += T[start:stop, stop:] @ X[stop:]
        for row in range(stop - 1, start - 1, -1):
            X[row] = (X[row] + T[row, row + 1 : stop] @ X[row + 1 : stop]) / (s - T[row, row])
    return (C @ U @ X).reshape(len(C), len(points), B.shape[1]).transpose(1, 0, 2)


def _extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This conversion needs {module}, which did not import: {error}. In Stillwake's "
            f'checkout, run: pip install ".[{extra}]"'
        ) from None
