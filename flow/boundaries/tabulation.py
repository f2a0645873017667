"""Replaces the boundaries' functions by their values, on which all ranks then agree."""

from collections.abc import Mapping

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, Comm, together
from stillwake.flow.boundaries.conditions import Boundary, FarField, Periodic, Slip
from stillwake.flow.boundaries.dirichlet import DirichletData
from stillwake.flow.boundaries.functions import NodalVelocity, field_of
from stillwake.flow.boundaries.partners import periodicity_of
from stillwake.flow.remarks import Remark, note
from stillwake.mesh.boundaries.sides import Side

# Of the top speed. Hosts of different kinds may round differently.
_RANKS_AGREE = 1e-10
# Of the gross flux. A net flux between these is taken for the error of interpolation.
_BALANCED, _NEARLY_BALANCED = 1e-7, 1e-3


def tabulated(
    comm: Comm, curves: Mapping[str, Side], conditions: Mapping[str, Boundary], speed: float
) -> tuple[dict[str, Boundary], list[Remark]]:
    values = {}
    for name in sorted(conditions):
        if field := field_of(conditions[name]):
            try:
                with together(comm):
                    own = field.at(curves[name].points)
                values[name] = _agreed(comm, own)
            except InputError as error:
                raise InputError(f"boundaries.{name}.velocity: {error}") from error.__cause__

    def with_values() -> dict[str, Boundary]:
        tables = {name: NodalVelocity.of(curves[name].points, values[name]) for name in values}
        changed = {n: conditions[n].model_copy(update={"velocity": t}) for n, t in tables.items()}
        return {**conditions, **changed}

    if not values:
        return dict(conditions), []
    data = DirichletData(curves, with_values(), speed, periodicity_of(curves, conditions))
    is_enclosed = all(
        isinstance(entry, Slip | Periodic)
        or (name in data.parts and not isinstance(entry, FarField))
        for name, entry in conditions.items()
    )
    remarks = _balance(values, curves, data) if is_enclosed else []
    return with_values(), remarks


def _agreed(comm: Comm, own: Array) -> Array:
    first = comm.bcast(own)
    if any(comm.allgather(np.abs(own - first).max() > _RANKS_AGREE * np.abs(first).max())):
        raise InputError(
            "the function gives other values on other ranks. Each rank calls it for the whole "
            "boundary, so it may depend on x alone."
        )
    return first


def _balance(
    values: dict[str, Array], curves: Mapping[str, Side], data: DirichletData
) -> list[Remark]:
    """Scales `values` so that no fluid enters an enclosed flow.

    A function without divergence has no net flux, but its values at the nodes have a small one.
    """
    net = sum(curve.flux(data.on(curve)) for curve in curves.values())
    nodes, uses = np.unique(np.concatenate([c.nodes for c in curves.values()]), return_counts=True)
    fluxes = {
        name: np.sum(curves[name].flux_weights * own, axis=1)
        * np.isin(curves[name].nodes, nodes[uses == 1])
        for name, own in values.items()
    }
    gross = sum(np.abs(flux).sum() for flux in fluxes.values())
    if not _BALANCED * gross < abs(net) < _NEARLY_BALANCED * gross:
        return []
    for name, flux in fluxes.items():
        values[name] = values[name] * (1 - net / gross * np.sign(flux))[:, None]
    return [
        note(
            f"the velocities at the boundary's nodes let a net flux of {net:.2g} into an enclosed "
            f"flow. To remove it, those of {', '.join(values)} were changed by "
            f"{abs(net) / gross:.1e} of their size."
        )
    ]
