"""How well the cost sees each unstable mode, and the inputs reach it: why a design fails."""

import numpy as np

from stillwake.control.riccati import MissedToleranceError
from stillwake.core.blocks import inner
from stillwake.core.errors import ComputationError
from stillwake.core.parallel import Array, ComplexArray
from stillwake.core.spectrum import Spectrum, left_modes
from stillwake.core.system import System

# Cosines between a mode and a sensor or an actuator. The first is within the eigenvector's own
# error, the second explains any failure, and the third one that rounding caused.
_HIDDEN, _FAINT, _WEAK = 1e-9, 1e-5, 1e-3
# Well-posed equations are solved at least this closely.
_USUAL_FLOOR = 1e-11
_SAME = 1e-6


class GrowingModes:
    """The unstable modes in the `spectrum` of `weighted`, which is `plant` with its cost."""

    def __init__(self, plant: System, weighted: System, spectrum: Spectrum) -> None:
        self._values = values = spectrum.eigenvalues[spectrum.unstable]
        self._sensed = self._weighed = self._reached = np.ones(len(values))
        if len(values):
            modes = spectrum.modes[:, spectrum.unstable]
            self._sensed = _cosines(plant, plant.C.T, modes)
            self._weighed = _cosines(plant, weighted.C.T, modes)
            adjoint = left_modes(weighted, list(values))
            nearest = np.abs(adjoint.eigenvalues - values[:, None]).argmin(axis=1)
            self._reached = _cosines(plant, plant.B, adjoint.modes[:, nearest])

    def refuse_hidden(self) -> None:
        unweighed = self._weighed <= _HIDDEN
        if unseen := _listed(self._values[unweighed & (self._sensed <= _HIDDEN)]):
            raise ComputationError(
                f"The sensors (C) cannot see the unstable mode {unseen}, so the gain would leave "
                "it unstable. Move or add a sensor. On a line of symmetry, a wake mode shows in "
                "the cross-stream velocity alone."
            )
        if unreached := _listed(self._values[self._reached <= _HIDDEN]):
            raise ComputationError(
                f"The system cannot be stabilised: the inputs (B) do not reach the unstable mode "
                f"{unreached}. Move or add an actuator."
            )
        if free := _listed(self._values[unweighed]):
            raise ComputationError(
                f"The weights put no cost on the unstable mode {free}, so the gain would leave it "
                "unstable. Make Q positive definite, or Q − N R⁻¹Nᵀ if there is a cross term."
            )

    def cause_of_miss(self, miss: MissedToleranceError) -> ComputationError:
        from_rounding = miss.floor > _USUAL_FLOOR
        for cause, mend in (self._weakest(_WEAK if from_rounding else _FAINT), self._repeated()):
            if cause:
                if _USUAL_FLOOR < miss.floor < 1e-4:
                    mend += f", or accept a tolerance above {miss.floor:.0e}"
                return ComputationError(f"{cause} {miss.finding} {mend}.")
        if miss.floor == np.inf and len(self._values):
            return ComputationError(
                f"{miss} The unstable modes are {_listed(self._values)}; a repeated one needs an "
                "actuator for each copy."
            )
        return miss

    def cause_of_growth(self, value: complex) -> ComputationError:
        """For an eigenvalue that is unstable in the closed loop."""
        finding = f"The gain does not stabilise the system: {_listed([value])} stays unstable."
        for cause, mend in (self._weakest(_WEAK), self._repeated()):
            if cause:
                return ComputationError(
                    f"{cause} {finding} {mend}, or ask for a smaller tolerance."
                )
        return ComputationError(
            f"{finding} The sensors hardly see that mode, or the inputs hardly reach it. Move or "
            "add some, or ask for a smaller tolerance."
        )

    def _weakest(self, limit: float) -> tuple[str, str]:
        """The cause and the mend, if a cosine is below the limit."""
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
            return f"The sensors (C) hardly see {mode}", "Move or add a sensor"
        return f"The weights put hardly any cost on {mode}", "Weigh the outputs that see it"

    def _repeated(self) -> tuple[str, str]:
        values = self._values
        counts = np.sum(np.abs(values - values[:, None]) <= _SAME * np.abs(values), axis=1)
        if counts.max(initial=0) < 2:
            return "", ""
        value = _listed([values[counts.argmax()]])
        return (
            f"The unstable eigenvalue {value} is there {counts.max()} times.",
            "Use at least as many independent actuators, and as many sensors",
        )


def _cosines(system: System, ports: Array, modes: ComplexArray) -> Array:
    """For each mode, the largest cosine with a column of B or Cᵀ, in the M inner product."""
    if not ports.shape[1]:
        return np.zeros(modes.shape[1])
    lengths = np.sqrt(np.abs(np.diag(inner(system.comm, ports, system.mass.solve(ports)))))
    readings = np.abs(inner(system.comm, ports, modes))
    return np.max(readings / np.where(lengths > 0, lengths, np.inf)[:, None], axis=0)


def _listed(values: ComplexArray | list[complex]) -> str:
    return ", ".join(f"{v.real:.4g} ± {v.imag:.4g}i" if v.imag else f"{v.real:.4g}" for v in values)
