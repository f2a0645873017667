"""The Python face of a run."""

import math
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from importlib.metadata import version
from numbers import Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from stillwake.case.changes import plain
from stillwake.case.file import CaseSource, load_case
from stillwake.case.settings import Case
from stillwake.control.controller import Controller
from stillwake.control.user_law import UserLaw
from stillwake.core.arguments import positive_number
from stillwake.core.eigen.spectrum import Spectrum
from stillwake.core.reprs import short_repr
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, on_root, on_root_only
from stillwake.core.system import System
from stillwake.flow.functions.results import Functions, Sources
from stillwake.flow.stepper import Simulation
from stillwake.reduction.statespace import StateSpace
from stillwake.reporting.display import Display
from stillwake.reporting.final_step import report
from stillwake.simulation.flow_bases import FlowBases
from stillwake.simulation.placement.rules import Aim
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN, borrowed_key
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.matrices.run import MatrixRun
from stillwake.stages.mesh import MESH
from stillwake.stages.nonlinear.from_case import (
    follow_inflow,
    perturbed_flow,
    scales_with_inflow,
    time_scales,
)
from stillwake.stages.nonlinear.shedding import shedding_flows
from stillwake.stages.nonlinear.simulate import SIMULATE
from stillwake.stages.order import (
    FLOW_STAGES,
    MATRIX_STAGES,
    REPORT,
    run_folder,
    stage_name,
    stage_names,
)
from stillwake.stages.place import PLACE
from stillwake.stages.reduce import REDUCE, stored_bases
from stillwake.stages.runner import Stage
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.steady import STEADY
from stillwake.store.fingerprints import fingerprint, is_built_in
from stillwake.store.folder import file_name
from stillwake.store.receipt import finished_stages, write_receipt
from stillwake.store.results import Result, load_result


