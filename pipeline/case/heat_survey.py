"""What a case's temperature came to be on the mesh, and what about it is doubtful."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from stillwake.case.settings import Case
from stillwake.flow.domain import Domain
from stillwake.flow.heat.transport import Heat
from stillwake.flow.remarks import Remark, fact, note, warning, written

# Within this factor, the temperatures' span counts as the unit difference.
_SAME_SPAN = 1.05


def heat_remarks(case: Case, domain: Domain) -> list[Remark]:
    if (heat := domain.heat) is None or (settings := case.temperature) is None:
        return []
    words = [f"Pr {settings.prandtl:g}"]
    if settings.rayleigh:
        words.append(f"Ra {settings.rayleigh:g}, so Re {case.reynolds:.5g}")
    elif settings.richardson:
        words.append(f"Ri {settings.richardson:g}")
    words.append(f"gravity along {written(0 - heat.up)}" if settings.buoyancy else "no buoyancy")
    words += [f"{name} at {value:g}" for name, value in heat.asked.items()]
    words += [f"{name} with the heat flux {flux:g}" for name, flux in heat.fluxes.items()]
    remarks = [fact(", ".join(words)), *_doubts(case, heat)]
    return [remark.about("temperature") for remark in remarks]


def _doubts(case: Case, heat: Heat) -> Iterator[Remark]:
    settings = heat.settings
    if settings.gravity and settings.rayleigh is None and settings.richardson is None:
        yield warning("gravity has no effect without rayleigh or richardson.")
    span = heat.span
    if settings.buoyancy and span and not 1 / _SAME_SPAN < span < _SAME_SPAN:
        key = "rayleigh" if settings.rayleigh else "richardson"
        own = span * getattr(case.temperature, key)
        yield warning(
            f"{key} refers to a difference of 1, but the boundaries ask for {span:.4g}, so the "
            f"flow's own number is {own:.4g}. If that is not meant, give the temperatures in units "
            "of their difference."
        )
    for first, second in combinations(heat.parts, 2):
        meet = np.intersect1d(heat.parts[first].nodes, heat.parts[second].nodes).size
        if meet and heat.asked[first] != heat.asked[second]:
            yield note(
                f"{first} and {second} meet with different temperatures. The heat flux is infinite "
                "there, so their Nusselt numbers grow as the mesh is refined."
            )
