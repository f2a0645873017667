"""The boundaries of a case as measures of UFL."""

from collections.abc import Mapping
from functools import cached_property

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl

from stillwake.core.runtime.errors import InputError
from stillwake.core.settings import suggestion
from stillwake.flow.space import QUADRATURE_DEGREE, TaylorHood
from stillwake.mesh.boundaries.sides import Side


class BoundaryMeasures:
    """Gives the measure of a boundary by its name. Its tag is its place among the `names`."""

    def __init__(self, space: TaylorHood, sides: Mapping[str, Side]) -> None:
        self._space = space
        self._sides = sides
        self.names = sorted(sides)

    def __call__(self, name: str) -> ufl.Measure:
        alike = [known for known in self.names if known.casefold() == str(name).casefold()]
        if name not in alike and len(alike) != 1:
            raise InputError(f"[boundaries] has no '{name}'. {suggestion(str(name), self.names)}")
        tag = self.names.index(name if name in alike else alike[0])
        whole = ufl.Measure("ds", self._space.mesh, subdomain_data=self.tags)
        return whole(tag, degree=QUADRATURE_DEGREE)

    @cached_property
    def tags(self) -> dolfinx.mesh.MeshTags:
        """All ranks must ask for them together the first time."""
        mesh, d = self._space.mesh, self._space.dimension
        mesh.topology.create_connectivity(d - 1, d)
        mesh.topology.create_connectivity(d, d - 1)
        facets_of = mesh.topology.connectivity(d, d - 1).array.reshape(-1, d + 1)
        tags = np.full(facets_of.max() + 1, -1, np.int32)
        for tag, name in enumerate(self.names):
            rule = self._space.facet_rule(self._sides[name])
            # A facet has the number of the opposite vertex, whose coordinate is zero on it.
            tags[facets_of[rule.cells, rule.barycentric[:, 0].argmin(axis=1)]] = tag
        facets = np.flatnonzero(tags >= 0).astype(np.int32)
        return dolfinx.mesh.meshtags(mesh, d - 1, facets, tags[facets])
