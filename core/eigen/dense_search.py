"""All eigenvalues of a small system, which is too small for a Krylov space to pay.

As a rule they are those of the balanced dense matrix. A stiff system would lose its slow modes that
way, so its eigenvalues come from (σM − A)⁻¹M, which is bounded. That gives λ a relative error of
ε max(|λ|/σ, σ/|λ|), so each band of rates takes its own σ.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from stillwake.core.dense_form import DenseForm, dense_form
from stillwake.core.eigen.basics import Pairs, is_upper
from stillwake.core.eigen.rates import row_rates
from stillwake.core.runtime.parallel import Array, ComplexArray, on_root
from stillwake.core.solvers.shifted import ShiftedSolver
from stillwake.core.sparse import multiply
from stillwake.core.system import System, mass_roots

# One shift serves this far on either side, which keeps twelve digits.
_REACH = 1e4
# Up to this ratio of rates, A itself keeps ten digits of the slow modes.
_STIFF = 1e6


class Balanced(NamedTuple):
    form: DenseForm
    is_stiff: bool
    """Whether the dense A may have lost the slow modes in the rounding of the fast ones."""


def balanced_form(system: System) -> Balanced:
    """On every rank."""
    slowest, fastest = row_rates(system)
    plain = dense_form(system)

    def judged() -> Balanced:
        assert plain is not None
        form = plain.balanced()
        if fastest <= _STIFF * slowest:
            return Balanced(form, False)
        # An eigenvalue that is exactly 0 was read off the diagonal.
        rates = np.abs(scipy.linalg.eigvals(form.A))
        return Balanced(form, form.size > _STIFF * rates[rates > 0].min(initial=form.size))

    return on_root(system.comm, judged)


def balanced_pairs(system: System, form: DenseForm) -> Pairs:
    """It takes no solves, which a chain of integrators makes singular far around 0."""
    values, vectors = on_root(system.comm, lambda: scipy.linalg.eig(form.A))
    modes = form.V[system.velocity.ids] @ vectors
    return [(complex(values[k]), modes[:, k]) for k in np.flatnonzero(is_upper(values))]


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
