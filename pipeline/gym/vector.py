"""Several copies of the environment, whose flows step together by one solve."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from stillwake.case.file import CaseSource
from stillwake.core.runtime.errors import InputError
from stillwake.gym.factory import environment
from stillwake.gym.wake import WakeEnv, step_all


class WakeVectorEnv(VectorEnv):
    """What `gymnasium.make_vec` makes by default. The options are those of `environment`.

    A copy whose episode has ended is reset by the next step, which ignores its action.
    """

    metadata = WakeEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, num_envs: int, case: CaseSource, **options: Any) -> None:
        if not (isinstance(num_envs, int | np.integer) and num_envs > 0):
            raise InputError(f"num_envs must be a positive whole number, not {num_envs!r}.")
        first = environment(case, **options)
        self.envs = [first, *(first.twin() for _ in range(num_envs - 1))]
        self.num_envs = num_envs
        self.period = first.period
        self.sample_time = first.sample_time
        self.render_mode = first.render_mode
        self.single_action_space: gymnasium.Space = first.action_space
        self.single_observation_space: gymnasium.Space = first.observation_space
        self.action_space = batch_space(first.action_space, num_envs)
        self.observation_space = batch_space(first.observation_space, num_envs)
        self._ended = np.zeros(num_envs, bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Copy i gets `seed` + i, or its entry of a list. `options["phase"]` may be a list too."""
        if isinstance(seed, int | np.integer):
            seed = range(seed, seed + self.num_envs)
        seeds = self._one_each("seed", seed)
        each = {name: self._one_each(name, value) for name, value in (options or {}).items()}
        results = [
            env.reset(seed=seeds[i], options={name: values[i] for name, values in each.items()})
            for i, env in enumerate(self.envs)
        ]
        self._ended[:] = False
        self.closed = False
        observations, infos = zip(*results, strict=True)
        return np.array(observations), self._joined(infos)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        if not hasattr(actions, "__len__") or len(actions) != self.num_envs:
            raise InputError(f"Give one action for each of the {self.num_envs} copies.")
        running = np.flatnonzero(~self._ended).tolist()
        stepped = step_all([self.envs[i] for i in running], [actions[i] for i in running])
        results = dict(zip(running, stepped, strict=True))
        for i in np.flatnonzero(self._ended).tolist():
            observation, info = self.envs[i].reset()
            results[i] = observation, 0.0, False, False, info
        *columns, infos = zip(*(results[i] for i in range(self.num_envs)), strict=True)
        observations, rewards, terminated, truncated = map(np.array, columns)
        self._ended = truncated.copy()
        return observations, rewards, terminated, truncated, self._joined(infos)

    def render(self) -> tuple | None:
        return tuple(env.render() for env in self.envs) if self.render_mode else None

    def policy(self) -> Callable[[Sequence[ArrayLike]], np.ndarray]:
        """The case's own feedback, from all observations to all actions."""
        policies = [env.policy() for env in self.envs]
        return lambda seen: np.array([each(y) for each, y in zip(policies, seen, strict=True)])

    def close_extras(self, **options: Any) -> None:
        for env in self.envs:
            env.close()

    def _one_each(self, name: str, value: Any) -> list:
        values = list(value) if np.ndim(value) else [value] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"Give one {name}, or one for each of the {self.num_envs} copies.")
        return values

    def _joined(self, infos: Sequence[dict[str, Any]]) -> dict[str, Any]:
        joined: dict[str, Any] = {}
        for index, info in enumerate(infos):
            joined = self._add_info(joined, info, index)
        return joined
