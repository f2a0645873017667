"""The Python face of a run."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

from stillwake.case import Case
from stillwake.case_file import load_case
from stillwake.control.controller import Controller
from stillwake.control.laws import UserLaw
from stillwake.core.errors import InputError
from stillwake.core.parallel import Array, Comm
from stillwake.core.spectrum import Spectrum
from stillwake.core.system import System
from stillwake.display import Display
from stillwake.flow.stepper import Simulation
from stillwake.folder import file_name
from stillwake.reduction.statespace import StateSpace
from stillwake.results import Result
from stillwake.runner import Runner


class Study:
    """A case and its run folder. Asking for a result runs the stages that it needs.

    Under MPI, all ranks of `comm` make the same calls. `controller` replaces the designed
    feedback with a `Controller`, or with a function of the time and the sensors' reading.
    """

    def __init__(
        self,
        case: Case | str | Path,
        output: str | Path | None = None,
        *,
        controller: Controller | UserLaw | None = None,
        overwrite: bool = False,
        verbose: bool = False,
        comm: Comm = MPI.COMM_WORLD,
    ) -> None:
        self.case = case if isinstance(case, Case) else load_case(case)
        default = Path("runs", file_name(f"{self.case.name}-re{self.case.reynolds:.10g}"))
        self.folder = default if output is None else Path(output).expanduser()
        display = Display(comm, verbose)
        self._runner = Runner(self.case, self.folder, controller, overwrite, display, comm)

    def run(self, until: str = "report") -> Result:
        """Do every stage up to and including `until`."""
        return self._runner.run(until)

    @property
    def system(self) -> System:
        with self._runner.open() as stages:
            return stages.linear.system

    @property
    def spectrum(self) -> Spectrum:
        with self._runner.open() as stages:
            return stages.spectrum

    @property
    def gain(self) -> Array:
        """This rank's columns of K, for `system.closed_loop`."""
        with self._runner.open() as stages:
            return stages.gain

    @property
    def model(self) -> StateSpace:
        with self._runner.open() as stages:
            return stages.model

    @property
    def controller(self) -> Controller:
        if not self._runner.has_controller:
            raise InputError('This case has no controller. Set control.feedback = "output".')
        with self._runner.open() as stages:
            return stages.controller

    def simulation(
        self, *, dt: float | None = None, disturbance: float | None = None
    ) -> Simulation:
        """The nonlinear flow at t = 0, to step in your own loop. The defaults are the case's."""
        for name, value in (("dt", dt), ("disturbance", disturbance)):
            if value is not None and not (value > 0 or (value == 0 and name != "dt")):
                raise InputError(f"{name} must be positive, not {value}.")
        with self._runner.open() as stages:
            kick = stages.schedule.kick if disturbance is None else disturbance
            return stages.simulation(dt or stages.schedule.dt, kick)


def run(
    case: Case | str | Path,
    output: str | Path | None = None,
    *,
    until: str = "report",
    **options: Any,
) -> Result:
    """`Study(case, output, **options).run(until)`."""
    return Study(case, output, **options).run(until)
