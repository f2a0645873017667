"""The mean flow along periodic directions in which nothing resists it.

Without a wall, a flow plus any uniform velocity is a flow too: the base flow is not determined, and
A has the eigenvalue 0. So that mean velocity is held at zero, by one more constraint among G's
columns. Its multiplier is the mean pressure gradient.
"""

import numpy as np
from scipy.linalg import qr

from stillwake.core.blocks import inner, triangular_factor
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, total
from stillwake.core.sparse import multiply
from stillwake.flow.boundaries.ties import Basis
from stillwake.flow.equations import Equations
from stillwake.flow.remarks import written
from stillwake.flow.space import TaylorHood

# Of a uniform velocity: what a plane that slips takes away, if its file is in single precision.
_ALONG_WALLS = 1e-5
# Of the terms of a product with A: rounding.
_NO_DRAG = 1e-12
# Of a force's size: more of a mean than a quadrature leaves of a wave.
_NET_FORCE = 1e-4


class MeanFlow:
    """`directions` has a unit row for each mean velocity that is held, and `weights` a column."""

    def __init__(self, space: TaylorHood, directions: Array, weights: Array) -> None:
        self._space = space
        self.directions = directions
        self.weights = weights

    @classmethod
    def free(cls, space: TaylorHood) -> "MeanFlow":
        return cls(space, np.zeros((0, space.dimension)), np.zeros((space.size, 0)))

    def __len__(self) -> int:
        return len(self.directions)

    def balanced(self, force: Array) -> Array:
        """A load on whole fields, with the mean pressure gradient that cancels its sum."""
        if not len(self):
            return force
        comm, uniform = self._space.comm, _uniform(self._space, self.directions)
        volumes = np.diag(inner(comm, uniform, self.weights))
        return force - self.weights @ (inner(comm, uniform, force) / volumes)


def slipping_directions(space: TaylorHood, P: Basis) -> Array:
    """Rows that span the uniform velocities which the boundaries allow."""
    uniform = _uniform(space, np.eye(space.dimension))
    size = _ALONG_WALLS * np.sqrt(space.nodes.size)
    return _null_rows(space.comm, uniform - P @ (P.T @ uniform), size)


def held_mean_flow(space: TaylorHood, P: Basis, equations: Equations, allowed: Array) -> MeanFlow:
    """Along those of the `allowed` directions in which no term of the equations drags."""
    comm, rest = space.comm, np.zeros(space.size)
    A = equations.jacobian(rest, 1.0)
    drags = P.T @ multiply(A, _uniform(space, allowed))
    spanned = _null_rows(comm, drags, _NO_DRAG * A.norm()) @ allowed
    A.destroy()
    # From the projector, so that they are the same on any number of ranks.
    directions = qr((spanned.T @ spanned).round(12), pivoting=True)[0].T[: len(spanned)]
    directions *= np.sign(directions @ np.e ** np.arange(space.dimension))[:, None]
    uniform = _uniform(space, directions)
    return MeanFlow(space, directions, multiply(equations.M, uniform))


def require_no_net_force(space: TaylorHood, mean_flow: MeanFlow, force: Array) -> None:
    """The pressure gradient that holds the mean flow would cancel it in silence."""
    loads = space.velocities(force)
    net = total(space.comm, loads.sum(axis=0)) @ mean_flow.directions.T @ mean_flow.directions
    if np.linalg.norm(net) > _NET_FORCE * total(space.comm, np.abs(loads).sum()):
        raise InputError(
            f"terms: a net force of {written(net)} acts along periodic sides, and no wall or "
            "linear drag resists it, so there is no steady flow. Add a wall or a porous term, or "
            "give the force a mean of zero."
        )


def _uniform(space: TaylorHood, velocities: Array) -> Array:
    """A whole field for each row."""
    return np.tile(space.layout.filled(velocities.T, 0), (len(space.nodes.ids), 1))


def _null_rows(comm: Comm, X: Array, size: float) -> Array:
    _, values, rows = np.linalg.svd(triangular_factor(comm, X))
    return comm.bcast(rows[values <= size])
