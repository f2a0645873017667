"""A feedback law: one or more gains or controllers, which take over by the clock."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stillwake.control.controller import Controller
from stillwake.control.signals import smooth_step
from stillwake.core.blocks import Numbering
from stillwake.core.runtime.parallel import Array


@dataclass(frozen=True, eq=False)
class StateLaw:
    """u = −K (v − mean). Each rank holds its rows of Kᵀ and of the mean."""

    Kt: Array
    mean: Array


@dataclass(frozen=True, eq=False)
class OutputLaw:
    """A controller that reads y − mean.

    If it has set-points, ½ eᵀQe is the energy of the steady change that takes away their offsets e.
    """

    controller: Controller
    mean: Array
    Q: Array | None = None


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each law starts at its time after the switch-on, and fades the last out over `blend`.

    The laws are of one kind. A later controller starts to observe `lead` before its time.
    """

    laws: Sequence[StateLaw | OutputLaw]
    starts: Sequence[float] = (0.0,)
    blend: float = 0.0
    lead: float = 0.0

    @classmethod
    def fixed(cls, law: Controller | Array) -> Self:
        """One controller, or this rank's columns of one gain K, about the base flow."""
        if isinstance(law, Controller):
            return cls([OutputLaw(law, np.zeros(law.B.shape[1]))])
        return cls([StateLaw(np.asfortranarray(law.T), np.zeros(law.shape[1]))])

    @property
    def gains(self) -> list[StateLaw]:
        return [law for law in self.laws if isinstance(law, StateLaw)]

    @property
    def controllers(self) -> list[OutputLaw]:
        return [law for law in self.laws if isinstance(law, OutputLaw)]

    def followed_by(self, law: StateLaw | OutputLaw, start: float) -> "Schedule":
        return replace(self, laws=[*self.laws, law], starts=[*self.starts, start])

    def shares(self, elapsed: float) -> list[tuple[int, float]]:
        """The laws that act, by index, each with its share of the input."""
        index = max(bisect_left(self.starts, elapsed) - 1, 0)
        share = smooth_step((elapsed - self.starts[index]) / self.blend) if index else 1.0
        return [(index, share)] if share == 1 else [(index, share), (index - 1, 1 - share)]

    def of_one_order(self) -> list[Controller]:
        return of_one_order([law.controller for law in self.controllers])

    def matrices(self, rows: Numbering) -> dict[str, Array]:
        """Arrays whose first index is the law's, whole on rank 0. The controllers have D = 0."""
        arrays = {"starts": np.array(self.starts), "blend": np.array(self.blend)}
        if self.gains:
            arrays["K"] = np.array([rows.gather(law.Kt).T for law in self.gains])
            arrays["v_mean"] = np.array([rows.gather(law.mean) for law in self.gains])
        if self.controllers:
            padded = [controller.matrices() for controller in self.of_one_order()]
            arrays |= {name: np.array([each[name] for each in padded]) for name in "ABCW"}
            arrays["lead"] = np.array(self.lead)
            arrays["y_mean"] = np.array([law.mean for law in self.controllers])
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
        lead = float(small.get("lead", 0))
        return cls(laws, small["starts"].tolist(), float(small["blend"]), lead)


def of_one_order(controllers: Sequence[Controller]) -> list[Controller]:
    """The controllers, filled up with states that stay at zero."""
    order = max(controller.order for controller in controllers)
    padded = []
    for controller in controllers:
        more = (0, order - controller.order)
        W = np.zeros_like(controller.C.T) if controller.W is None else controller.W
        B, Ct, W = (np.pad(rows, (more, (0, 0))) for rows in (controller.B, controller.C.T, W))
        padded.append(Controller(np.pad(controller.A, more), B, Ct.T, controller.D, W))
    return padded
