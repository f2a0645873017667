"""The high-pass filter that lets a controller do without the base flow's reading."""

import math

import numpy as np

from stillwake.control.delay import in_series
from stillwake.reduction.statespace import StateSpace


def washout(channels: int, corner: float) -> StateSpace:
    """s / (s + corner) on each channel."""
    one = np.eye(channels)
    root = math.sqrt(corner)
    return StateSpace(-corner * one, root * one, -root * one, one)


def behind_washout(core: StateSpace, corner: float) -> StateSpace:
    """The washout is a scalar, so it stands at the sensors or the inputs, whichever are fewer."""
    inputs, outputs = core.D.shape
    if outputs <= inputs:
        return in_series(washout(outputs, corner), core)
    return in_series(core, washout(inputs, corner))
