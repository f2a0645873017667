"""A system's response to harmonic loads. Every sweep over frequencies goes through here."""

from contextlib import AbstractContextManager

from numpy.typing import NDArray

from stillwake.core.runtime.errors import SingularMatrixError
from stillwake.core.runtime.parallel import ComplexArray
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.system import System, times_balance


class HarmonicResponse(AbstractContextManager):
    """The V of (iωM − A) V − G P = loads, GᵀV = 0. It holds the factors of the last frequency."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._solvers: dict[System, ShiftedSolver] = {}

    def at(self, loads: NDArray, omega: float) -> ComplexArray:
        return self._solve(self._system, omega, loads)

    def adjoint(self, loads: NDArray, omega: float) -> ComplexArray:
        """The same with (iωM − A)ᴴ, which has factors of its own."""
        return self._solve(self._system.dual, omega, loads.conj()).conj()

    def __exit__(self, *_: object) -> None:
        for solver in self._solvers.values():
            solver.close()

    def _solve(self, system: System, omega: float, loads: NDArray) -> ComplexArray:
        if system not in self._solvers:
            self._solvers[system] = system.balanced.solver(complex_shifts=True)
        try:
            solver = self._solvers[system].factor(1j * float(omega))
        except SingularMatrixError as error:
            raise SingularMatrixError(
                f"The response at ω = {omega:g} cannot be computed: the system has a pole there, "
                "to working precision. Use a frequency beside it."
            ) from error
        return solver.solve(times_balance(system, loads))
