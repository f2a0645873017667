"""The environment: a shedding wake that takes one action for each sample time."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Self

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from stillwake.case.file import CaseSource
from stillwake.case.settings import Case
from stillwake.control.signals import DelayLine
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, on_root
from stillwake.flow.stepper import Simulation
from stillwake.flow.stepping.inputs import checked_input
from stillwake.gym import ENVIRONMENT_ID
from stillwake.gym.phases import Phases
from stillwake.gym.policy import OwnPolicy
from stillwake.simulation.driver import Course, drive
from stillwake.simulation.frames import filmed
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.from_case import signal_chain, time_scales
from stillwake.study import Study

type Reward = Callable[[Mapping[str, Any]], float]
type Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


class WakeEnv(gymnasium.Env):
    """See `environment`. `period` is that of the shedding, and `simulation` is the flow."""

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 25}  # noqa: RUF012

    def __init__(
        self,
        case: CaseSource,
        output: str | Path | None,
        reward: str | Reward,
        sample_time: float | None,
        periods: float,
        render_mode: str | None,
        overwrite: bool,
        verbose: bool,
        comm: Comm,
    ) -> None:
        _check_options(reward, sample_time, periods, render_mode)
        study = Study(case, output, overwrite=overwrite, verbose=verbose, comm=comm)
        self._run, self._overwrite, self.case = study._run, overwrite, study.case
        _check_case(case := study.case, reward)
        with self._own_turn() as run:
            self._phases = phases = Phases(run, sample_time or case.control.sample_time)
            chain = signal_chain(run, run.shared(time_scales))
        self.simulation = phases.flow
        self.period = phases.period
        self.sample_time = phases.sample_time
        self.render_mode = render_mode
        self._comm = comm
        self._chain = replace(
            chain,
            dt=phases.flow.dt,
            steps_per_sample=phases.steps,
            noise=case.control.noise,
            limit=case.control.limit or case.flow.speed,
        )
        self._closed = False
        self._samples = max(math.ceil(periods * self.period / self.sample_time - 1e-9), 1)
        self._left: int | None = None
        built_in: dict[object, Reward] = {
            "energy": lambda info: -info["energy"] / phases.energy,
            "drag": lambda info: phases.drag - info["drag"],
        }
        self._reward = reward if callable(reward) else built_in[reward]
        self.action_space = _box(self._chain.limit, len(case.actuators))
        self.observation_space = _box(float(np.finfo(np.float32).max) / 4, len(case.sensors))
        options = {"reward": reward, "sample_time": sample_time, "periods": periods}
        where = {"case": case, "output": study.folder, "render_mode": render_mode}
        self.spec = replace(gymnasium.spec(ENVIRONMENT_ID), kwargs=where | options)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Starts at a random phase of the shedding, or at `options["phase"]`, in periods."""
        super().reset(seed=seed)
        asked = dict(options or {})
        phase = asked.pop("phase", self.np_random.random())
        if asked or not (isinstance(phase, Real) and math.isfinite(phase)):
            raise InputError(f'The only option of reset is a number "phase", not {options}.')
        flow = self.simulation
        if self._closed:
            # This makes the factorisation again.
            flow.change_step(flow.dt)
            self._closed = False
        phase = self._phases.go_to(flow, self._comm.bcast(phase))
        if self.case.disturbances:
            flow.seed = self._comm.bcast(int(self.np_random.integers(2**63)))
        self._line = DelayLine(self._chain, len(flow.u))
        self._left = self._samples
        return self._observation(), self._info([(flow.energy, *flow.forces)]) | {"phase": phase}

    def step(self, action: ArrayLike) -> Step:
        """`info` has `t`, the `input`, and the sample's mean `energy`, `drag` and `lift`."""
        return step_all([self], [action])[0]

    def twin(self) -> Self:
        """Before the first `reset`: a copy whose flow can step together with this one's."""
        twin = copy.copy(self)
        twin.simulation = self.simulation.twin()
        return twin

    def render(self) -> np.ndarray | None:
        """The vorticity in the wake, or any temperature, as (height, width, 3) bytes."""
        if self.render_mode is None:
            return None
        flow = self.simulation
        space = flow.linear.domain.space
        field = filmed(space, flow.base_flow().velocity + flow.deviation)
        whole = space.nodes.gather(field)
        return on_root(self._comm, lambda: self._painter(whole))

    def policy(self) -> OwnPolicy:
        """The case's own feedback, with its gain schedule if the shedding needs one.

        It is designed now, unless the run folder has it. Under `control.feedback = "output"` it
        uses the observations alone. A state feedback reads the whole flow.
        """
        with self._own_turn() as run:
            return OwnPolicy(run, self.simulation, self._chain, self._phases.steady_y)

    def close(self) -> None:
        """Free the factorisation. A later `reset` makes it again."""
        self._left = None
        self._closed = True
        self.simulation.close()

    @contextmanager
    def _own_turn(self) -> Iterator[FlowRun]:
        """The copies in a vector environment share a folder, so they wait for each other."""
        run = self._run
        run.folder.require_usable(run.subject, self._overwrite)
        with run.folder.turn("environment"), run.open():
            yield run

    @cached_property
    def _painter(self) -> Callable[[np.ndarray], np.ndarray]:
        from stillwake.reporting.pictures.fields import frame_painter

        assert self._run.result is not None
        return frame_painter(self._run.result)

    def _command(self, action: ArrayLike) -> np.ndarray:
        if self._left is None:
            raise InputError("The environment has no episode. Call its reset first.")
        inputs = len(self.simulation.u)
        return self._chain.saturated(checked_input(self._comm.bcast(action), inputs))

    def _sample_ended(self, rows: list[tuple[float, ...]]) -> Step:
        if self._left is not None:
            self._left -= 1
        info = self._info(rows)
        reward = on_root(self._comm, lambda: float(self._reward(info)))
        return self._observation(), reward, False, self._left is None or self._left <= 0, info

    def _observation(self) -> np.ndarray:
        y = self.simulation.y + (self.simulation.steady_y - self._phases.steady_y)
        bound = self.observation_space.high  # type: ignore[attr-defined]
        y = self._comm.bcast(self._chain.noisy(y, self.np_random))
        return np.nan_to_num(y).clip(-bound, bound).astype(np.float32)

    def _info(self, rows: list[tuple[float, ...]]) -> dict[str, Any]:
        means = zip(
            ("energy", "drag", "lift", "side_force"), np.mean(rows, axis=0).tolist(), strict=False
        )
        info = {name: mean for name, mean in means if name == "energy" or not math.isnan(mean)}
        if self.case.simulation.inflow:
            info["inflow"] = self.simulation.inflow
        return info | {"t": self.simulation.t, "input": self.simulation.u.copy()}


