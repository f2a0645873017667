"""`stillwake.environment`, which loads even where the extra Gymnasium is missing."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from mpi4py import MPI

from stillwake.case.file import CaseSource
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Comm

if TYPE_CHECKING:
    from stillwake.gym.wake import WakeEnv


def environment(
    case: CaseSource,
    output: str | Path | None = None,
    *,
    reward: Literal["energy", "drag"] | Callable[[Mapping[str, Any]], float] = "energy",
    sample_time: float | None = None,
    periods: float = 30.0,
    render_mode: Literal["rgb_array"] | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> "WakeEnv":
    """Make a case's developed shedding into a `gymnasium.Env`. It needs the extra `gym`.

    Actions are the inputs, within `control.limit` or else `flow.speed`. Observations are the
    sensors' readings, with `control.noise`. `policy()` gives the case's own feedback. Any
    `[[disturbances]]` follow the seed of `reset`, and with them the flow may be stable. Any
    `simulation.inflow` starts with each episode, and `info["inflow"]` has its factor.

    Args:
        case: A `Case`, or what `load_case` takes: a built-in name, a file or a dict.
        output: The run folder, which keeps the shedding; by default `runs/NAME-reRE`.
        reward: "energy" is minus the deviation's energy over that of the free shedding, and "drag"
            the free shedding's mean drag less the present one. A function gets the step's `info`.
        sample_time: For how long an action is held; by default `control.sample_time`, or else
            about a fiftieth of the period.
        periods: After so many periods of the shedding, an episode is truncated.
        render_mode: "rgb_array" lets `render` draw the vorticity, or any temperature.
        overwrite: Whether the results of a different case in the folder may be replaced.
        verbose: Whether rank 0 prints notes and progress.
        comm: The ranks that share the flow. All make the same calls, and rank 0's actions count.

    Returns:
        The environment. Call its `reset` first.

    Example:
        >>> env = sw.environment(case, "runs/gym", periods=2)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([0.1, -0.1])
        >>> observation.shape, round(reward)
        ((7,), -1)
    """
    try:
        from stillwake.gym.wake import WakeEnv
    except ModuleNotFoundError as error:
        raise InputError(
            f"An environment needs Gymnasium, which did not import: {error}. In Stillwake's "
            'checkout, run: pip install ".[gym]"'
        ) from None
    return WakeEnv(
        case, output, reward, sample_time, periods, render_mode, overwrite, verbose, comm
    )
