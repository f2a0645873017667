"""The run of a case: what its stages have in common."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from stillwake.case.idle_keys import idle_keys
from stillwake.case.limits import check_level, check_response, check_steps
from stillwake.case.meshed_flow import MeshedFlow
from stillwake.case.sections import section_of
from stillwake.case.settings import Case
from stillwake.case.weights import mixed_units
from stillwake.control.controller import Controller, read_controller
from stillwake.control.riccati.kept import KeptSpace
from stillwake.control.user_law import Harmonic, UserLaw
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, on_root, on_root_only
from stillwake.core.solvers.choice import SolverChoice
from stillwake.flow.coordinates import NO_NONLINEAR_MODE
from stillwake.flow.devices.instruments import Instruments, Readings
from stillwake.flow.devices.sensors import Sensor
from stillwake.flow.remarks import Remark, warning
from stillwake.simulation.continuation import Continuation
from stillwake.stages.runner import Monitor, Run, Stage
from stillwake.store.case_files import store_case
from stillwake.store.fields import device_points, write_fields
from stillwake.store.folder import RunFolder
from stillwake.store.schedules import fixed_times_warnings, load_schedule
from stillwake.store.snapshots import remove_snapshots


def subject_of(case: Case) -> str:
    """What makes two cases the same case, so that one may take over the other's folder."""
    source = case.mesh.geometry or Path(str(case.mesh.file)).name
    return f"'{case.name}' on the mesh {source}"


