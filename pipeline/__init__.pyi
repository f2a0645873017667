# The public names. Editors read them here, and so does __init__.py.
from stillwake.case.file import load_case as load_case
from stillwake.case.settings import Case as Case
from stillwake.control.controller import Controller as Controller
from stillwake.control.riccati.lqr import stabilize as stabilize
from stillwake.control.riccati.solver import solve_riccati as solve_riccati
from stillwake.control.synthesis.lqg import design_controller as design_controller
from stillwake.core.eigen.spectrum import rightmost as rightmost
from stillwake.core.files.systems import load_system as load_system
from stillwake.core.runtime.errors import ComputationError as ComputationError
from stillwake.core.runtime.errors import InputError as InputError
from stillwake.core.runtime.errors import StillwakeError as StillwakeError
from stillwake.core.runtime.errors import StoppedError as StoppedError
from stillwake.core.system import System as System
from stillwake.flow.boundaries.conditions import Boundary as Boundary
from stillwake.flow.devices.actuators import ForceActuator as ForceActuator
from stillwake.flow.devices.actuators import WallActuator as WallActuator
from stillwake.flow.devices.sensors import FieldSensor as FieldSensor
from stillwake.flow.stepper import Simulation as Simulation
from stillwake.flow.stepper import step_together as step_together
from stillwake.gym.factory import environment as environment
from stillwake.reduction.amplification.growth import transient_growth as transient_growth
from stillwake.reduction.amplification.harmonic import resolvent as resolvent
from stillwake.reduction.frequency import frequency_response as frequency_response
from stillwake.reduction.reduce import reduce_system as reduce_system
from stillwake.reduction.statespace import StateSpace as StateSpace
from stillwake.reduction.transient import step_response as step_response
from stillwake.rig.export import export as export
from stillwake.rig.verification import verify as verify
from stillwake.store.results import Result as Result
from stillwake.store.results import SweepResult as SweepResult
from stillwake.store.results import load_result as load_result
from stillwake.study import Study as Study
from stillwake.study import place as place
from stillwake.study import run as run
from stillwake.sweeps.sweep import sweep as sweep

__version__: str
