"""Which stages a case has, and their run in a locked folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stillwake.capacity import check_level
from stillwake.case import Case
from stillwake.case_file import case_text
from stillwake.control.controller import Controller, read_controller
from stillwake.control.laws import UserLaw
from stillwake.core.errors import InputError, StillwakeError
from stillwake.core.parallel import Comm, on_root
from stillwake.core.settings import spelling, suggestion
from stillwake.display import Display
from stillwake.fields import mesh_arrays, stored_mesh
from stillwake.folder import Record, RunFolder
from stillwake.interrupts import deferred_signals
from stillwake.keys import mesh_key, stage_keys
from stillwake.results import Result
from stillwake.rig import Rig, make_mesh
from stillwake.schedule import check_steps
from stillwake.stages import Stages

STAGES = (
    *("mesh", "steady", "linearize", "spectrum"),
    *("gain", "controller", "reduce", "simulate", "report"),
)


def stage_name(name: str) -> str:
    stage = spelling(name).replace("linearise", "linearize")
    if stage not in STAGES:
        raise InputError(f"There is no stage '{name}'. {suggestion(name, STAGES)}")
    return stage


def subject_of(case: Case) -> str:
    """What makes two cases the same case, so that one may take over the other's folder."""
    source = case.mesh.geometry or Path(str(case.mesh.file)).name
    return f"'{case.name}' on the mesh {source}"


class Runner:
    """Takes a case through its stages in a folder. Pass the `rig` of a neighbouring case."""

    def __init__(
        self,
        case: Case,
        folder: Path,
        controller: Controller | UserLaw | None,
        overwrite: bool,
        display: Display,
        comm: Comm,
        rig: Rig | None = None,
    ) -> None:
        self.case, self.folder, self.rig = case, folder, rig
        self.result: Result | None = None
        self._comm, self._overwrite, self._given = comm, overwrite, controller
        self._display = display
        self.records = RunFolder(comm, self.folder, self._display.say)
        self._stages: Stages | None = None
        check_level(self.case, comm)
        check_steps(self.case, self.case.simulation.end, self.case.simulation.dt)
        self._check_controller()

    def run(self, until: str) -> Result:
        """Do every stage up to and including `until`."""
        chosen = self.stages_until(stage_name(until))
        with self.open() as stages:
            for stage in chosen:
                stages.record(stage)
                self._summarise()
            result = self._summarise()
            if stage_name(until) == "report":
                self.records.report(self._display)
        return result

    @property
    def has_controller(self) -> bool:
        settings = self.case.control
        wanted = settings.feedback == "output" or self._given is not None
        return wanted and settings.feedback != "none" and not callable(self._given)

    def _check_controller(self) -> None:
        case, given = self.case, self._given
        ports = len(case.actuators), len(case.sensors)
        if given is not None and case.control.feedback == "none":
            raise InputError('A controller was given, but control.feedback is "none". Drop one.')
        if given is None and (file := case.control.file) and case.control.feedback != "none":
            self._given = on_root(self._comm, lambda: read_controller(file, *ports))
        fits = isinstance(given, Controller) and given.D.shape == ports
        if not (given is None or callable(given) or fits):
            raise InputError(
                "The controller must be a function of (t, y), or a stillwake.Controller from "
                f"{ports[1]} sensors to {ports[0]} actuators."
            )

    def stages_until(self, last: str) -> list[str]:
        case = self.case
        can_act = case.is_instrumented or (callable(self._given) and bool(case.actuators))
        designed = case.is_instrumented and case.control.feedback != "none" and self._given is None
        applies = {
            "gain": designed,
            "controller": case.is_instrumented and self.has_controller,
            "reduce": case.is_instrumented,
            "simulate": can_act or case.control.feedback == "none",
        }
        if not applies.get(last, True) and not case.is_instrumented:
            raise InputError(f"The {last} stage needs [[actuators]] and [[sensors]]. Add both.")
        if last == "report" and not applies["simulate"]:
            self._display.say(
                "note: without both actuators and sensors the run ends at the spectrum. "
                'Set control.feedback = "none" to simulate the free flow.'
            )
        wanted = STAGES[1 : min(STAGES.index(last) + 1, len(STAGES) - 1)]
        return [stage for stage in wanted if applies.get(stage, True)]

    @contextmanager
    def open(self) -> Iterator[Stages]:
        """The folder is locked only inside, so that a notebook can keep several studies on it."""
        subject = subject_of(self.case)
        with deferred_signals(), self.records.claim(subject, self._overwrite):
            stages = self._stages = self._stages or self.prepare()
            self.records.begin(subject, stages.keys)
            self.records.write("case.toml", case_text(self.case, self.folder))
            if self.records.load("mesh", stages.keys["mesh"]) is None:
                arrays = mesh_arrays(mesh) if (mesh := stages.rig.mesh) else {}
                self.records.save("mesh", stages.keys["mesh"], Record(arrays=arrays))
            self._summarise()
            try:
                yield stages
            except StillwakeError:
                self._summarise()
                raise
            self._summarise()

    def close(self) -> None:
        """Free all but the rig."""
        if self._stages is not None:
            self._stages.close()
        self._stages = None

    def prepare(self) -> Stages:
        """Everything that can be wrong with a case shows here, before the folder is changed."""
        case, comm = self.case, self._comm
        with self._display.stage("mesh"):
            key = mesh_key(case, comm)
            if self.rig is None or not self.rig.serves(case, key):
                stored = self.records.load("mesh", key)
                mesh = make_mesh(case, comm) if stored is None else None
                if stored is not None and stored.arrays:
                    mesh = stored_mesh(stored.arrays)
                self.rig = Rig(case, comm, mesh, key)
            instruments = self.rig.instruments(case)
        keys = stage_keys(case, key, self.rig.domain, instruments, self._given)
        return Stages(case, self.rig, instruments, self._given, keys, self.records, self._display)

    def _summarise(self) -> Result:
        case, domain = self.case, self.rig and self.rig.domain
        sizes = domain and {
            "velocity": domain.velocity.size,
            "pressure": domain.pressure.size,
            "inputs": len(case.actuators),
            "outputs": len(case.sensors),
        }
        self.result = self.records.summarise(name=case.name, reynolds=case.reynolds, sizes=sizes)
        return self.result