class Study:
    """A case and its run folder. Asking for a result runs the stages that it needs.

    Args:
        case: A `Case`, or what `load_case` takes: a built-in name, a file or a dict.
        output: The run folder; by default `runs/NAME-reRE`.
        controller: Replaces the designed feedback: a `Controller`, or a function that gives the
            input. That takes the time and the sensors' reading, (t, y); the state too, (t, y, v);
            or (t) alone, which forces the flow in open loop.
        overwrite: Whether the results of a different case in the folder may be replaced.
        verbose: Whether rank 0 prints notes and progress.
        comm: The ranks that share the work. All of them make the same calls.

    Example:
        >>> coarse = sw.Study(case, "runs/coarse")
        >>> coarse.spectrum.stable, coarse.system.inputs
        (False, 2)
    """

    def __init__(
        self,
        case: CaseSource,
        output: str | Path | None = None,
        *,
        controller: Controller | UserLaw | None = None,
        overwrite: bool = False,
        verbose: bool = False,
        comm: Comm = MPI.COMM_WORLD,
    ) -> None:
        self.case = load_case(case)
        self.folder = _usual_folder(self.case) if output is None else Path(output).expanduser()
        self._display = Display(comm, verbose)
        folder = run_folder(comm, self.folder, self._display)
        self._run = FlowRun(self.case, FLOW_STAGES, folder, self._display, overwrite, controller)

    def __repr__(self) -> str:
        return short_repr(self, case=self.case, folder=str(self.folder))

    def run(self, until: str = "report", *, skip: str | Iterable[str] = ()) -> Result:
        """Do the stages that the folder lacks.

        Args:
            until: The last stage to do.
            skip: Stages to leave out, such as "reduce". No later one may need them.

        Returns:
            The figures of all finished stages.
        """
        return run_through(self._run, until, self._display, stage_names(skip))

    @property
    def system(self) -> System:
        """The linearisation about the steady state."""
        return self._product(LINEARIZE).system

    @property
    def spectrum(self) -> Spectrum:
        """The open loop's rightmost `eigenvalues`, and their `modes`."""
        return self._product(SPECTRUM)

    @property
    def gain(self) -> Array:
        """K for `system.closed_loop`, in the order of gain.mat. Under MPI, this rank's columns."""
        return self._product(GAIN).copy()

    @property
    def model(self) -> StateSpace:
        """The reduced model."""
        # Not kept in memory, so that it belongs to the `bases` even if the stage is done again.
        with self._run.open([REDUCE]) as run:
            return REDUCE.load(run)

    @property
    def bases(self) -> FlowBases:
        """Those of `model`, read from the folder: `to_states(flow)`, and `function(x, u)` back."""
        with self._run.open([REDUCE]) as run:
            return stored_bases(run)

    @property
    def controller(self) -> Controller:
        """The controller that works from the sensors alone."""
        if not self._run.samples_sensors or callable(self._run.given):
            raise InputError('This case has no controller. Set control.feedback = "output".')
        return self._product(CONTROLLER)

    def functions(
        self, V: dolfinx.fem.FunctionSpace | None = None, Q: dolfinx.fem.FunctionSpace | None = None
    ) -> Functions:
        """Give the results to DOLFINx. Reading one of them runs the stages that it needs.

        Args:
            V: The space that they are wanted in; by default the one that they were found in. P2
                on the case's cells takes them exactly, in any order and partition. Into any other
                they are interpolated, with a warning. With a temperature, a vector space takes
                the velocity, a scalar one the temperature, and one with a further component both.
                With a `flow.wavenumber`, the velocity has three components.
            Q: The same for the pressure; by default P1 on the mesh of V.

        Returns:
            The Functions `base_flow` and `pressure`, and the lists `modes`, `adjoints`, `gain`,
            `actuators` and `sensors`. Its `help` says what each means.

        Example:
            >>> fields = study.functions()
            >>> fields.base_flow.ufl_shape, len(fields.gain), len(fields.sensors)
            ((2,), 2, 7)
        """
        with self._run.open() as run:
            space = run.flow.domain.space
        sources = Sources(
            steady=partial(self._product, STEADY),
            linear=partial(self._product, LINEARIZE),
            spectrum=partial(self._product, SPECTRUM),
            gain=partial(self._product, GAIN),
        )
        return Functions(space, sources, V, Q)

    def simulation(
        self,
        *,
        dt: float | None = None,
        disturbance: float | None = None,
        phase: float | None = None,
    ) -> Simulation:
        """The nonlinear flow, with any disturbances and `simulation.inflow`, for your own loop.

        Args:
            dt: The time step; by default the case's.
            disturbance: The top speed of the unstable modes at the start, over the case's speed;
                by default the case's.
            phase: Starts from developed shedding instead, this many periods after the state that
                the `shedding` stage keeps.

        Returns:
            The flow at t = 0.
        """
        for name, value in (("dt", dt), ("disturbance", disturbance), ("phase", phase)):
            if value is not None and (value != 0 or name == "dt"):
                positive_number(name, value)
        if phase is not None and disturbance is not None:
            raise InputError("A flow starts from a disturbance or at a phase. Give one.")
        with self._run.open() as run:
            if phase is not None:
                flow = shedding_flows(run, dt, [phase])[0]
            else:
                scales = run.shared(time_scales)
                kick = scales.kick if disturbance is None else disturbance
                flow = perturbed_flow(run, dt or scales_with_inflow(run, scales).dt, kick)
            follow_inflow(run, flow)
        flow.seed = self.case.control.seed
        return flow

    def simulations(self, phases: Iterable[float], *, dt: float | None = None) -> list[Simulation]:
        """Several flows in developed shedding, which `step_together` advances by one solve.

        Args:
            phases: One for each flow, as for `simulation`.
            dt: The time step; by default the case's.

        Returns:
            The flows at t = 0, in that order.
        """
        listed = list(phases) if isinstance(phases, Iterable) else []
        if not listed or not all(isinstance(p, Real) and 0 <= p < math.inf for p in listed):
            raise InputError(f"phases must list numbers from 0 up, such as [0, 0.5], not {phases}.")
        if dt is not None:
            positive_number("dt", dt)
        with self._run.open() as run:
            flows = shedding_flows(run, dt, listed)
            for flow in flows:
                flow.seed = self.case.control.seed
                follow_inflow(run, flow)
        return flows

    def _product[Product](self, stage: Stage[FlowRun, Product]) -> Product:
        with self._run.open([stage]) as run:
            return run.product(stage)