class FlowRun(Run):
    """`given` is the user's own controller. `neighbour` is the flow of a case that may share it."""

    # The mesh stage sets both.
    flow: MeshedFlow
    instruments: Instruments

    def __init__(
        self,
        case: Case,
        stages: Sequence[Stage],
        folder: RunFolder,
        monitor: Monitor,
        overwrite: bool,
        given: Controller | UserLaw | None = None,
        neighbour: MeshedFlow | None = None,
    ) -> None:
        super().__init__(stages, folder, monitor, overwrite)
        self.case, self.neighbour = case, neighbour
        self.continuation: Continuation | None = None
        """In a sweep: the limit cycles from which the shedding starts."""
        self.kept_space: KeptSpace | None = None
        """In a sweep: the Krylov space from which the gain goes on."""
        SolverChoice(case.solver.direct).require_possible(self.comm)
        check_level(case, self.comm)
        check_steps(case, case.simulation.end, case.simulation.dt)
        self.schedule = load_schedule(self.comm, case, folder.path) if given is None else None
        if self.schedule:
            self.schedule.require_fit(case)
        takes_design = given is None and case.control.feedback != "none"
        self.section = on_root(self.comm, lambda: section_of(case)) if takes_design else None
        """The axisymmetric run whose gain or controller this 3D flow tries."""
        if self.section:
            self.section.require_fit(case)
        self.given, self._was_passed_one = self._checked(given), given is not None
        self._warnings: dict[str, None] = {}

    @property
    def subject(self) -> str:
        return subject_of(self.case)

    @property
    def solver_choice(self) -> SolverChoice:
        return self.flow.domain.solvers.choice

    @property
    def has_gain(self) -> bool:
        """Whether the feedback rests on a gain, be it designed or another run's."""
        case = self.case
        return case.can_close_loop and case.control.feedback != "none" and self.given is None

    @property
    def has_function(self) -> bool:
        """Whether the law is a user's code, whose state and meaning no folder holds."""
        return callable(self.given) and not isinstance(self.given, Harmonic)

    @property
    def designs_feedback(self) -> bool:
        return self.has_gain and not (self.case.control.gain_file or self.schedule)

    @property
    def may_capture(self) -> bool:
        """Whether the case lets a gain schedule be designed."""
        if self.is_robust or self.case.flow.wavenumber or self.case.control.set_points:
            return False
        return self.designs_feedback and self.case.control.capture != "off"

    @property
    def is_robust(self) -> bool:
        """Whether one controller is tuned over the envelope."""
        return self.designs_feedback and self.case.control.feedback == "robust"

    @property
    def samples_sensors(self) -> bool:
        """Whether the feedback reads the sensors, and not the state."""
        return self.given is not None or self.case.control.reads_sensors

    def prepare(self) -> None:
        super().prepare()
        self.solver_choice.direct = self.case.solver.direct
        self.solver_choice.memory_gb = self.case.limits.memory_gb

    def require_devices(self, stage: Stage, reads_sensors: bool = False) -> None:
        if not (self.case.is_instrumented if reads_sensors else self.case.can_close_loop):
            raise InputError(
                f"The {stage.name} stage needs [[actuators]] and [[sensors]]. Add both."
            )

    def require_nonlinear_flow(self, subject: str) -> None:
        if self.case.flow.wavenumber:
            raise InputError(f"{subject} {NO_NONLINEAR_MODE}")

    def require_room(self, chosen: Sequence[Stage]) -> None:
        sizes = self.flow.domain.velocity.size, self.flow.domain.space.dimension
        for stage in chosen:
            if stage.solves_response and not self.folder.load(stage.name, self.fingerprint(stage)):
                check_response(self.case, self.comm, *sizes, stage.name)

    def heading(self) -> dict[str, Any]:
        case, domain = self.case, self.flow.domain
        sizes = {
            "velocity": domain.velocity.size,
            "pressure": domain.pressure.size,
            "inputs": len(case.actuators),
            "outputs": len(case.sensors),
        }
        time_unit = case.force_length / case.flow.speed
        coordinates = domain.space.coordinates
        axis = {"origin": coordinates.origin.tolist(), "radial": coordinates.radial.tolist()}
        return {
            "name": case.name,
            "reynolds": case.reynolds,
            "time_unit": None if time_unit == 1 else time_unit,
            "wavenumber": case.flow.wavenumber if domain.space.dimension == 2 else None,
            "sizes": sizes,
            "symmetry_planes": self.flow.symmetry_planes or None,
            "axis": axis if coordinates.axisymmetric else None,
            "warnings": list(self._warnings),
        }

    def remarks_on_settings(self) -> list[Remark]:
        texts = idle_keys(self.case, self._was_passed_one)
        if self.designs_feedback:
            texts += mixed_units(self.case)
        if self.schedule:
            texts += fixed_times_warnings(self.case, self.instruments.lags)
        return [warning(text) for text in texts]

    def tell(self, remarks: Iterable[Remark]) -> None:
        """Say what is new on this mesh, facts first, and keep the warnings for the summary."""
        for remark in sorted(remarks, key=lambda remark: remark.level):
            if remark.level == "warning":
                self._warnings[remark.text] = None
            if remark not in self.flow.said:
                self.flow.said.add(remark)
                label = f"{'case':<11}" if remark.level == "fact" else f"{remark.level}:"
                self.monitor.say(f"{label} {remark.text}")

    def set_up_folder(self) -> None:
        if not (self.case.simulation.snapshots and self.folder.blocks("snapshots")):
            on_root_only(self.comm, lambda: remove_snapshots(self.folder.path))
        store_case(self.folder, self.flow.with_values(self.case))

    def write_fields(self, name: str, fields: Mapping[str, Array]) -> None:
        path, mesh = self.folder.path / "fields" / f"{name}.vtu", self.flow.mesh
        on_root_only(self.comm, lambda: write_fields(path, mesh, fields) if mesh else None)

    def points_of(self, readings: Readings | None, sensors: Sequence[Sensor]) -> Array:
        """Where the sensors read, for the report."""
        assert readings is not None
        weights = readings.velocity + readings.force
        return device_points(self.flow.domain.space, self.flow.mesh, weights, sensors)

    def _checked(self, given: Controller | UserLaw | None) -> Controller | UserLaw | None:
        control = self.case.control
        ports = len(self.case.actuators), len(self.case.sensors)
        if given is not None and control.feedback == "none":
            raise InputError('A controller was given, but control.feedback is "none". Drop one.')
        if forcing := self.case.forcing:
            if given is not None:
                raise InputError("A controller was given, but the case has [forcing]. Drop one.")
            return forcing.law(ports[0], self.case.force_length / self.case.flow.speed)
        if given is None and (file := control.file) and control.feedback != "none":
            if section := self.section:
                return on_root(self.comm, lambda: section.controller(file, self.case))
            return on_root(self.comm, lambda: read_controller(file, *ports))
        if self.schedule and self.schedule.controllers:
            return self.schedule.controller_at(self.case.reynolds)
        fits = isinstance(given, Controller) and given.D.shape == ports
        if not (given is None or callable(given) or fits):
            raise InputError(
                "The controller must be a function of (t, y), or a stillwake.Controller from "
                f"{ports[1]} sensors to {ports[0]} actuators."
            )
        return given
