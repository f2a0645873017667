"""A mode's structural sensitivity, and its controllability from a wall, from its adjoint."""

import numpy as np

from stillwake.core.runtime.parallel import Array, ComplexArray, total
from stillwake.core.sparse import multiply, transposed
from stillwake.flow.linearization import Linearization


def wavemaker(linear: Linearization, modes: ComplexArray, adjoint: ComplexArray) -> Array:
    """|w| |v| at this rank's nodes, for the modes v of one eigenvalue and their adjoints w.

    A local feedback of unit strength there moves the eigenvalue by at most this much (Giannetti and
    Luchini, JFM 581, 2007). For several modes it is the size of Σ w ⊗ v, which is the same for any
    basis of them.
    """
    space = linear.domain.space
    roots = np.sqrt(space.layout.weights)[:, None]
    v, w = (roots * space.by_node(linear.fields(X)) for X in (modes, adjoint))
    return np.linalg.norm(np.einsum("nik,njk->nij", w, v), axis=(1, 2))


def wall_traction(linear: Linearization, value: complex, adjoint: ComplexArray) -> ComplexArray:
    """Whole fields r, zero inside the fluid, with wᵀB = rᵀΦ for any wall velocity Φ.

    They are the residuals of the adjoint equation, so they spare the lifting of each Φ.
    """
    domain = linear.domain
    w = linear.fields(adjoint)
    At = transposed(linear.jacobian)
    r = multiply(At, w) - value * multiply(domain.equations.M, w)
    At.destroy()
    inside = domain.P.T @ r
    _, q = domain.mass.solve_with_pressure(np.hstack([inside.real, inside.imag]))
    real, imaginary = np.hsplit(multiply(domain.equations.G, domain.R @ q), 2)
    return r + real + 1j * imaginary


def slot_controllability(linear: Linearization, traction: ComplexArray, wall: str) -> Array:
    """How fast a unit flux through a narrow slot drives the modes, at the middle of each edge.

    The function of such a node is a parabolic slot. The values are whole on every rank, in the
    order of the wall's `middles`.
    """
    space = linear.domain.space
    curve = linear.domain.curves[wall]
    chosen = np.searchsorted(curve.nodes, curve.middles)
    r = np.zeros((len(curve.middles), space.dimension, traction.shape[1]), complex)
    _, there, here = np.intersect1d(curve.middles, space.nodes.ids, return_indices=True)
    r[there] = space.by_node(traction)[here, : space.dimension]
    normals = curve.normals[chosen]
    fluxes = np.sum(curve.flux_weights[chosen] * normals, axis=1)
    drive = np.linalg.norm(np.einsum("nxk,nx->nk", total(space.comm, r), normals), axis=1)
    # The rim of a plate has no normal, and takes no slot.
    return np.divide(drive, fluxes, out=np.zeros_like(drive), where=fluxes != 0)
