"""A gain that is proven to stabilise, or the reason why there is none."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stillwake.control.riccati import RiccatiSolution, solve_riccati
from stillwake.core.blocks import inner
from stillwake.core.errors import ComputationError
from stillwake.core.parallel import ComplexArray
from stillwake.core.progress import Progress, silent
from stillwake.core.spectrum import Spectrum, rightmost
from stillwake.core.system import System

# The cosine between a mode and the sensors below which it is within the eigenvector's own error.
_UNSEEN = 1e-9


@dataclass(frozen=True, eq=False)
class Regulator:
    """The Riccati solution, whose gain `riccati.K` gives the stable `closed_loop`."""

    riccati: RiccatiSolution
    open_loop: Spectrum
    closed_loop: Spectrum


def stabilize(
    system: System,
    *,
    open_loop: Spectrum | None = None,
    progress: Progress = silent,
    **options: Any,
) -> Regulator:
    """`solve_riccati` with these options, between checks of the open and the closed loop."""
    open_loop = open_loop or rightmost(system, progress=progress)
    if not open_loop.stable:
        if unseen := _unseen(system, open_loop):
            raise ComputationError(
                f"The sensors (C) cannot see the unstable mode {unseen}, so the gain would leave "
                "it unstable. Move or add a sensor. On a line of symmetry, a wake mode shows in "
                "the cross-stream velocity alone."
            )
        growing = list(open_loop.eigenvalues[open_loop.unstable])
        if unreached := _unseen(system.dual, rightmost(system.dual, 1, near=growing)):
            raise ComputationError(
                f"The system cannot be stabilised: the inputs (B) do not reach the unstable mode "
                f"{unreached}. Move or add an actuator."
            )
    riccati = solve_riccati(system, progress=progress, **options)
    closed_loop = rightmost(system.closed_loop(riccati.K), progress=progress)
    if not closed_loop.stable:
        raise ComputationError(
            f"The gain does not stabilise the system: {_listed(closed_loop.eigenvalues[:1])} stays "
            "unstable. The sensors hardly see that mode, or the inputs hardly reach it. Move or "
            "add some, or ask for a smaller tolerance."
        )
    return Regulator(riccati, open_loop, closed_loop)


def _unseen(system: System, spectrum: Spectrum) -> str:
    Ct = system.C.T
    lengths = np.sqrt(np.abs(np.diag(inner(system.comm, Ct, system.mass.solve(Ct)))))
    seen = np.abs(inner(system.comm, Ct, spectrum.modes)) > _UNSEEN * lengths[:, None]
    return _listed(spectrum.eigenvalues[spectrum.unstable & ~seen.any(axis=0)])


def _listed(values: ComplexArray) -> str:
    return ", ".join(f"{v.real:.4g} ± {v.imag:.4g}i" if v.imag else f"{v.real:.4g}" for v in values)