def run(
    case: CaseSource,
    output: str | Path | None = None,
    *,
    until: str = "report",
    skip: str | Iterable[str] = (),
    controller: Controller | UserLaw | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Result:
    """Take a case through its stages, going on from what its folder holds.

    Args:
        case: A `Case`, or what `load_case` takes: a built-in name, a file or a dict.
        output: The run folder; by default `runs/NAME-reRE`.
        until: The last stage to do.
        skip: Stages to leave out, such as "reduce". No later one may need them.
        controller: Replaces the designed feedback: a `Controller`, or a function that gives the
            input. That takes the time and the sensors' reading, (t, y); the state too, (t, y, v);
            or (t) alone, which forces the flow in open loop.
        overwrite: Whether the results of a different case in the folder may be replaced.
        verbose: Whether rank 0 prints notes and progress.
        comm: The ranks that share the work. All of them make the same call.

    Returns:
        The figures of all finished stages.

    Example:
        >>> result = sw.run(case, "runs/coarse", until="steady")
        >>> round(result.steady.drag, 1)
        1.7
    """
    study = Study(
        case, output, controller=controller, overwrite=overwrite, verbose=verbose, comm=comm
    )
    return study.run(until, skip=skip)


def place(
    case: CaseSource,
    output: str | Path | None = None,
    *,
    actuators: int | None = None,
    sensors: int | None = None,
    aim: Aim | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Result:
    """Choose where a case's actuators and sensors go, and write that case as placed.toml.

    The case's `[placement]` table says where they may go. The arguments override it.

    Args:
        case: A `Case`, or what `load_case` takes. It need not have any devices.
        output: The run folder; by default `runs/NAME-reRE-placement`.
        actuators: How many to place; by default as many as the case has, or 2.
        sensors: The same for the sensors, or 3.
        aim: "cost" for the least H2 cost, "margin" for the largest disk margin, or "balanced" for
            the least cost that keeps the margin of the given places.
        overwrite: Whether the results of a different case in the folder may be replaced.
        verbose: Whether rank 0 prints notes and progress.
        comm: The ranks that share the work. All of them make the same call.

    Returns:
        The figures. `placement` compares the places before and after, on the full system.

    Example:
        >>> found = sw.place(case.updated(reynolds=250), actuators=1, sensors=1, aim="cost")
        >>> len(sw.load_case(found.folder / "placed.toml").sensors)
        1
    """
    asked = {"actuators": actuators, "sensors": sensors, "aim": aim}
    loaded = load_case(case).updated(
        {f"placement.{k}": v for k, v in asked.items() if v is not None}
    )
    folder = _usual_folder(loaded, "-placement") if output is None else output
    study = Study(loaded, folder, overwrite=overwrite, verbose=verbose, comm=comm)
    return study._run.through(PLACE.name, lambda: report(study._run.folder, study._display))


def _usual_folder(case: Case, ending: str = "") -> Path:
    return Path("runs", file_name(f"{case.name}-re{case.reynolds:.10g}") + ending)


def run_through(run: FlowRun, until: str, display: Display, skip: Collection[str] = ()) -> Result:
    """The stages up to the one that a user named, which may be the report."""
    last = stage_name(until)
    if last == REPORT and not (SIMULATE.applies(run) or run.case.flow.wavenumber):
        display.say(
            "note: without both actuators and sensors the run ends at the spectrum. "
            'Set control.feedback = "none" to simulate the free flow.'
        )
    request, path = _request(run, last, skip), run.folder.path

    def earlier_answer() -> tuple[list[str], Result] | None:
        stages = finished_stages(path, request) if request else None
        return None if stages is None else (stages, load_result(path))

    def finish() -> None:
        stands_alone = any(stage.stands_alone and stage.name == last for stage in run.stages)
        if (last == REPORT or stands_alone) and REPORT not in skip:
            report(run.folder, display)
        stages = [name for name, announced in run.met.items() if announced]
        on_root_only(run.comm, lambda: write_receipt(path, request, stages) if request else None)

    if answer := on_root(run.comm, earlier_answer):
        stages, run.result = answer
        for name in stages:
            display.say(f"{name:<11} kept from an earlier run")
        return run.result
    return run.through(last, finish, skip)


def _request(run: FlowRun, last: str, skip: Collection[str]) -> str | None:
    """A fingerprint of all that is asked; None if a user's code takes part, which may change."""
    case = run.case
    kinds = [*case.boundaries.values(), *case.actuators, *case.sensors, *case.objectives]
    kinds += [*case.disturbances, *case.terms]
    if (run.given is not None and not case.forcing) or not all(map(is_built_in, kinds)):
        return None
    asked = plain(case), run.fingerprint(MESH), run.shared(borrowed_key), last, list(skip)
    return fingerprint(*asked, run.comm.size, version("stillwake"))


def run_matrices(
    path: Path, stage: str, options: Mapping[str, Any], output: Path | None, overwrite: bool
) -> Result:
    """One stage, with the options of its command, on the system in a file."""
    display = Display(MPI.COMM_WORLD, verbose=True)
    output = output or Path("runs", file_name(f"{path.resolve().stem}-matrices"))
    folder = run_folder(MPI.COMM_WORLD, output, display)
    run = MatrixRun(path, stage, options, MATRIX_STAGES, folder, display, overwrite)
    return run.through(REPORT, lambda: report(folder, display))
