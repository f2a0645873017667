"""Which of a case's periodic boundaries go together."""

from collections.abc import Mapping

import numpy as np

from stillwake.core.runtime.errors import InputError
from stillwake.flow.boundaries.conditions import Boundary, Periodic
from stillwake.mesh.boundaries.periodic import Periodicity, matched
from stillwake.mesh.boundaries.sides import Side, joined

# Of a side's measure: two sides face each other if the sum of their normals is smaller.
_OPPOSITE = 0.02


def with_partners(entries: Mapping[str, Boundary]) -> dict[str, Boundary]:
    """A partner that is a group of the mesh needs no entry of its own."""
    whole = dict(entries)
    for entry in entries.values():
        if isinstance(entry, Periodic) and entry.partner is not None:
            whole.setdefault(_key(entry.partner, whole), Periodic())
    return whole


def periodicity_of(
    curves: Mapping[str, Side], conditions: Mapping[str, Boundary], scale: float = 1.0
) -> Periodicity:
    """`scale` is the case's `mesh.scale`, for the advice on sides that do not match."""
    curves = {name: curve.drawn for name, curve in curves.items()}
    partners = _named_partners(conditions)
    alone = [n for n in sorted(curves) if isinstance(conditions[n], Periodic) and n not in partners]
    for name in alone:
        facing = [other for other in alone if _face_each_other(curves[name], curves[other])]
        if len(facing) != 1:
            raise InputError(
                f"boundaries.{name}: {'more than one' if facing else 'no other'} periodic side "
                'faces it. Give partner = "the name of the side opposite".'
            )
        partners[name] = facing[0]
    pairs = []
    for name, other in sorted(partners.items()):
        if name == other:
            pairs.append(matched((name, name), *_halves(name, curves[name]), scale))
        elif name < other:
            pairs.append(matched((name, other), curves[name], curves[other], scale))
    return Periodicity(pairs)


def _key(partner: str, entries: Mapping[str, Boundary]) -> str:
    """Like a mesh's groups, it may be written in any case."""
    alike = [key for key in entries if key.casefold() == partner.casefold()]
    return alike[0] if len(alike) == 1 else partner


def _named_partners(conditions: Mapping[str, Boundary]) -> dict[str, str]:
    """Each pair is listed both ways."""
    partners: dict[str, str] = {}
    for name, entry in sorted(conditions.items()):
        if not isinstance(entry, Periodic) or entry.partner is None:
            continue
        other = _key(entry.partner, conditions)
        if not isinstance(conditions.get(other), Periodic):
            raise InputError(
                f"boundaries.{name}: its partner {other} has another condition. Give that "
                'type = "periodic" too, or name another partner.'
            )
        for one, its in ((name, other), (other, name)):
            if partners.setdefault(one, its) != its:
                raise InputError(
                    f"boundaries.{one} is paired with both {partners[one]} and {its}. A periodic "
                    "side has one partner."
                )
    return partners


def _face_each_other(first: Side, second: Side) -> bool:
    """An entry that holds both sides of a pair faces itself, and no other."""
    if first is not second and any(_face_each_other(side, side) for side in (first, second)):
        return False
    normals = first.flux_weights.sum(axis=0) + second.flux_weights.sum(axis=0)
    return bool(np.linalg.norm(normals) < _OPPOSITE * first.measure)


def _halves(name: str, side: Side) -> tuple[Side, Side]:
    pieces = side.pieces()
    normals = np.array([piece.flux_weights.sum(axis=0) for piece in pieces])
    ahead = normals @ normals[0] >= 0
    if ahead.all():
        raise InputError(
            f"boundaries.{name} does not consist of two sides that lie apart. Give each periodic "
            "side an entry of its own, by its group or a box, and name its partner."
        )
    first, second = ([pieces[i] for i in np.flatnonzero(half)] for half in (ahead, ~ahead))
    return joined(first), joined(second)
