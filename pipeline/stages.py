"""The stages of a flow. Each is computed when it is first needed, unless the folder has it."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from stillwake.case import Case
from stillwake.control.controller import Controller
from stillwake.control.laws import (
    UserLaw,
)
from stillwake.control.lqg import check_controller, design_controller
from stillwake.control.lqr import stabilize
from stillwake.control.riccati import RiccatiSolution, solve_riccati
from stillwake.core.errors import InputError
from stillwake.core.mat_writer import write_system
from stillwake.core.parallel import Array, on_root_only
from stillwake.core.progress import Progress
from stillwake.core.spectrum import Spectrum, rightmost
from stillwake.display import Display
from stillwake.fields import device_points, nodal, nodal_pressure, write_fields
from stillwake.flow.instruments import Instruments
from stillwake.flow.linearization import Linearization, linearize
from stillwake.flow.steady import SteadyState, body_forces
from stillwake.flow.stepper import Simulation
from stillwake.folder import Record, RunFolder
from stillwake.reduction.statespace import StateSpace
from stillwake.rig import Rig
from stillwake.schedule import Schedule, disturbance, plan
from stillwake.simulate_stage import simulate
from stillwake.system_stages import (
    gain_record,
    pairs,
    reduction_record,
    riccati_options,
    stored_gain,
)


class Stages:
    def __init__(
        self,
        case: Case,
        rig: Rig,
        instruments: Instruments,
        given: Controller | UserLaw | None,
        keys: Mapping[str, str],
        folder: RunFolder,
        display: Display,
    ) -> None:
        self.case, self.rig, self.keys, self.given = case, rig, keys, given
        self._instruments, self.folder, self.display = instruments, folder, display
        self._domain, self._space, self._comm = rig.domain, rig.domain.space, rig.domain.comm
        self._riccati: RiccatiSolution | None = None
        self._met: set[str] = set()

    def record(self, stage: str) -> Record:
        """The stage's record, after it and all that it needs have been done."""
        record = self.folder.load(stage, self.keys[stage])
        if record is None:
            for earlier in self._needs(stage):
                self.record(earlier)
            compute: Callable[[Progress], Record] = getattr(self, f"_compute_{stage}")
            self.folder.discard(stage)
            with self.display.stage(stage) as progress:
                record = self.folder.save(stage, self.keys[stage], compute(progress))
        elif stage not in self._met:
            self.display.say(f"{stage:<11} kept from an earlier run")
        self._met.add(stage)
        return record

    @cached_property
    def steady(self) -> SteadyState:
        record, space = self.record("steady"), self._space
        velocity = space.nodes.scatter(record.arrays.get("velocity")).ravel()
        pressure = space.vertices.scatter(record.arrays.get("pressure"))
        residual = record.figures["steady"]["residual"]
        self.rig.last = SteadyState(
            self.case.reynolds, self.case.viscosity, velocity, pressure, residual
        )
        return self.rig.last

    @cached_property
    def linear(self) -> Linearization:
        # Assembling again is quicker than reading system.mat, and needs no whole matrix.
        return linearize(self._domain, self._instruments, self.steady)

    @cached_property
    def spectrum(self) -> Spectrum:
        record = self.record("spectrum")
        values = np.array(record.figures["spectrum"]["open_loop"]) @ np.array([1, 1j])
        return Spectrum(values, self._domain.velocity.scatter(record.arrays.get("modes")))

    @cached_property
    def gain(self) -> Array:
        return stored_gain(self.linear.system, self.record("gain"))

    @cached_property
    def controller(self) -> Controller:
        stored = self._comm.bcast(self.record("controller").arrays)
        return Controller(**{name: stored[name] for name in "ABCDW" if name in stored})

    @cached_property
    def model(self) -> StateSpace:
        stored = self._comm.bcast(self.record("reduce").arrays)
        return StateSpace(*(stored[name] for name in "ABCD"))

    @cached_property
    def schedule(self) -> Schedule:
        return plan(self.case, self.linear, self.spectrum, "controller" in self.keys)

    def simulation(self, dt: float, kick: float) -> Simulation:
        start = disturbance(self.linear, self.spectrum, kick * self.case.flow.speed)
        return Simulation(self.linear, dt, start)

    def close(self) -> None:
        """Free the matrices that belong to this Reynolds number."""
        if "linear" in vars(self):
            self.linear.close()

    def _needs(self, stage: str) -> list[str]:
        if stage in ("gain", "controller", "reduce") and not self.case.is_instrumented:
            raise InputError(f"The {stage} stage needs [[actuators]] and [[sensors]]. Add both.")
        needs = {"steady": [], "linearize": ["steady"], "spectrum": ["steady"]}.get(
            stage, ["spectrum"]
        )
        if stage == "controller" and self.given is None:
            needs.append("gain")
        if stage == "reduce" and self.case.reduction.loop == "closed":
            needs.append("gain")
        if (
            stage == "simulate"
            and self.case.control.feedback != "none"
            and not callable(self.given)
        ):
            needs.append("controller" if "controller" in self.keys else "gain")
        return needs

    def write_fields(self, name: str, fields: Mapping[str, Array]) -> None:
        path, mesh = self.folder.path / "fields" / f"{name}.vtu", self.rig.mesh
        on_root_only(self._comm, lambda: write_fields(path, mesh, fields) if mesh else None)

    def _compute_steady(self, progress: Progress) -> Record:
        state = self.rig.steady_state(self.case, progress)
        if not self.rig.shared:
            self._domain.newton_solver.close()
        figures = {"residual": state.residual}
        if self._domain.bodies:
            forces = body_forces(self._domain, state, self._instruments.drag_and_lift)
            figures |= {"drag": forces[0], "lift": forces[1]}
        fields = nodal(self._space, "velocity", state.velocity)
        fields["pressure"] = nodal_pressure(self._space, self.rig.mesh, state.pressure)
        self.write_fields("steady", fields)
        return Record({"steady": figures}, fields)

    def _compute_linearize(self, progress: Progress) -> Record:
        write_system(self.folder.path / "system.mat", self.linear.system)
        case, placed, where = self.case, self._instruments, (self._space, self.rig.mesh)
        acting, reading = placed.wall + placed.body_force, placed.velocity + placed.force
        arrays = {
            "actuator_points": device_points(*where, acting, case.actuators),
            "sensor_points": device_points(*where, reading, case.sensors),
        }
        return Record(arrays=arrays)

    def _compute_spectrum(self, progress: Progress) -> Record:
        spectrum = rightmost(self.linear.system, progress=progress)
        fields: dict[str, Array] = {}
        for number, mode in enumerate((self._domain.P @ spectrum.modes).T, 1):
            fields |= nodal(self._space, f"mode{number}_real", mode.real)
            fields |= nodal(self._space, f"mode{number}_imag", mode.imag)
        self.write_fields("modes", fields)
        arrays = {
            "modes": self._domain.velocity.gather(spectrum.modes),
            "vorticity": fields[f"mode{spectrum.leading + 1}_real_vorticity"],
            "leading": np.array(spectrum.leading),
        }
        return Record({"spectrum": {"open_loop": pairs(spectrum.eigenvalues)}}, arrays)

    def _compute_gain(self, progress: Progress) -> Record:
        system = self.linear.system
        regulator = stabilize(
            system, open_loop=self.spectrum, progress=progress, **riccati_options(self.case.control)
        )
        if "controller" in self.keys and self.given is None:
            self._riccati = regulator.riccati
        # The field k with u = −∫ k·v does not depend on the size of the cells, as K's entries do.
        densities = self._domain.P @ system.mass.solve(regulator.riccati.K.T)
        fields = {
            f"gain{number}": self._space.nodes.gather(density.reshape(-1, 2))
            for number, density in enumerate(densities.T, 1)
        }
        self.write_fields("gain", fields)
        record = gain_record(system, regulator, self.folder.path)
        return Record(record.figures, record.arrays | fields)

    def _compute_controller(self, progress: Progress) -> Record:
        system, settings = self.linear.system, self.case.control
        figures: dict[str, object] = {}
        arrays, warnings = {}, []
        if isinstance(controller := self.given, Controller):
            closed_loop = check_controller(system, controller, progress)
            if not closed_loop.stable:
                warnings.append("Your controller does not stabilise the full linear system.")
        else:
            # Z is too large to store, so a run that resumes here solves for it again.
            riccati = self._riccati or solve_riccati(
                system, progress=progress, **riccati_options(settings)
            )
            self._riccati = None
            names = ("order", "max_order", "sensor_weight", "tolerance", "max_dimension")
            options = {name: getattr(settings, name) for name in names}
            design = design_controller(system, riccati, progress=progress, **options)
            controller, closed_loop, margins = design.controller, design.closed_loop, design.margins
            figures = {
                "disk_margin": margins.disk,
                "gain_margin": [None if math.isinf(end) else end for end in margins.gain],
                "phase_margin": margins.phase,
                "estimator_residual": design.estimator_residual,
            }
            arrays = {f"plant_{name}": matrix for name, matrix in design.plant.matrices().items()}
        on_root_only(self._comm, lambda: controller.save(self.folder.path / "controller.mat"))
        figures |= {"order": controller.order, "closed_loop": pairs(closed_loop.eigenvalues)}
        return Record({"controller": figures, "warnings": warnings}, arrays | controller.matrices())

    def _compute_reduce(self, progress: Progress) -> Record:
        system, options, path = self.linear.system, dict(self.case.reduction), self.folder.path
        if options.pop("loop") == "closed":
            return reduction_record(system.closed_loop(self.gain), options, None, path, progress)
        return reduction_record(system, options, self.spectrum, path, progress)

    def _compute_simulate(self, progress: Progress) -> Record:
        return simulate(self, progress)
