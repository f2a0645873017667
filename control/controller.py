"""A dynamic controller that works from the sensors alone, and its loop with a plant."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.linalg

from stillwake.core.extension import own_share, with_states
from stillwake.core.files.controllers import read_controller_matrices
from stillwake.core.runtime.parallel import Array
from stillwake.core.system import System
from stillwake.reduction.statespace import StateSpace


@dataclass(frozen=True, eq=False)
class Controller(StateSpace):
    """x' = A x + B y + W (u_applied − u),  u = C x + D y.

    Time is continuous, and the sign is inside: u goes to the actuators as it is.

    Attributes:
        A: States × states.
        B: States × sensors.
        C: Actuators × states.
        D: Actuators × sensors.
        W: States × actuators, or None. This anti-windup gain tells the controller what a limit
            took away.
    """

    W: Array | None = None

    def matrices(self) -> dict[str, Array]:
        """The matrices that `save` writes.

        Returns:
            A, B, C and D by name, and W if there is one.
        """
        return super().matrices() | ({} if self.W is None else {"W": self.W})

    def sampled(self, period: float) -> tuple[Array, Array]:
        """The controller behind a zero-order hold.

        Args:
            period: The time for which y and the applied input are held.

        Returns:
            Φ and Γ of x ← Φ x + Γ [y; u_applied].
        """
        W = np.zeros_like(self.C.T) if self.W is None else self.W
        return hold(self.A - W @ self.C, np.hstack([self.B - W @ self.D, W]), period)


def hold(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    """The zero-order-hold form of x' = A x + B u."""
    joined = np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0)))
    Phi, Gamma = np.hsplit(scipy.linalg.expm(period * joined)[: len(A)], [len(A)])
    return Phi, Gamma


def read_controller(path: Path, inputs: int, outputs: int) -> Controller:
    """A continuous-time controller from `outputs` sensors to `inputs` actuators."""
    return Controller(**read_controller_matrices(path, inputs, outputs))


def joined_system(system: System, controller: StateSpace) -> System:
    """The full plant in a loop with the controller, whose states go to the last rank."""
    own = own_share(system.comm, controller.order)
    # Side by side, the two map [u; y] to [y; u]; the loop feeds each to the other.
    B = scipy.linalg.block_diag(system.B, controller.B[own])
    C = scipy.linalg.block_diag(system.C, controller.C[:, own])
    D = scipy.linalg.block_diag(system.D, controller.D)
    swap = np.roll(np.eye(len(D)), system.inputs, axis=0)
    joined = replace(with_states(system, controller.A), B=B, C=C, D=D)
    return joined.with_loop(B, -np.linalg.solve(np.eye(len(D)) - swap @ D, swap @ C).T)
