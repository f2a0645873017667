"""A gain that is proven to stabilise, or the reason why there is none."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stillwake.control.riccati import MAX_DIMENSION, Method, RiccatiSolution, solve_riccati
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
    """A gain with the proof that it stabilises.

    Attributes:
        riccati: The Riccati solution, with the gain `riccati.K`.
        open_loop: The rightmost eigenvalues without feedback.
        closed_loop: Those under u = −K v, which are stable.
    """

    riccati: RiccatiSolution
    open_loop: Spectrum
    closed_loop: Spectrum


def stabilize(
    system: System,
    *,
    method: Method = "rational",
    tolerance: float = 1e-8,
    input_weight: ArrayLike = 1.0,
    output_weight: ArrayLike = 1.0,
    max_dimension: int = MAX_DIMENSION,
    open_loop: Spectrum | None = None,
    progress: Progress = silent,
) -> Regulator:
    """Find the gain of `solve_riccati` and prove that it stabilises, or raise with the reason.

    Args:
        system: The plant. Its D is no part of the cost.
        method: The Krylov space: "rational", which chooses its poles, or the paper's "ebara".
        tolerance: Of the true residual, relative to the equation's constant term.
        input_weight: R: one positive number, or one for each input.
        output_weight: Q: one positive number, or one for each output.
        max_dimension: The size of the Krylov space at which to give up.
        open_loop: The system's `rightmost` eigenvalues, if they are at hand.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        The Riccati solution, and the spectra of the open and the closed loop.
    """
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
    riccati = solve_riccati(
        system,
        method=method,
        tolerance=tolerance,
        input_weight=input_weight,
        output_weight=output_weight,
        max_dimension=max_dimension,
        progress=progress,
    )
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