class _Sample(Course):
    """An action that is held, and reaches the flow through the environment's delay."""

    def __init__(self, env: WakeEnv, action: ArrayLike) -> None:
        super().__init__(env.simulation, self, [self.note])
        self.env = env
        self._command = env._command(action)
        self.rows: list[tuple[float, ...]] = []

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        return self.env._line.advance(self._command)

    def note(self, flow: Simulation) -> None:
        self.rows.append((flow.energy, *flow.forces))


def step_all(envs: Sequence[WakeEnv], actions: Sequence[ArrayLike]) -> list[Step]:
    """One sample of each of these twins."""
    samples = [_Sample(env, action) for env, action in zip(envs, actions, strict=True)]
    for blown in drive(samples, envs[0]._phases.steps if envs else 0):
        # Not a termination: an agent would learn to end a costly episode this way.
        warnings.warn(f"{blown.blow_up} The episode is truncated.", RuntimeWarning, stacklevel=3)
        blown.env._left = None
        blown.rows.clear()
        blown.note(blown.flow)
    return [sample.env._sample_ended(sample.rows) for sample in samples]


def _box(bound: float, size: int) -> gymnasium.spaces.Box:
    return gymnasium.spaces.Box(-np.float32(bound), np.float32(bound), (size,), np.float32)


def _check_options(
    reward: object, sample_time: float | None, periods: float, render_mode: str | None
) -> None:
    if not (callable(reward) or reward in ("energy", "drag")):
        raise InputError(
            f'The reward is "energy", "drag" or a function of the info, not {reward!r}.'
        )
    for name, value in (
        ("sample_time", 1.0 if sample_time is None else sample_time),
        ("periods", periods),
    ):
        if not (isinstance(value, Real) and 0 < value < math.inf):
            raise InputError(f"{name} must be a positive number, not {value!r}.")
    if render_mode not in (None, "rgb_array"):
        raise InputError(
            f'There is no render mode {render_mode!r}. Use "rgb_array". '
            "Gymnasium's HumanRendering wrapper shows that in a window."
        )


def _check_case(case: Case, reward: object) -> None:
    if not case.is_instrumented:
        raise InputError("An environment needs [[actuators]] and [[sensors]]. Add both.")
    if reward == "drag" and not any(entry.forces for entry in case.boundaries.values()):
        raise InputError(
            'The reward "drag" needs a boundary with forces = true. Set it on the body.'
        )
