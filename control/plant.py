"""The generalised plant, which every design starts from."""

from dataclasses import dataclass

from stillwake.core.system import System


@dataclass(frozen=True, eq=False)
class Plant:
    """Control inputs u and disturbances w in, measurements y and objectives z out:

        M v' = A v + G p + B u(t − delay) + B_w w,   Gᵀv = 0,
        y = C v + D u(t − delay),   z = C_z v.

    Each path is a `System`, and they share their sparse matrices.

    Attributes:
        measured: From u to y.
        regulated: From u to z.
        disturbed: From w, which is white with unit variance, to y. It may lack some last states
            that follow from u alone, such as those of actuators that lag.
        has_objectives: Whether z is something else than y.
        delay: The time from a reading to the input that it causes.
        excited: `disturbed` with the inputs as further disturbances, if w enters elsewhere.
    """

    measured: System
    regulated: System
    disturbed: System
    has_objectives: bool = False
    delay: float = 0.0
    excited: System | None = None
