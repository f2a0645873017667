"""The case's own feedback, as a policy."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from stillwake.control.loop import close_loop
from stillwake.control.signals import SignalChain
from stillwake.core.arguments import real_array
from stillwake.core.runtime.errors import InputError
from stillwake.flow.stepper import Simulation
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.capture import capture_law
from stillwake.stages.nonlinear.closed_loop import base_law


class OwnPolicy:
    """Maps an observation to an action. It starts anew with each episode of the `flow`.

    An observation is the raw reading less the `tare`.
    """

    def __init__(
        self, run: FlowRun, flow: Simulation, chain: SignalChain, tare: np.ndarray
    ) -> None:
        if run.case.control.feedback == "none":
            raise InputError('There is no policy with control.feedback = "none". Drop that key.')
        if not run.has_gain and run.given is None:
            raise InputError("A policy needs [[actuators]] and [[sensors]]. Add both.")
        law = capture_law(run) or base_law(run)
        assert law is not None
        # The noise and the delay are the environment's part of the chain.
        own = replace(chain, dt=chain.sample_time, steps_per_sample=1, noise=0.0, delay=0.0)
        self._loop = close_loop(run.comm, law, own, len(flow.u))
        self._flow = flow
        self._tare = tare
        self._reads_state = not run.samples_sensors
        # The action is held, so a state feedback cannot wait for what it will do.
        self._no_response = np.zeros((len(flow.own_state), len(flow.u)))

    def __call__(self, observation: ArrayLike) -> np.ndarray:
        flow = self._flow
        loop = self._loop
        if not flow.steps:
            loop.memory = np.zeros_like(loop.memory)
        drift = flow.steady_y - self._tare
        loop.sense_inflow(flow.inflow, flow.inflow, drift)
        y = real_array("The observation", observation) - drift
        v = flow.own_state if self._reads_state else np.zeros(0)
        return loop.input(flow.t + loop.chain.dt, y, v, self._no_response).astype(np.float32)
