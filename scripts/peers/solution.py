"""What the Riccati peers return."""

from dataclasses import dataclass

from stillwake.control.riccati.residual import true_residual
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.sparse import multiply
from stillwake.core.system import System


@dataclass(frozen=True, eq=False)
class PeerSolution:
    """X ≈ Z Zᵀ for unit weights. `residual` is the true one, found outside `seconds`.

    A peer that gave up has a residual above the tolerance, and says why in `detail`.
    """

    Z: Array
    K: Array
    seconds: float
    residual: float
    detail: str


def judged(system: System, Z: Array, seconds: float, detail: str) -> PeerSolution:
    K = multiply(system.M, Z @ (Z.T @ system.B)).T
    return PeerSolution(Z, K, seconds, true_residual(system, Z), detail)


def require_serial(system: System) -> None:
    if system.comm.size > 1:
        raise InputError("The peers are serial. Run them on one rank.")
