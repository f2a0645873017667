"""All eigenvalues of a small system, which is too small for a Krylov space to pay.

They come from (σM − A)⁻¹M, and not from A: that is bounded however stiff the system is. It gives
λ a relative error of ε max(|λ|/σ, σ/|λ|), so each band of rates takes its own σ.
"""

import math

import numpy as np
import scipy.linalg

from stillwake.core.eigen.basics import Pairs, is_upper
from stillwake.core.runtime.parallel import Array, ComplexArray
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System, mass_roots

# One shift serves this far on either side, which keeps twelve digits.
_REACH = 1e4


def all_pairs(system: System, solver: ShiftedSolver, slowest: float, fastest: float) -> Pairs:
    rows = system.velocity
    roots = mass_roots(system)
    loads = multiply(system.M, np.eye(rows.size)[rows.ids] / roots)
    shift = min(math.sqrt(slowest * fastest), _REACH * slowest)
    pairs: Pairs = []
    while len(pairs) < system.order:
        # The odd factor keeps the shift off an unstable real eigenvalue.
        shift = solver.factor_near(1.1 * shift, 0.1 * shift)
        inverse = rows.gather(roots * solver.solve(loads))
        theta, vectors = system.comm.bcast(_eig(inverse) if len(inverse) else None)
        with np.errstate(all="ignore"):
            values = shift - 1 / theta
        # The last ones are infinite, and belong to the constraint.
        rest = np.argsort(np.abs(values))[len(pairs) : system.order]
        if _REACH * shift < fastest:
            rest = rest[np.abs(values[rest]) <= _REACH * shift]
        pairs += [(complex(values[k]), vectors[rows.ids, k] / roots[:, 0]) for k in rest]
        shift *= _REACH**2
    return [(value, mode) for value, mode in pairs if is_upper(np.array(value))]


def _eig(inverse: Array) -> tuple[ComplexArray, ComplexArray]:
    """LAPACK's balancing leaves noise in the fast states of a mode. One product takes it out."""
    theta, vectors = scipy.linalg.eig(inverse)
    images = inverse @ vectors
    return theta, np.where(images.any(axis=0), images, vectors)
