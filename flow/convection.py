"""∫ (w·∇)w · φ, the one term that a time step must evaluate anew."""

import math

import numpy as np

from stillwake.core.parallel import Array
from stillwake.flow.space import TaylorHood

# The largest deviation in a shedding wake, as a share of the steady flow's top speed.
_DEVIATION = 0.6


def stable_time_step(space: TaylorHood, steady: Array, viscosity: float) -> float:
    """A step at which the extrapolated term stays stable once the wake sheds.

    A step multiplies a wave of number k by about 1 + ¾(k w dt)⁴ − ν k² dt, and the shortest wave
    is a fraction of the smallest cell. Below ν/w², diffusion wins on any mesh. The built-in wakes
    blow up at 1.3 to 2.5 times this step.
    """
    areas, speeds = space.quadrature[1].sum(axis=0), np.hypot(steady[::2], steady[1::2])
    h = math.sqrt(2 * min(space.comm.allgather(areas.min(initial=math.inf))))
    w = _DEVIATION * max(space.comm.allgather(speeds.max(initial=0.0)))
    return max(0.55 * (viscosity * h**2 / w**4) ** (1 / 3), 0.5 * viscosity / w**2)


class Convection:
    """Evaluates the term on all cells at once, with the curved geometry worked out beforehand."""

    def __init__(self, space: TaylorHood) -> None:
        self._space = space
        shapes, weights = space.quadrature
        self._test, self._shapes = shapes[0].T.copy(), shapes.reshape(-1, 6)
        inverse = np.linalg.inv(space.jacobians(shapes)) * weights[..., None, None]
        self._metric = np.ascontiguousarray(inverse.transpose(2, 3, 0, 1))
        points, cells = weights.shape
        self._nodal = np.empty((2, 6, cells))
        self._values = np.empty((2, 3, points, cells))
        self._carrier, self._term = np.empty((2, 2, points, cells))

    def __call__(self, w: Array) -> Array:
        values = self._values
        flat = values.reshape(2, len(self._shapes), -1)
        np.matmul(self._shapes, self._space.by_cell(w, out=self._nodal), out=flat)
        np.einsum("rxqc,xqc->rqc", self._metric, values[:, 0], out=self._carrier)
        np.einsum("rqc,xrqc->xqc", self._carrier, values[:, 1:], out=self._term)
        return self._space.assemble(np.matmul(self._test, self._term, out=self._nodal))
