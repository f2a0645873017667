"""The case's own feedback, as a policy."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.gym.phases import Phases
from stillwake.stages.capture import CAPTURE
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.closed_loop import may_capture
from stillwake.stages.nonlinear.feedback import law_of
from stillwake.stages.time_scales import time_scales


class OwnPolicy:
    """Maps an observation to an action. It starts anew with each episode."""

    def __init__(self, run: FlowRun, phases: Phases, limit: float) -> None:
        if run.case.control.feedback == "none":
            raise InputError('There is no policy with control.feedback = "none". Drop that key.')
        if not run.has_gain and run.given is None:
            raise InputError("A policy needs [[actuators]] and [[sensors]]. Add both.")
        sequence = run.product(CAPTURE) if may_capture(run) else None
        scales = replace(run.shared(time_scales), dt=phases.sample_time, steps_per_sample=1)
        law = law_of(run, scales, sequence, noisy=False)
        assert law is not None
        law.actuation.switch_on, law.actuation.limit = 0.0, limit
        self._law, self._phases = law, phases
        self._state: Callable[[], Array] = (
            (lambda: np.zeros(0)) if run.samples_sensors else (lambda: phases.flow.own_state)
        )
        # The action is held, so a state feedback cannot wait for what it will do.
        self._no_response = np.zeros((len(self._state()), len(phases.flow.u)))

    def __call__(self, observation: ArrayLike) -> np.ndarray:
        flow, law = self._phases.flow, self._law
        if not flow.steps:
            law.memory = np.zeros_like(law.memory)
        end, y = flow.t + self._phases.sample_time, np.asarray(observation, float)
        return law.input(end, y, self._state(), self._no_response).astype(np.float32)
