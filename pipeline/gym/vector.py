"""Several copies of the environment, whose flows step together by one solve."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from stillwake.case.file import CaseSource
from stillwake.core.runtime.errors import InputError
from stillwake.gym.factory import environment
from stillwake.gym.wake import WakeEnv, step_all

if TYPE_CHECKING:
    from stillwake.gym.sb3 import SharedVecEnv


class WakeVectorEnv(VectorEnv):
    """What `gymnasium.make_vec` makes by default. The options are those of `environment`.

    A copy whose episode has ended is reset by the next step, which ignores its action. In that,
    in `max_episode_steps` and in its methods, it is like Gymnasium's `SyncVectorEnv`.
    """

    metadata = WakeEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self, num_envs: int, case: CaseSource, max_episode_steps: int | None = None, **options: Any
    ) -> None:
        _check_count("num_envs", num_envs)
        # To Gymnasium, -1 is no limit.
        most = None if max_episode_steps == -1 else max_episode_steps
        if most is not None:
            _check_count("max_episode_steps", most)
        first = environment(case, **options)
        if most is not None:
            first._samples = min(first._samples, int(most))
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
        self._observations: list[np.ndarray | None] = [None] * num_envs

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.get_attr("np_random_seed")

    @property  # type: ignore[misc]
    def np_random(self) -> tuple[np.random.Generator, ...]:  # type: ignore[override]
        return self.get_attr("np_random")

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Copy i gets `seed` + i, or its entry of a list. `options["phase"]` may be a list too.

        With `options["reset_mask"]`, only the copies that it marks are reset.
        """
        if isinstance(seed, int | np.integer):
            seed = range(seed, seed + self.num_envs)
        seeds = self._one_each("seed", seed)
        asked = dict(options or {})
        chosen = self._marked(asked.pop("reset_mask", [True] * self.num_envs))
        each = {name: self._one_each(name, value) for name, value in asked.items()}
        infos: list[dict[str, Any]] = [{} for _ in self.envs]
        for i in chosen:
            own = {name: values[i] for name, values in each.items()}
            self._observations[i], infos[i] = self.envs[i].reset(seed=seeds[i], options=own)
            self._ended[i] = False
        self.closed = False
        return np.array(self._observations), self._joined(infos)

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
        self._observations = list(observations.copy())
        return observations, rewards, terminated, truncated, self._joined(infos)

    def render(self) -> tuple | None:
        return tuple(env.render() for env in self.envs) if self.render_mode else None

    def policy(self) -> Callable[[Sequence[ArrayLike]], np.ndarray]:
        """The case's own feedback, from all observations to all actions."""
        policies = [env.policy() for env in self.envs]
        return lambda seen: np.array([each(y) for each, y in zip(policies, seen, strict=True)])

    def call(self, name: str, *arguments: Any, **options: Any) -> tuple:
        """What each copy's method returns, or else each one's attribute."""
        found = [getattr(env, name) for env in self.envs]
        return tuple(each(*arguments, **options) if callable(each) else each for each in found)

    def get_attr(self, name: str) -> tuple:
        """Of each copy."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """A list or a tuple has a value for each copy. Anything else goes to all of them."""
        listed = values if isinstance(values, list | tuple) else [values] * self.num_envs
        self._require_one_each(name, listed)
        for env, value in zip(self.envs, listed, strict=True):
            setattr(env, name, value)

    def to_sb3(self) -> "SharedVecEnv":
        """These copies as a `VecEnv` of stable-baselines3. Use that from then on."""
        try:
            from stillwake.gym.sb3 import SharedVecEnv
        except ModuleNotFoundError as error:
            raise InputError(
                f"to_sb3 needs stable-baselines3, which did not import: {error}. Run: pip install "
                "stable-baselines3"
            ) from None
        return SharedVecEnv(self.envs)

    def close_extras(self, **options: Any) -> None:
        self._observations = [None] * self.num_envs
        for env in self.envs:
            env.close()

    def _marked(self, given: ArrayLike) -> list[int]:
        mask = np.asarray(given)
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise InputError(
                f"reset_mask must be {self.num_envs} booleans, of which one at least is true, not "
                f"{given!r}."
            )
        if any(self._observations[i] is None for i in np.flatnonzero(~mask)):
            raise InputError("The other copies have no episode. Reset without reset_mask first.")
        return np.flatnonzero(mask).tolist()

    def _one_each(self, name: str, value: Any) -> list:
        values = list(value) if np.ndim(value) else [value] * self.num_envs
        self._require_one_each(name, values)
        return values

    def _require_one_each(self, name: str, values: Sequence) -> None:
        if len(values) != self.num_envs:
            raise InputError(f"Give one {name}, or one for each of the {self.num_envs} copies.")

    def _joined(self, infos: Sequence[dict[str, Any]]) -> dict[str, Any]:
        joined: dict[str, Any] = {}
        for index, info in enumerate(infos):
            joined = self._add_info(joined, info, index)
        return joined


def _check_count(name: str, value: object) -> None:
    if not (isinstance(value, int | np.integer) and value > 0):
        raise InputError(f"{name} must be a positive whole number, not {value!r}.")
