"""Runs that SIGTERM stops at a chosen report of their progress, and the small cases for that.

As a script, it checks on several ranks that a signal to the last one stops the tuning on the first.
"""

import re
import signal
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest

import stillwake as sw
from stillwake.reporting.display import Display

SIMULATE = {"until": "simulate", "skip": "reduce"}
NOISE = {"type": "body-force", "at": [0.3, 0.5], "radius": 0.2, "intensity": 1e-3}
NOISY = {
    "reynolds": 100,
    "disturbances": [NOISE],
    "actuators": [{"type": "body-force", "at": [0.7, 0.5], "radius": 0.2}],
    "sensors": [{"type": "velocity-y", "at": [0.3, 0.5]}],
    "objectives": [{"type": "energy", "box": [[0.7, 0], [2, 1]], "modes": 6}],
    "control": {"input_weight": 1e-3, "sensor_weight": 1e-3},
    "simulation": {"end": 40, "dt": 0.05},
}
"""What makes the duct a flow that noise drives."""
TUNED = {
    "control.feedback": "robust",
    "control.order": 3,
    "envelope": {"reynolds": [100, 105], "gain": [1, 1], "delay": 0},
}


@contextmanager
def reports(stop_at=None, count=1):
    """Yields the list of "stage: detail". At so many that match `stop_at`, the last rank is sent
    SIGTERM, and the block must end there.
    """
    seen, matched = [], []

    @contextmanager
    def lines(_, stage):
        def show(_, detail):
            assert len(matched) < count, "it went on after the signal"
            seen.append(f"{stage}: {detail}")
            if stop_at and re.match(stop_at, seen[-1]):
                matched.append(detail)
                if len(matched) == count and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
                    signal.raise_signal(signal.SIGTERM)

        yield show

    with patch.object(Display, "_lines", lines):
        if stop_at is None:
            yield seen
        else:
            with pytest.raises(sw.StoppedError, match="SIGTERM"):
                yield seen


def tune_with_a_stop(case, folder):
    """Stops in the midst of the second round, and goes on. Returns the result."""
    with reports("controller: tuning.*round 2", 5):
        sw.run(case, folder, until="controller")
    with reports() as seen:
        result = sw.run(case, folder, until="controller")
    assert seen[0].endswith("round 2"), seen[0]
    return result


def assert_same_records(folder, right, *names):
    for name in names:
        found, wanted = (np.load(each / "stages" / f"{name}.npz") for each in (folder, right))
        for key in set(wanted) - {"about"}:
            np.testing.assert_allclose(found[key], wanted[key], 1e-9, 1e-13, err_msg=key)


if __name__ == "__main__":
    tune_with_a_stop(sw.load_case(sys.argv[1]), Path(sys.argv[2]))
