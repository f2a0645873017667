"""The free motion of a small system, from the exponential of its balanced matrix."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from stillwake.core.dense_form import dense_form
from stillwake.core.runtime.parallel import Array, on_root, total
from stillwake.core.system import System
from stillwake.reduction.amplification.exponential import LARGEST, overflow

# Rounding moves a rate by about ε‖A‖. Over the time, that may take this share of the accuracy.
_SHARE = 1e-2


class DenseExponential:
    """Takes a load M v(0) to v(t), as `Exponential` does."""

    def __init__(self, system: System) -> None:
        self._system = system
        whole = dense_form(system)

        def without_ports() -> tuple[Array, Array, Array]:
            assert whole is not None
            form = whole._replace(B=whole.B[:, :0], C=whole.C[:0]).balanced()
            return form.A, form.V, form.scales

        self._A, V, scales = on_root(system.comm, without_ports)
        self._V = V[system.velocity.ids]
        self._from_load = (self._V / scales / scales).T
        self._scales = scales
        self._propagators: dict[float, Array] = {}

    def serves(self, time: float, accuracy: float) -> bool:
        """Not if the system is so stiff that the fast rates would drown the slow ones."""
        return bool(np.finfo(float).eps * np.linalg.norm(self._A, 1) * time <= _SHARE * accuracy)

    def prepare(self, times: Sequence[float]) -> None:
        def exponentials() -> dict[float, Array]:
            with np.errstate(all="ignore"):
                return {time: scipy.linalg.expm(time * self._A) for time in times}

        self._propagators = on_root(self._system.comm, exponentials)
        units = self._scales[:, None] / self._scales
        for time in sorted(times):
            if not np.all(np.abs(self._propagators[time]) < LARGEST / units):
                raise overflow(self._system, time)

    def __call__(self, load: Array, times: Sequence[float], accuracy: float) -> Array:
        start = total(self._system.comm, self._from_load @ load)
        return self._V @ np.hstack([self._propagators[time] @ start for time in times])
