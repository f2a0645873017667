"""The paper's two reduced systems on a Krylov basis."""

from typing import Literal

import numpy as np

from stillwake.core.parallel import Array
from stillwake.reduction.basis import Basis
from stillwake.reduction.statespace import StateSpace

type Form = Literal["galerkin", "arnoldi"]


def galerkin_model(basis: Basis) -> StateSpace:
    """The system (M_m, A_m, B_m, C_m), in the coordinates in which M_m is the identity."""
    system = basis.system
    B, Ct = basis.coordinates(system.B), basis.coordinates(system.C.T)
    return StateSpace(basis.projected_matrix(), B, Ct.T, system.D)


def paper_matrices(basis: Basis, order: int, form: Form) -> dict[str, Array]:
    """The paper's matrices, on the first `order` columns made orthonormal without M.

    `arnoldi` gives T_m = VᵀM⁻¹ΠAV, B_m and C_m; `galerkin` gives M_m, A_m, B_m and C_m.
    """
    system, model = basis.system, galerkin_model(basis)
    panels = [columns for _, columns in basis.panels(stop=order, width=64)]
    gram = np.hstack([basis.coordinates(columns)[:order] for columns in panels])
    change = np.linalg.inv(np.linalg.cholesky(gram)).T
    C = model.C[:, :order] @ change
    if form == "galerkin":
        A, B = change.T @ model.A[:order, :order] @ change, change.T @ model.B[:order]
        return {"M_m": change.T @ change, "A_m": A, "B_m": B, "C_m": C}
    images = (system.mass.solve(system.apply(columns)) for columns in panels)
    T = change.T @ np.hstack([basis.coordinates(X)[:order] for X in images]) @ change
    return {"T_m": T, "B_m": change.T @ gram @ model.B[:order], "C_m": C}
