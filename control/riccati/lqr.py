"""A gain that is verified to stabilise, or the reason why there is none."""

from contextlib import suppress
from dataclasses import dataclass

from stillwake.control.riccati.convergence import MissedToleranceError
from stillwake.control.riccati.cost import UnitCost, Weight, unit_cost
from stillwake.control.riccati.hidden_modes import GrowingModes
from stillwake.control.riccati.kept import KeptSpace
from stillwake.control.riccati.solver import (
    MAX_DIMENSION,
    Method,
    RiccatiSolution,
    check_riccati_options,
    could_go_dense,
    minimise,
)
from stillwake.core.eigen.spectrum import Spectrum, rightmost
from stillwake.core.eigen.wrong_sign import suspecting_the_sign
from stillwake.core.runtime.progress import Progress, silent
from stillwake.core.system import System, with_solver_threads


@dataclass(frozen=True, eq=False)
class Regulator:
    """A gain with the spectra that verify it.

    Attributes:
        riccati: The Riccati solution, with the gain `riccati.K`.
        open_loop: The rightmost eigenvalues without feedback.
        closed_loop: Those under u = −K v, which are stable.
    """

    riccati: RiccatiSolution
    open_loop: Spectrum
    closed_loop: Spectrum


@with_solver_threads
def stabilize(
    system: System,
    *,
    method: Method = "rational",
    tolerance: float = 1e-8,
    input_weight: Weight = 1.0,
    output_weight: Weight = 1.0,
    cross_weight: Weight | None = None,
    max_dimension: int = MAX_DIMENSION,
    open_loop: Spectrum | None = None,
    progress: Progress = silent,
) -> Regulator:
    """Find the gain of `solve_riccati` and verify that it stabilises, or raise with the reason.

    The gain minimises ∫ zᵀQ z + 2 zᵀN u + uᵀR u, where z = C v.

    Args:
        system: The plant. Its D is no part of the cost.
        method: "rational" chooses the poles of its Krylov space, and solves up to 100 states
            densely. "ebara-plain" is the paper's algorithm, and "ebara" shifts its pole 0. "dense"
            takes up to 1,000 unknowns. The result's `method` says which one ran.
        tolerance: Of the true residual, relative to the equation's constant term.
        input_weight: R: one number, one for each input, or a positive definite matrix.
        output_weight: Q: one number, one for each output, or a positive semidefinite matrix.
            With a row for each velocity, in the numbering of files, it weighs z = v instead.
        cross_weight: N, with a row for each row of Q and a column for each input, or CᵀN.
            Q − N R⁻¹Nᵀ must be positive semidefinite. Every rank passes the weights whole.
        max_dimension: The size of the Krylov space at which to give up.
        open_loop: The system's `rightmost` eigenvalues, if they are at hand.
        progress: Is told the share of the work that is done, and a few words on it.

    Returns:
        The Riccati solution, and the spectra of the open and the closed loop.

    Example:
        >>> pendulum = sw.load_system({"A": [[0, 1], [3, 0]], "B": [[0], [1]], "C": [[4, 0]]})
        >>> regulator = sw.stabilize(pendulum)
        >>> regulator.riccati.K.round(6)
        array([[8., 4.]])
        >>> regulator.closed_loop.eigenvalues.round(6)
        array([-2.+1.j])
    """
    check_riccati_options(method, tolerance, max_dimension)
    cost = unit_cost(system, input_weight, output_weight, cross_weight)
    return regulate(system, cost, open_loop, progress, method, tolerance, max_dimension)


def regulate(
    system: System,
    cost: UnitCost,
    open_loop: Spectrum | None,
    progress: Progress,
    method: Method,
    tolerance: float,
    max_dimension: int,
    output: str = "sensor",
    kept: KeptSpace | None = None,
) -> Regulator:
    """`stabilize`, once its options are checked. `output` is what messages call a row of C."""
    with suspecting_the_sign(system):
        open_loop = open_loop or rightmost(system, progress=progress)
        # A cross term is a feedback of its own. The equation sees the modes that this leaves.
        left = open_loop if cost.direct is None else rightmost(cost.system, progress=progress)
        growing = GrowingModes(system.balanced, cost.system.balanced, left, output)
        growing.refuse_hidden()
        try:
            riccati = minimise(cost, method, tolerance, max_dimension, progress, kept)
        except MissedToleranceError as miss:
            raise growing.cause_of_miss(miss) from None
        closed_loop = rightmost(system.closed_loop(riccati.K), progress=progress)
        if not closed_loop.stable and could_go_dense(system, riccati.method, max_dimension):
            # A Krylov space can overlook states whose units make them tiny.
            with suppress(MissedToleranceError):
                riccati = minimise(cost, "dense", tolerance, max_dimension, progress)
                closed_loop = rightmost(system.closed_loop(riccati.K), progress=progress)
        if not closed_loop.stable:
            raise growing.cause_of_growth(closed_loop.eigenvalues[0])
    return Regulator(riccati, open_loop, closed_loop)
