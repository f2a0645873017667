"""The observability and the controllability of each unstable mode: why a design fails.

A mode is called hidden only where that is shown: it is an eigenvector, and what the ports read of
it is rounding noise. Any other cause is worded as a guess.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stillwake.control.riccati.convergence import MissedToleranceError
from stillwake.control.riccati.schur import fits_densely, solve_densely
from stillwake.core.blocks import inner
from stillwake.core.dense_form import FEW_STATES
from stillwake.core.eigen.basics import SAME
from stillwake.core.eigen.eigenspaces import groups_of
from stillwake.core.eigen.rates import row_rates
from stillwake.core.eigen.spectrum import Spectrum, left_modes
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.core.sparse import multiply
from stillwake.core.system import System

# Cosines between a mode and a sensor or an actuator. The first is within the eigenvector's own
# error, the second may explain any failure, and the third one that rounding caused.
_HIDDEN, _FAINT, _WEAK = 1e-9, 1e-5, 1e-3
# Well-posed equations are solved at least this closely.
_USUAL_FLOOR = 1e-11
# A filter with its corner this far above the unstable modes passes them all alike.
_ABOVE_MODES = 10
# A reading that two computations give this closely is no rounding noise.
_REPEATABLE = 1e-4
# LAPACK's eigenvectors of a Jordan block have entries below this where they should have zeros.
_UNDERFLOW = 1e-200
# The share of A's entries by which rounding couples the modes of a multiple eigenvalue.
_ROUNDING = 1e-13


class _Reach(NamedTuple):
    """How the ports meet the worst mode of an eigenvalue that has so many independent `modes`."""

    cosine: float = 1.0
    modes: int = 1
    is_hidden: bool = False


class GrowingModes:
    """The unstable modes in the `spectrum` of `weighted`, which is `plant` with its cost.

    A multiple eigenvalue counts by the worst mode of its eigenspace. `output` is what the messages
    call a row of C.
    """

    def __init__(
        self, plant: System, weighted: System, spectrum: Spectrum, output: str = "sensor"
    ) -> None:
        values, self._output = spectrum.eigenvalues[spectrum.unstable], output
        groups = groups_of(values)
        self._values = distinct = np.array([values[group][0] for group in groups], complex)
        self._sensed: list[_Reach] = []
        self._weighed: list[_Reach] = []
        self._reached: list[_Reach] = []
        if not len(values):
            return
        rates = np.abs(spectrum.eigenvalues)
        rate = np.abs(values).max() or rates[rates > 0].min(initial=np.inf)
        corner = _ABOVE_MODES * (rate if rate < np.inf else row_rates(weighted)[1] or 1.0)
        modes = [spectrum.modes[:, spectrum.unstable][:, group] for group in groups]
        self._sensed = _reaches(weighted.dual, plant.C.T, modes, distinct, corner)
        self._weighed = _reaches(weighted.dual, weighted.C.T, modes, distinct, corner)
        if spectrum.adjoint is None:
            left = left_modes(weighted, list(values))
            found, W = left.eigenvalues, left.modes
        else:
            found, W = spectrum.eigenvalues[spectrum.foremost], spectrum.adjoint
        # Where the dual search has not found the same eigenvalue, nothing is known.
        adjoints = []
        for value, group in zip(distinct, groups, strict=True):
            nearest = np.argsort(np.abs(found - value))[: group.sum()]
            adjoints.append(W[:, nearest[np.abs(found[nearest] - value) <= _WEAK * abs(value)]])
        self._reached = _reaches(weighted, plant.B, adjoints, distinct, corner)

    def refuse_hidden(self) -> None:
        output = self._output
        unweighed, unreached = _hidden(self._weighed), _hidden(self._reached)
        unseen = unweighed & _hidden(self._sensed)
        for hidden, reaches, device, verb in (
            (unreached, self._reached, "actuator", "hold"),
            (unseen, self._sensed, output, "see"),
        ):
            for index in np.flatnonzero(hidden):
                if (count := reaches[index].modes) == 1:
                    continue
                fewer = f"One {device} cannot {verb} a double mode"
                if count > 2:
                    fewer = f"Fewer than {count} {device}s cannot {verb} them all"
                raise ComputationError(
                    f"The unstable eigenvalue {_listed([self._values[index]])} is there {count} "
                    f"times with independent modes, and the {device}s miss a combination of them. "
                    f"{fewer}: use at least {count} independent {device}s. On a body of "
                    "revolution, put them a quarter turn apart."
                )
        if unseen.any():
            raise ComputationError(
                f"The {output}s (C) cannot see the unstable mode {_listed(self._values[unseen])}, "
                f"so the gain would leave it unstable. {self._another_output}. On a line of "
                "symmetry, a wake mode shows in the cross-stream velocity alone."
            )
        if unreached.any():
            raise ComputationError(
                f"The system cannot be stabilised: the inputs (B) do not reach the unstable mode "
                f"{_listed(self._values[unreached])}. Move or add an actuator."
            )
        if free := _listed(self._values[unweighed]):
            raise ComputationError(
                f"The weights put no cost on the unstable mode {free}, so the gain would leave it "
                "unstable. Make Q positive definite, or Q − N R⁻¹Nᵀ if there is a cross term."
            )

    def cause_of_miss(self, miss: MissedToleranceError) -> ComputationError:
        if not (cause := self._likely_cause(_WEAK if miss.floor > _USUAL_FLOOR else _FAINT)):
            return miss
        if _USUAL_FLOOR < miss.floor < 1e-4:
            cause += f", or accept a tolerance above {miss.floor:.0e}"
        return ComputationError(f"{miss.finding} {cause}.")

    def cause_of_growth(self, value: complex) -> ComputationError:
        """For an eigenvalue that is unstable in the closed loop."""
        finding = (
            "The gain could not be verified to stabilise the system: the closed loop's eigenvalue "
            f"{_listed([value])} is not safely in the left half-plane."
        )
        if cause := self._likely_cause(_WEAK):
            return ComputationError(f"{finding} {cause}, or ask for a smaller tolerance.")
        return ComputationError(
            f"{finding} Stillwake could not tell why. Try a smaller tolerance, or other weights."
        )

    @property
    def _another_output(self) -> str:
        return f"Move or add {'an' if self._output[0] in 'aeiou' else 'a'} {self._output}"

    def _likely_cause(self, limit: float) -> str:
        """With its mend, if a cosine is below the limit."""
        table = np.array([[each.cosine for each in row] for row in (self._reached, self._weighed)])
        if not table.min(initial=1.0) < limit:
            return ""
        side, index = np.unravel_index(table.argmin(), table.shape)
        if side == 0:
            cause, mend = "inputs (B) hardly reach", "Move or add an actuator"
        elif self._sensed[index].cosine < limit:
            cause, mend = f"{self._output}s (C) hardly see", self._another_output
        else:
            cause, mend = "weights put hardly any cost on", "Weigh the outputs that see it"
        return (
            f"A likely cause is that the {cause} the unstable mode "
            f"{_listed([self._values[index]])}: the cosine between them is {table.min():.1e}. "
            f"{mend}"
        )


def _hidden(reaches: list[_Reach]) -> np.ndarray:
    return np.array([reach.is_hidden for reach in reaches], bool)


def _reaches(
    system: System, ports: Array, modes: list[ComplexArray], values: ComplexArray, corner: float
) -> list[_Reach]:
    """For the left `modes` of each of the `values`.

    A cosine depends on the units of the states, and a port may be huge in fast states, which hides
    nothing. So weak ports pass a low-pass filter too. That takes the fast states out, and changes
    a true reading by a known factor, which tells it from rounding noise.
    """
    comm = system.comm
    if not ports.shape[1]:
        return [_Reach(0.0, 1, True)] * len(values)
    spaces = [_eigenspace(system.dual, *pair) for pair in zip(modes, values, strict=True)]
    lengths = _lengths(system, ports)
    worst = [_worst_mode(inner(comm, ports, X) / lengths[:, None]) for X in spaces]
    reaches = [_Reach(cosine, len(mixture)) for cosine, mixture in worst]
    if min(reach.cosine for reach in reaches) >= _WEAK:
        return reaches
    with system.solver() as solver:
        corner = solver.factor_near(corner, 0.1 * corner)
        filtered = multiply(system.M, solver.solve(ports))
    filtered_lengths = _lengths(system, filtered)
    for index, (X, (cosine, mixture)) in enumerate(zip(spaces, worst, strict=True)):
        if cosine < _WEAK:
            readings = inner(comm, filtered, X)
            cosine = max(cosine, _worst_mode(readings / filtered_lengths[:, None])[0])
            first = inner(comm, ports, X) @ mixture
            second = (corner - values[index]) * readings @ mixture
            is_read = np.any(np.abs(second - first) < _REPEATABLE * np.abs(first))
            is_read &= len(mixture) <= ports.shape[1] and cosine > _UNDERFLOW
            reaches[index] = _Reach(cosine, len(mixture), cosine <= _HIDDEN and not is_read)
    reaches = comm.bcast(reaches)
    if _hidden(reaches).any() and _is_stabilised_densely(replace(system, B=ports)):
        return [reach._replace(is_hidden=False) for reach in reaches]
    return reaches


def _is_stabilised_densely(system: System) -> bool:
    """That disproves a hidden mode. In odd units, a Jordan chain can look like an eigenspace."""
    if not (system.outputs and fits_densely(system, FEW_STATES)):
        return False
    try:
        solve_densely(system, _USUAL_FLOOR, FEW_STATES)
    except MissedToleranceError:
        return False
    return True


def _eigenspace(system: System, modes: ComplexArray, value: complex) -> ComplexArray:
    """The eigenvectors in the span of the modes, orthonormal under M.

    A search returns a vector for each copy of a defective eigenvalue. These span a part of its
    Jordan chain, of which only the head is a mode.
    """
    comm = system.comm
    if not modes.shape[1]:
        return modes
    modes = modes / np.sqrt(np.diag(inner(comm, modes.conj(), multiply(system.M, modes))).real)
    squares, turns = comm.bcast(
        np.linalg.eigh(inner(comm, modes.conj(), multiply(system.M, modes)))
    )
    distinct = squares > _FAINT**2 * squares[-1]
    X = modes @ (turns[:, distinct] / np.sqrt(squares[distinct]))
    coupling = inner(comm, X.conj(), system.apply(X)) - value * np.eye(X.shape[1])
    _, misses, turns = comm.bcast(np.linalg.svd(coupling))
    allowed = max(2 * SAME * abs(value), _ROUNDING * min(row_rates(system)), misses[-1])
    return X @ turns[misses <= allowed].conj().T


def _lengths(system: System, ports: Array) -> Array:
    """In the norm of M⁻¹Π. A port that is zero has an infinite one, and so no cosine."""
    lengths = np.sqrt(np.abs(np.diag(inner(system.comm, ports, system.mass.solve(ports)))))
    return np.where(lengths > 0, lengths, np.inf)


def _worst_mode(cosines: ComplexArray) -> tuple[float, ComplexArray]:
    """The largest cosine that the least-read mixture of the modes has, and that mixture."""
    if not cosines.shape[1]:
        return 1.0, np.ones(1, complex)
    mixture = np.linalg.svd(cosines)[2][-1].conj()
    return float(np.abs(cosines @ mixture).max()), mixture


def _listed(values: ComplexArray | list[complex]) -> str:
    return ", ".join(f"{v.real:.4g} ± {v.imag:.4g}i" if v.imag else f"{v.real:.4g}" for v in values)
