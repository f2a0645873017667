"""A dynamic controller that works from the sensors alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg

from stillwake.core.arguments import positive_number, real_array
from stillwake.core.files.controllers import read_controller_matrices
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.reduction.statespace import StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class Controller(StateSpace):
    """x' = A x + B y + W (u_applied − u),  u = C x + D y.

    Time is continuous, and the sign is inside: u goes to the actuators as it is.

    Attributes:
        A: States × states.
        B: States × sensors.
        C: Actuators × states.
        D: Actuators × sensors.
        W: States × actuators, or None. This anti-windup gain tells the controller what
            saturation took away.
        set_points: Rows of a sensor's number, from 1, and the raw reading at which it is held; or
            None. Such a sensor's y is its reading less that value, and not less the base flow's.

    Example:
        >>> law = sw.Controller(A=[[-2]], B=[[1, 0, 0]], C=[[-1], [1]], D=0)
        >>> law.response(0.0)[0, :, 0].real.tolist()  # from the first sensor to both actuators
        [-0.5, 0.5]
    """

    W: Array | None = None
    set_points: Array | None = None

    def __post_init__(self) -> None:
        for name, given in self.matrices().items():
            object.__setattr__(self, name, real_array(f"The controller's {name}", given))
        if not all(X.ndim == 2 for X in (self.A, self.B, self.C)):
            raise InputError("The controller's A, B and C must each have rows and columns.")
        n, (inputs, sensors) = self.order, (len(self.C), self.B.shape[1])
        if not self.D.ndim:
            object.__setattr__(self, "D", np.full((inputs, sensors), self.D))
        shapes = (n, n), (n, sensors), (inputs, n), (inputs, sensors), (n, inputs)
        for name, shape in zip("ABCDW", shapes, strict=True):
            if (matrix := getattr(self, name)) is not None and matrix.shape != shape:
                raise InputError(
                    f"The controller's {name} has the shape {matrix.shape}, where {n} states, "
                    f"{sensors} sensors and {inputs} actuators need {shape}."
                )
        if self.set_points is not None:
            object.__setattr__(self, "set_points", _sorted_set_points(self.set_points, sensors))

    def matrices(self) -> dict[str, Array]:
        """The matrices that `save` writes.

        Returns:
            A, B, C and D by name, and W and set_points if it has them.
        """
        optional = {"W": self.W, "set_points": self.set_points}
        return super().matrices() | {name: X for name, X in optional.items() if X is not None}

    def sampled(self, period: float) -> tuple[Array, Array]:
        """The controller behind a zero-order hold.

        Args:
            period: The time for which y and the applied input are held.

        Returns:
            Φ and Γ of x ← Φ x + Γ [y; u_applied].
        """
        W = np.zeros_like(self.C.T) if self.W is None else self.W
        driven = np.hstack([self.B - W @ self.D, W])
        return hold(self.A - W @ self.C, driven, positive_number("period", period))


def stored_controller(arrays: Mapping[str, Array]) -> Controller:
    """From its `matrices`, among others."""
    return Controller(**{name: arrays[name] for name in (*"ABCDW", "set_points") if name in arrays})


def held_sensors(set_points: Array) -> Indices:
    """Counting from 0."""
    return set_points[:, 0].astype(int) - 1


def sensor_names(set_points: Array) -> list[str]:
    return [f"y{index + 1}" for index in held_sensors(set_points)]


def _sorted_set_points(rows: Array, sensors: int) -> Array:
    is_table = rows.shape[1:] == (2,) and len(rows) and np.isfinite(rows).all()
    if not is_table or len(set(rows[:, 0]) & set(range(1, sensors + 1))) < len(rows):
        raise InputError(
            "The controller's set_points need a row [number, reading] for each sensor that is "
            f"held, with different numbers from 1 to {sensors}, not {rows.tolist()}."
        )
    return rows[rows[:, 0].argsort()]


def hold(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    """The zero-order-hold form of x' = A x + B u."""
    joined = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0)))
    Phi, Gamma = np.hsplit(scipy.linalg.expm(period * joined)[: len(A)], [len(A)])
    return Phi, Gamma


def read_controller(path: Path, inputs: int, outputs: int) -> Controller:
    """A continuous-time controller from `outputs` sensors to `inputs` actuators."""
    return Controller(**read_controller_matrices(path, inputs, outputs))
