"""Stillwake: feedback that stills a wake.

The names in `__all__` are the public interface. They load on first use, so that the command line
can start MPI itself.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stillwake.core.runtime.launch import forget_parents_launcher

if TYPE_CHECKING:
    from stillwake.case.file import load_case
    from stillwake.case.settings import Case
    from stillwake.control.controller import Controller
    from stillwake.control.riccati.lqr import stabilize
    from stillwake.control.riccati.solver import solve_riccati
    from stillwake.control.synthesis.lqg import design_controller
    from stillwake.core.eigen.spectrum import rightmost
    from stillwake.core.files.systems import load_system
    from stillwake.core.runtime.errors import (
        ComputationError,
        InputError,
        StillwakeError,
        StoppedError,
    )
    from stillwake.core.system import System
    from stillwake.flow.boundaries.conditions import Boundary
    from stillwake.flow.devices.actuators import ForceActuator, WallActuator
    from stillwake.flow.devices.sensors import FieldSensor
    from stillwake.flow.stepper import Simulation, step_together
    from stillwake.gym.factory import environment
    from stillwake.reduction.amplification.growth import transient_growth
    from stillwake.reduction.amplification.harmonic import resolvent
    from stillwake.reduction.frequency import frequency_response
    from stillwake.reduction.reduce import reduce_system
    from stillwake.reduction.statespace import StateSpace
    from stillwake.reduction.transient import step_response
    from stillwake.rig.export import export
    from stillwake.rig.verification import verify
    from stillwake.store.results import Result, SweepResult, load_result
    from stillwake.study import Study, place, run
    from stillwake.sweeps.sweep import sweep

_MODULES = {
    "case.settings": "Case",
    "case.file": "load_case",
    "control.controller": "Controller",
    "control.synthesis.lqg": "design_controller",
    "control.riccati.lqr": "stabilize",
    "control.riccati.solver": "solve_riccati",
    "core.runtime.errors": "ComputationError InputError StillwakeError StoppedError",
    "core.eigen.spectrum": "rightmost",
    "core.system": "System",
    "flow.devices.actuators": "ForceActuator WallActuator",
    "flow.boundaries.conditions": "Boundary",
    "flow.devices.sensors": "FieldSensor",
    "flow.stepper": "Simulation step_together",
    "gym.factory": "environment",
    "core.files.systems": "load_system",
    "reduction.amplification.growth": "transient_growth",
    "reduction.amplification.harmonic": "resolvent",
    "reduction.frequency": "frequency_response",
    "reduction.reduce": "reduce_system",
    "reduction.statespace": "StateSpace",
    "reduction.transient": "step_response",
    "rig.export": "export",
    "rig.verification": "verify",
    "store.results": "Result SweepResult load_result",
    "study": "Study place run",
    "sweeps.sweep": "sweep",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "Boundary", "Case", "ComputationError", "Controller", "FieldSensor", "ForceActuator",
    "InputError", "Result", "Simulation", "StateSpace", "StillwakeError", "StoppedError", "Study",
    "SweepResult", "System", "WallActuator", "design_controller", "environment", "export",
    "frequency_response", "load_case", "load_result", "load_system", "place", "reduce_system",
    "resolvent", "rightmost", "run", "solve_riccati", "stabilize", "step_response", "step_together",
    "sweep", "transient_growth", "verify",
]  # fmt: skip

# To unpickle a `Case` imports its module, and so starts MPI without passing `__getattr__`.
forget_parents_launcher()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("stillwake")
    if name not in _HOMES:
        raise AttributeError(f"module 'stillwake' has no attribute '{name}'")
    # libmpi must be loaded before PETSc and DOLFINx.
    import_module("stillwake.core.runtime.launch").start_mpi(copies_allowed=True)
    return getattr(import_module(f"stillwake.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
