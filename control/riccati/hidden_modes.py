"""The observability and the controllability of each unstable mode: why a design fails."""

from contextlib import closing

import numpy as np

from stillwake.control.riccati.convergence import MissedToleranceError
from stillwake.core.blocks import inner
from stillwake.core.eigen.eigenspaces import groups_of
from stillwake.core.eigen.spectrum import Spectrum, left_modes
from stillwake.core.runtime.errors import ComputationError
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System

# Cosines between a mode and a sensor or an actuator. The first is within the eigenvector's own
# error, the second explains any failure, and the third one that rounding caused.
_HIDDEN, _FAINT, _WEAK = 1e-9, 1e-5, 1e-3
# Well-posed equations are solved at least this closely.
_USUAL_FLOOR = 1e-11
# A filter with its corner this far above the unstable modes passes them all alike.
_ABOVE_MODES = 100


class GrowingModes:
    """The unstable modes in the `spectrum` of `weighted`, which is `plant` with its cost.

    A multiple eigenvalue counts by the worst mode of its eigenspace. `output` is what the messages
    call a row of C.
    """

    def __init__(
        self, plant: System, weighted: System, spectrum: Spectrum, output: str = "sensor"
    ) -> None:
        values, self._output = spectrum.eigenvalues[spectrum.unstable], output
        spaces = groups_of(values)
        self._values = np.array([values[space][0] for space in spaces], complex)
        self._counts = spaces.sum(axis=1)
        self._sensed = self._weighed = self._reached = np.ones(len(spaces))
        if len(values):
            modes = [spectrum.modes[:, spectrum.unstable][:, space] for space in spaces]
            self._sensed = _best_cosines(plant.dual, plant.C.T, modes, self._values)
            self._weighed = _best_cosines(plant.dual, weighted.C.T, modes, self._values)
            if spectrum.adjoint is None:
                left = left_modes(weighted, list(values))
                found, W = left.eigenvalues, left.modes
            else:
                found, W = spectrum.eigenvalues[spectrum.foremost], spectrum.adjoint
            nearest = np.abs(found - self._values[:, None]).argsort(axis=1)
            adjoints = [W[:, row[:count]] for row, count in zip(nearest, self._counts, strict=True)]
            self._reached = _best_cosines(plant, plant.B, adjoints, self._values)

    def refuse_hidden(self) -> None:
        unweighed, output = self._weighed <= _HIDDEN, self._output
        unseen, unreached = unweighed & (self._sensed <= _HIDDEN), self._reached <= _HIDDEN
        for hidden, device, verb in ((unreached, "actuator", "hold"), (unseen, output, "see")):
            for index in np.flatnonzero(hidden & (self._counts > 1)):
                count, value = self._counts[index], _listed([self._values[index]])
                fewer = f"One {device} cannot {verb} a double mode"
                if count > 2:
                    fewer = f"Fewer than {count} {device}s cannot {verb} them all"
                raise ComputationError(
                    f"The unstable eigenvalue {value} is there {count} times, and the {device}s "
                    f"miss a combination of its modes. {fewer}: use at least {count} independent "
                    f"{device}s. On a body of revolution, put them a quarter turn apart."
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
        from_rounding = miss.floor > _USUAL_FLOOR
        for cause, fix in (self._weakest(_WEAK if from_rounding else _FAINT), self._repeated()):
            if cause:
                if _USUAL_FLOOR < miss.floor < 1e-4:
                    fix += f", or accept a tolerance above {miss.floor:.0e}"
                return ComputationError(f"{cause} {miss.finding} {fix}.")
        if miss.floor == np.inf and len(self._values):
            return ComputationError(
                f"{miss} The unstable modes are {_listed(self._values)}; a repeated one needs an "
                "actuator for each copy."
            )
        return miss

    def cause_of_growth(self, value: complex) -> ComputationError:
        """For an eigenvalue that is unstable in the closed loop."""
        finding = f"The gain does not stabilise the system: {_listed([value])} stays unstable."
        for cause, fix in (self._weakest(_WEAK), self._repeated()):
            if cause:
                return ComputationError(f"{cause} {finding} {fix}, or ask for a smaller tolerance.")
        return ComputationError(
            f"{finding} The {self._output}s hardly see that mode, or the inputs hardly reach it. "
            "Move or add some, or ask for a smaller tolerance."
        )

    @property
    def _another_output(self) -> str:
        return f"Move or add {'an' if self._output[0] in 'aeiou' else 'a'} {self._output}"

    def _weakest(self, limit: float) -> tuple[str, str]:
        """The cause and the fix, if a cosine is below the limit."""
        table = np.array([self._reached, self._weighed])
        if not table.min(initial=1.0) < limit:
            return "", ""
        side, index = np.unravel_index(table.argmin(), table.shape)
        mode = (
            f"the unstable mode {_listed([self._values[index]])}: the cosine between them is "
            f"{table.min():.1e}."
        )
        if side == 0:
            return f"The inputs (B) hardly reach {mode}", "Move or add an actuator"
        if self._sensed[index] < limit:
            return f"The {self._output}s (C) hardly see {mode}", self._another_output
        return f"The weights put hardly any cost on {mode}", "Weigh the outputs that see it"

    def _repeated(self) -> tuple[str, str]:
        counts = self._counts
        if counts.max(initial=0) < 2:
            return "", ""
        value = _listed([self._values[counts.argmax()]])
        return (
            f"The unstable eigenvalue {value} is there {counts.max()} times.",
            f"Use at least as many independent actuators, and as many {self._output}s",
        )


def _best_cosines(
    system: System, ports: Array, spaces: list[ComplexArray], values: ComplexArray
) -> Array:
    """A port may be huge in fast states, which hides nothing. A low-pass filter takes those out."""
    cosines = _cosines(system, ports, spaces)
    if cosines.min() < _WEAK and ports.shape[1] and values.any():
        corner = _ABOVE_MODES * float(np.abs(values).max())
        with closing(ShiftedSolver(system)) as solver:
            solver.factor_near(corner, 0.1 * corner)
            filtered = multiply(system.M, solver.solve(ports))
        cosines = np.maximum(cosines, _cosines(system, filtered, spaces))
    return cosines


def _cosines(system: System, ports: Array, spaces: list[ComplexArray]) -> Array:
    """For each eigenspace, its worst mode's largest cosine with a column of B or Cᵀ, under M."""
    comm, cosines = system.comm, np.zeros(len(spaces))
    if not ports.shape[1]:
        return cosines
    lengths = np.sqrt(np.abs(np.diag(inner(comm, ports, system.mass.solve(ports)))))
    for index, modes in enumerate(spaces):
        squares, turns = np.linalg.eigh(inner(comm, modes.conj(), multiply(system.M, modes)))
        # The copies of a defective eigenvalue share one mode.
        distinct = squares > _FAINT**2 * squares[-1]
        readings = inner(comm, ports, modes) @ (turns[:, distinct] / np.sqrt(squares[distinct]))
        readings /= np.where(lengths > 0, lengths, np.inf)[:, None]
        cosines[index] = np.abs(readings @ np.linalg.svd(readings)[2][-1].conj()).max()
    return cosines


def _listed(values: ComplexArray | list[complex]) -> str:
    return ", ".join(f"{v.real:.4g} ± {v.imag:.4g}i" if v.imag else f"{v.real:.4g}" for v in values)
