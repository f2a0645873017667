"""The copies of a vector environment in the form that stable-baselines3 takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv

from stillwake.gym.wake import WakeEnv, step_all


class SharedVecEnv(DummyVecEnv):
    """A `DummyVecEnv` whose flows step together. Get one from `WakeVectorEnv.to_sb3`."""

    def __init__(self, copies: Sequence[WakeEnv]) -> None:
        super().__init__([lambda env=env: env for env in copies])

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        seen, rewards, _, truncated, infos = zip(*step_all(self.envs, self.actions), strict=True)
        observations = np.array(seen)
        for i, info in enumerate(infos):
            # An episode is never terminated, so the agent adds the value of its last observation.
            info["TimeLimit.truncated"] = truncated[i]
            if truncated[i]:
                info["terminal_observation"] = seen[i]
                observations[i], self.reset_infos[i] = self.envs[i].reset()
        return observations, np.array(rewards, np.float32), np.array(truncated), list(infos)
