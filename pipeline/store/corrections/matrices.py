"""Which records of a user's matrices are wrong if an earlier release wrote them."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from stillwake.core.files.matrices import Matrices
from stillwake.core.files.pencils.dirichlet import dominant_rows
from stillwake.core.files.pencils.pencil import Pencil
from stillwake.core.files.pencils.row_scaling import mirror_balancing, symmetrising
from stillwake.core.files.pencils.shares import WHOLE
from stillwake.core.system import System
from stillwake.store.corrections import Correction
from stillwake.store.corrections.amplification import outdated_lists
from stillwake.store.corrections.small_systems import outdated_small_models
from stillwake.store.corrections.stiffness import outdated_if_stiff

_GAINS = ("resolvent", "growth")


def outdated_records(system: System, held: int, names_its_space: bool) -> list[Correction]:
    """Those that earlier solvers got wrong. `held` counts the unknowns that are held at zero."""
    return [
        *outdated_if_stiff(system.balanced, held),
        *outdated_small_models(system, names_its_space),
        *outdated_lists(system.velocity.size),
    ]


@np.errstate(all="ignore")
def misread_stages(matrices: Matrices) -> dict[str, str]:
    """The cause for each stage that the releases up to e2ce387 got wrong."""
    given = matrices.given
    misread = matrices.fixed != _released_dirichlet(given)
    if misread.any():
        # An unknown that nothing drives is no part of the response, whatever it was taken for.
        is_driven = given.B[misread].any() or WHOLE.off_diagonal(given.M)[misread].nnz
        has_own_gradient = matrices.is_velocity.all() and matrices.G.shape[1] > matrices.held
        stages = ["gain", *_GAINS, *(["reduce"] if is_driven or has_own_gradient else [])]
        return dict.fromkeys(stages, "confused Dirichlet unknowns and states")
    parts = matrices.M, matrices.A, matrices.B, matrices.C
    was_balanced = matrices.balance is not None and mirror_balancing(*parts) is not None
    if was_balanced or _weighed_blocks_otherwise(given.without(matrices.fixed)):
        return dict.fromkeys(_GAINS, "measured the energy with a rescaled M")
    return {}


def _released_dirichlet(given: Pencil) -> np.ndarray:
    masses, diagonal = given.M.diagonal(), np.abs(given.A.diagonal())
    alone_in_M, alone_in_A = (WHOLE.off_diagonal(matrix).sum(axis=1) == 0 for matrix in given[:2])
    unit = alone_in_M & (masses == 0) & (diagonal > 0)
    unit_mass = alone_in_M & (masses == 1)
    if not np.all(unit_mass | (masses == 0)):
        unit |= (unit_mass & np.isin(diagonal, (0, 1))) | (~alone_in_M & (diagonal == 1))
    fixed = dominant_rows(given) | (alone_in_A & unit & ~given.B.any(axis=1))
    return fixed & bool(given.B[~fixed].any() and given.Ct[~fixed].any())


def _weighed_blocks_otherwise(free: Pencil) -> bool:
    """To make M symmetric, they left the first row of each of its blocks as it was."""
    if (factors := symmetrising(free.M)) is None:
        return False
    firsts = np.unique(connected_components(free.M, directed=False)[1], return_index=True)[1]
    kept = factors[firsts[free.M.diagonal()[firsts] > 0]]
    return not np.allclose(kept, kept[0], rtol=1e-6, atol=0)
