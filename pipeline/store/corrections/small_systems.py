"""Which reduced models of a small system are wrong if an earlier release wrote them."""

from stillwake.core.dense_form import MOST_STATES
from stillwake.core.record import Record
from stillwake.core.system import System
from stillwake.reduction.reduce import DEFAULT_TOLERANCE
from stillwake.store.corrections import Correction

# What those releases warned of where their Krylov space had lost a part of the system.
_SYMPTOMS = ("missed the tolerance", "poles that the full system lacks", "no more states")


def outdated_small_models(system: System, names_its_space: bool) -> list[Correction]:
    """A user who gave `steps` or `space` asked for that Krylov model, however poor it is."""

    def is_wrong(record: Record) -> bool:
        warnings = " ".join(record.figures.get("warnings", ()))
        is_poor = not record.figures["reduction"]["error"] <= DEFAULT_TOLERANCE
        return is_poor and any(symptom in warnings for symptom in _SYMPTOMS)

    if names_its_space or system.velocity.size > MOST_STATES:
        return []
    cause = "reduced a small system without balancing it"
    return [Correction(("reduce",), cause, since=2, is_wrong=is_wrong)]
