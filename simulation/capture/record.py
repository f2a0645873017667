"""A design that is under way, as a record from which any number of ranks can go on."""

import numpy as np

from stillwake.control.schedule import Schedule
from stillwake.core.blocks import Numbering
from stillwake.core.record import Record
from stillwake.flow.linearization import Linearization
from stillwake.simulation.averaging import MeanFlow
from stillwake.simulation.capture.design import Design, Tuning, Window

# The stored names of a mean flow's fields, in their order.
_MEANS = ("w", "w_squared", "v", "u", "y", "y_squared", "energy", "sway")


def design_record(design: Design, linear: Linearization) -> Record:
    last = design.last
    rows = _numberings(linear)
    arrays = last.schedule.matrices(rows["v"]) | last.flow | {"past": last.past}
    arrays["means"] = rows["w"].gather(np.column_stack(design.means))
    for prefix, mean in (("free", design.free), ("last", last.mean)):
        for name, values in zip(_MEANS, vars(mean).values(), strict=True):
            whole = rows[name].gather(values) if name in rows else np.asarray(values)
            arrays[f"{prefix}_{name}"] = whole
    figures = {
        "switch_on": design.switch_on,
        "energies": design.energies,
        "next_handover": design.next_handover,
        "least_sway": design.least_fluctuation,
        "setbacks": design.setbacks,
        "tuning": last.tuning,
        "at_limit": last.saturated,
    }
    return Record({"design": figures}, arrays)


def stored_design(record: Record, linear: Linearization) -> Design:
    stored = record.arrays
    figures = record.figures["design"]
    rows = _numberings(linear)
    comm = linear.domain.comm

    def mean(prefix: str) -> MeanFlow:
        parts: list = []
        for name in _MEANS:
            spread = rows[name].scatter if name in rows else comm.bcast
            parts.append(spread(stored.get(f"{prefix}_{name}"))[()])
        return MeanFlow(*parts)

    readings, past = comm.bcast(stored and (stored["readings"], stored["past"]))
    flow = {"fields": stored.get("fields", np.zeros(0)), "readings": readings}
    schedule = Schedule.from_matrices(stored, rows["v"])
    tuning = Tuning(*figures["tuning"])
    last = Window(schedule, mean("last"), flow, past, tuning, figures["at_limit"])
    means = list(rows["w"].scatter(stored.get("means")).T)
    counters = figures["next_handover"], figures["least_sway"], figures["setbacks"]
    return Design(mean("free"), last, figures["switch_on"], figures["energies"], means, *counters)


def _numberings(linear: Linearization) -> dict[str, Numbering]:
    """Of the distributed parts of a mean flow."""
    whole = linear.domain.space.unknowns
    return {"w": whole, "w_squared": whole, "v": linear.system.velocity}
