"""Checks of what is passed to a public function, where NumPy would cast it to something else."""

import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array


def real_array(name: str, values: ArrayLike) -> Array:
    """Complex numbers pass only if no imaginary part would be lost."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths.") from None
    if array.dtype.kind == "c" and array.imag.any():
        raise InputError(f"{name} must be real, but it has complex entries.")
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold real numbers, not {values!r:.60}.")
    return array.real.astype(float, copy=False)


def real_frequencies(frequencies: ArrayLike) -> Array:
    omegas = np.atleast_1d(frequencies)
    if omegas.dtype.kind not in "iuf" or omegas.ndim > 1 or not np.isfinite(omegas).all():
        raise InputError("The frequencies must be a list of finite real numbers: ω, and not iω.")
    return omegas.astype(float, copy=False)


def positive_integer(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object) -> float:
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iuf" or not 0 < number < math.inf:
        raise InputError(f"{name} must be positive and real, not {value!r}.")
    return float(number)
