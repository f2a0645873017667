"""Feedback laws that take over from each other by the clock."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stillwake.control.controller import Controller
from stillwake.control.laws import Actuation, Sampling, implicit_input, smooth_step
from stillwake.core.blocks import Numbering, inner
from stillwake.core.runtime.parallel import Array, Comm


@dataclass(frozen=True, eq=False)
class StateLaw:
    """u = −K (v − mean). Each rank holds its rows of Kᵀ and of the mean."""

    Kt: Array
    mean: Array


@dataclass(frozen=True, eq=False)
class OutputLaw:
    """A controller with D = 0 that reads y − mean."""

    controller: Controller
    mean: Array


@dataclass(frozen=True, eq=False)
class LawSequence:
    """Each law starts at its time after the switch-on, and fades the last out over `blend`.

    A later controller starts to observe `lead` before its time.
    """

    laws: Sequence[StateLaw | OutputLaw]
    starts: Sequence[float]
    blend: float
    lead: float = 0.0

    def followed_by(self, law: StateLaw | OutputLaw, start: float) -> "LawSequence":
        return replace(self, laws=[*self.laws, law], starts=[*self.starts, start])

    def shares(self, elapsed: float) -> list[tuple[int, float]]:
        """The laws that act, by index, each with its share of the input."""
        index = max(bisect_left(self.starts, elapsed) - 1, 0)
        share = smooth_step((elapsed - self.starts[index]) / self.blend) if index else 1.0
        return [(index, share)] if share == 1 else [(index, share), (index - 1, 1 - share)]

    def matrices(self, rows: Numbering) -> dict[str, Array]:
        """Arrays whose first index is the law's, whole on rank 0."""
        arrays = {"starts": np.array(self.starts), "blend": np.array(self.blend)}
        if gains := [law for law in self.laws if isinstance(law, StateLaw)]:
            arrays["K"] = np.array([rows.gather(law.Kt).T for law in gains])
            arrays["v_mean"] = np.array([rows.gather(law.mean) for law in gains])
        if readers := [law for law in self.laws if isinstance(law, OutputLaw)]:
            padded = [controller.matrices() for controller in _of_one_order(readers)]
            arrays |= {name: np.array([each[name] for each in padded]) for name in "ABCW"}
            arrays["lead"] = np.array(self.lead)
            arrays["y_mean"] = np.array([law.mean for law in readers])
        return arrays

    @classmethod
    def from_matrices(cls, arrays: Mapping[str, Array], rows: Numbering) -> Self:
        """The inverse of `matrices`; only rank 0's arrays count."""
        names = ("starts", "blend", "lead", "y_mean", *"ABCW")
        small = rows.comm.bcast({name: arrays[name] for name in names if name in arrays})
        laws: list[StateLaw | OutputLaw] = []
        for index in range(len(small["starts"])):
            if "y_mean" in small:
                A, B, C, W = (small[name][index] for name in "ABCW")
                controller = Controller(A, B, C, np.zeros((len(C), B.shape[1])), W)
                laws.append(OutputLaw(controller, small["y_mean"][index]))
            else:
                Kt = rows.scatter(arrays["K"][index].T if arrays else None)
                laws.append(StateLaw(Kt, rows.scatter(arrays["v_mean"][index] if arrays else None)))
        return cls(
            laws, small["starts"].tolist(), float(small["blend"]), float(small.get("lead", 0))
        )


class SwitchedStateFeedback:
    """A sequence of `StateLaw`s, each taken at the end of the step."""

    def __init__(self, comm: Comm, sequence: LawSequence, actuation: Actuation) -> None:
        self._comm, self._sequence, self.actuation = comm, sequence, actuation
        self._laws = [law for law in sequence.laws if isinstance(law, StateLaw)]
        self._response: Array | None = None
        self.memory = np.zeros(0)

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        if response is not self._response:
            self._response = response
            self._couplings = [inner(self._comm, law.Kt, response) for law in self._laws]
        demand, coupling = np.zeros(response.shape[1]), np.zeros_like(self._couplings[0])
        for index, share in self._sequence.shares(t - self.actuation.switch_on):
            law = self._laws[index]
            demand -= share * inner(self._comm, law.Kt, v - law.mean)
            coupling += share * self._couplings[index]
        return implicit_input(t, demand, coupling, self.actuation)


class SwitchedController:
    """A sequence of `OutputLaw`s behind a zero-order hold.

    A controller that observes is told the input that was applied, so it is ready when its turn
    comes, and does not wind up. It may not start much earlier: the strong shedding of before would
    leave an error in its slow modes. `memory` is the controllers' states, then the input.
    """

    def __init__(self, sequence: LawSequence, sampling: Sampling, actuation: Actuation) -> None:
        self._sequence, self.sampling, self.actuation = sequence, sampling, actuation
        laws = [law for law in sequence.laws if isinstance(law, OutputLaw)]
        controllers = _of_one_order(laws)
        held = [controller.sampled(sampling.steps * sampling.dt) for controller in controllers]
        self._Phi, self._Gamma = (np.array(matrices) for matrices in zip(*held, strict=True))
        self._C = np.array([controller.C for controller in controllers])
        means = np.array([law.mean for law in laws])
        self._offset = np.einsum("ixy,iy->ix", self._Gamma[..., : means.shape[1]], means)
        self._waking = np.array(sequence.starts[1:]) - sequence.lead
        self.memory = np.zeros(self._offset.size + self._C.shape[1])

    def input(self, t: float, y: Array, v: Array, response: Array) -> Array:
        size = self._offset.size
        if (reading := self.sampling.reading(t, y)) is not None:
            x = self.memory[:size].reshape(self._offset.shape)
            shares = self._sequence.shares(t - self.actuation.switch_on)
            demand = np.sum([share * (self._C[i] @ x[i]) for i, share in shares], axis=0)
            self.observe(t, reading, self.actuation.applied(t, demand))
        return self.memory[size:]

    def observe(self, t: float, reading: Array, u: Array) -> None:
        """Advance by one sample, over which the input u is held. t is as for `input`."""
        x = self.memory[: self._offset.size].reshape(*self._offset.shape, 1)
        x = (self._Phi @ x)[..., 0] + self._Gamma @ np.append(reading, u) - self._offset
        x[1:][t - self.actuation.switch_on <= self._waking] = 0.0
        self.memory = np.append(x, u)


def _of_one_order(laws: Sequence[OutputLaw]) -> list[Controller]:
    """The controllers, filled up with states that stay at zero."""
    order = max(law.controller.order for law in laws)
    padded = []
    for controller in (law.controller for law in laws):
        more, none = (0, order - controller.order), (0, 0)
        W = np.zeros_like(controller.C.T) if controller.W is None else controller.W
        A, B = np.pad(controller.A, (more, more)), np.pad(controller.B, (more, none))
        C = np.pad(controller.C, (none, more))
        padded.append(Controller(A, B, C, controller.D, np.pad(W, (more, none))))
    return padded
