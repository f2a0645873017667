"""A boundary's velocity as a Python function, and as the values that a run keeps of one."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from stillwake.core.arguments import real_array
from stillwake.core.files.arrays import FORMAT_VERSION
from stillwake.core.files.held import HeldFile
from stillwake.core.files.storage import read_own_arrays
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.settings import Point, checked_as, or_object
from stillwake.mesh.simplices import ROUND_OFF

_FUNCTION = "function"


class VelocityField(ABC):
    @abstractmethod
    def at(self, points: Array) -> Array:
        """A row for each of the points."""

    def __str__(self) -> str:
        """The settings are the same with and without the script. Fingerprints add the values."""
        return _FUNCTION


@dataclass(frozen=True)
class VelocityFunction(VelocityField):
    """In DOLFINx's convention: from x of shape (3, n) to (d, n)."""

    function: Callable[[Array], ArrayLike]

    def at(self, points: Array) -> Array:
        count, dimension = points.shape
        x = np.zeros((3, count))
        x[:dimension] = points.T
        usage = f"It gets x of shape (3, n), and must return an array of shape ({dimension}, n)"
        try:
            returned = self.function(x)
        except Exception as error:
            raise InputError(
                f"the function raised {type(error).__name__}: {error}. {usage}."
            ) from error
        try:
            values = real_array("the function's result", returned)
        except InputError as error:
            raise InputError(f"{error} {usage}; write a constant as 0 * x[0].") from None
        if values.shape != (dimension, count):
            raise InputError(
                f"the function returned the shape {values.shape} for n = {count} points. {usage}."
            )
        if (faulty := ~np.isfinite(values).all(axis=0)).any():
            raise InputError(
                f"the function is NaN or infinite at {points[faulty][0].tolist()}. It must be "
                "finite on the whole boundary, with its ends."
            )
        return values.T.copy()


@dataclass(frozen=True)
class NodalVelocity(VelocityField):
    """A function's values at the nodes of one boundary, in the file that a run stores."""

    file: HeldFile

    @classmethod
    def of(cls, points: Array, values: Array) -> "NodalVelocity":
        stream = io.BytesIO()
        np.savez(stream, stillwake_format=FORMAT_VERSION, points=points, values=values)
        return cls(HeldFile("velocity", ".npz", stream.getvalue()))

    @classmethod
    def read(cls, path: Path) -> "NodalVelocity":
        arrays = read_own_arrays(path)
        points, values = (real_array(str(path), arrays.get(n, ())) for n in ("points", "values"))
        is_table = points.ndim == 2 and points.size and points.shape == values.shape
        if not (is_table and np.isfinite([points, values]).all()):
            raise InputError(f"{path} holds no velocities that a run stored.")
        return cls.of(points, values)

    def at(self, points: Array) -> Array:
        with np.load(io.BytesIO(self.file.content), allow_pickle=False) as stored:
            known, values = stored["points"], stored["values"]
        is_known = np.zeros(len(points), bool)
        if known.shape[1] == points.shape[1]:
            distances, nearest = KDTree(known).query(points)
            is_known = distances <= 100 * ROUND_OFF * np.abs(known).max()
        if not is_known.all():
            raise InputError(
                f"it was a Python function, and {self.file} has its values only at the nodes of "
                f"that run's mesh, not at {points[~is_known][0].tolist()}. For another mesh or "
                "boundary, make the call in the script that has the function."
            )
        return values[nearest]


def _field(value: object) -> VelocityField | None:
    if isinstance(value, VelocityField):
        return value
    if type(value).__module__.startswith(("dolfinx.", "ufl.")):
        raise ValueError("give a Python function of x, as you would pass to Function.interpolate.")
    if callable(value):
        return VelocityFunction(value)
    if not isinstance(value, str | Path):
        return None
    if value == _FUNCTION:
        raise ValueError("it was a Python function. Make the call in the script that has it.")
    try:
        return NodalVelocity.read(Path(value)) if str(value).endswith(".npz") else None
    except InputError as error:
        raise ValueError(f"{error} Run the script that has the function again.") from None


Velocity = Annotated[
    tuple[float, ...] | VelocityField | None, checked_as(Point | None), or_object(_field)
]
"""A vector, a function, or the name of a function's stored values."""


def field_of(condition: object) -> VelocityField | None:
    """A boundary's velocity, if that is a function or the values of one."""
    velocity = getattr(condition, "velocity", None)
    return velocity if isinstance(velocity, VelocityField) else None


def velocity_at(velocity: tuple[float, ...] | VelocityField, points: Array) -> Array:
    if isinstance(velocity, VelocityField):
        return velocity.at(points)
    return np.zeros_like(points) + velocity
