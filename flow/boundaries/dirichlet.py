"""The velocity that the boundary conditions prescribe, on the whole outline and on every rank."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np

from stillwake.core.arguments import real_array
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Indices
from stillwake.flow.boundaries.conditions import Axis, Boundary, FarField, Inflow, Slip
from stillwake.flow.boundaries.profiles import mirrored_rim, parabolic_profile
from stillwake.mesh.boundaries.periodic import Periodicity
from stillwake.mesh.boundaries.sides import Side, joined

# Of the top speed. A smaller mismatch at a corner leaves no trace beside the mesh's own error.
_JUMP = 0.01


class DirichletData:
    """`values` has a row for each node of `outline`.

    `parts` holds the facets of each boundary that prescribe a velocity, and `asked` that velocity
    before any neighbour has taken an end node. `averaged` tells whether two boundaries of the
    same precedence ask for different velocities where they meet. `mirrored` has, for each
    parabolic inflow, the nodes at which it meets a plane of symmetry or the axis. At the
    `axis_nodes`, the `values` lie along the axis.
    """

    def __init__(
        self,
        curves: Mapping[str, Side],
        conditions: Mapping[str, Boundary],
        speed: float,
        periodicity: Periodicity | None = None,
    ) -> None:
        self._periodicity = periodicity or Periodicity()
        self.speed = speed
        self.outline = joined([curves[name] for name in sorted(curves)])
        self.parts: dict[str, Side] = {}
        self.asked: dict[str, Array] = {}
        self.mirrored: dict[str, Indices] = {}
        slips = [curves[name] for name in curves if isinstance(conditions[name], Slip)]
        axes = [curves[name] for name in curves if isinstance(conditions[name], Axis)]
        axis = self.outline[self.outline.within(axes)]
        self.axis_nodes = axis.nodes
        for name in sorted(curves):
            condition = conditions[name]
            curve = curves[name]
            if isinstance(condition, FarField):
                curve = condition.entered(curve, speed)
            try:
                if not len(curve) or (values := condition.values(curve, speed)) is None:
                    continue
                values = real_array("its velocity", values)
                if isinstance(condition, Inflow) and condition.profile == "parabolic":
                    self.mirrored[name] = mirrored_rim(curve, slips)
                    profile = parabolic_profile(curve, self.mirrored[name], axis.nodes)
                    values = values * profile[:, None]
            except InputError as error:
                raise InputError(f"boundaries.{name}: {error}") from None
            self.parts[name] = curve
            self.asked[name] = np.broadcast_to(values, curve.points.shape)
        self.values = np.zeros_like(self.outline.points)
        self.averaged = False

        def rank(name: str) -> int:
            return conditions[name].precedence

        for _, peers in groupby(sorted(self.parts, key=rank), rank):
            self._impose(list(peers))
        self.values = self.values[self._rows(self.outline.nodes)]
        if axes:
            across = np.sum(self.on(axis) * axis.normals, axis=1, keepdims=True) * axis.normals
            self.values[np.searchsorted(self.outline.nodes, axis.nodes)] -= across

    def on(self, curve: Side) -> Array:
        return self.values[np.searchsorted(self.outline.nodes, curve.nodes)]

    def is_mirrored(self, name: str) -> bool:
        """Whether a boundary is a parabolic inflow that has its peak on a plane of symmetry."""
        if name not in self.mirrored:
            return False
        on_plane = np.abs(self.asked[name][np.isin(self.parts[name].nodes, self.mirrored[name])])
        return bool((on_plane > _JUMP * np.abs(self.asked[name]).max()).any())

    @property
    def jumps(self) -> Array:
        """The points at which two boundaries ask for clearly different velocities."""
        least = _JUMP * np.abs(self.values).max()
        points = [
            part.points[np.abs(self.on(part) - self.asked[name]).max(axis=1) > least]
            for name, part in self.parts.items()
        ]
        return np.vstack([self.outline.points[:0], *points])

    def _rows(self, nodes: Indices) -> Indices:
        """Those of `values`. Nodes that periodic sides join share their leader's."""
        return np.searchsorted(self.outline.nodes, self._periodicity.leaders(nodes))

    def _impose(self, peers: list[str]) -> None:
        """Where peers disagree, the node takes their mean, shifted so that their flux is kept."""
        rows = self._rows(np.concatenate([self.parts[name].nodes for name in peers]))
        asked = np.vstack([self.asked[name] for name in peers])
        weights = np.vstack([self.parts[name].flux_weights for name in peers])
        self.values[rows] = asked
        disputed = np.abs(self.values[rows] - asked).max(axis=1) > 1e-9 * np.abs(asked).max()
        for row in np.unique(rows[disputed]):
            velocities = asked[rows == row]
            shares = weights[rows == row]
            mean = velocities.mean(axis=0)
            normal = shares.sum(axis=0)
            missing = np.sum(shares * (velocities - mean))
            # At a cusp the normals cancel, and no velocity carries a flux.
            usable = normal @ normal > 0.01 * np.sum(shares**2)
            self.values[row] = mean + (normal * missing / (normal @ normal) if usable else 0.0)
            self.averaged = True
