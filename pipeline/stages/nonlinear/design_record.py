"""A design that is under way, as a record from which any number of ranks can go on."""

from dataclasses import fields

import numpy as np

from stillwake.control.sequence import LawSequence
from stillwake.core.blocks import Numbering
from stillwake.flow.linearization import Linearization
from stillwake.simulation.averaging import MeanFlow
from stillwake.stages.nonlinear.sequence_design import Design, Step, Tuning
from stillwake.store.folder import Record


def design_record(design: Design, linear: Linearization, seconds: float) -> Record:
    step, numberings = design.step, _numberings(linear)
    arrays = step.sequence.matrices(numberings["v"]) | step.flow | {"past": step.past}
    arrays["means"] = numberings["w"].gather(np.column_stack(design.means))
    for prefix, mean in (("free", design.free), ("last", step.mean)):
        for name, values in vars(mean).items():
            whole = numberings[name].gather(values) if name in numberings else np.asarray(values)
            arrays[f"{prefix}_{name}"] = whole
    figures = {
        "seconds": seconds,
        "switch_on": design.switch_on,
        "energies": design.energies,
        "next_handover": design.next_handover,
        "least_sway": design.least_sway,
        "setbacks": design.setbacks,
        "tuning": step.tuning,
        "at_limit": step.at_limit,
    }
    return Record({"design": figures}, arrays)


def stored_design(record: Record, linear: Linearization) -> Design:
    stored, figures, numberings = record.arrays, record.figures["design"], _numberings(linear)
    comm = linear.domain.comm

    def mean(prefix: str) -> MeanFlow:
        parts: dict = {}
        for name in (entry.name for entry in fields(MeanFlow)):
            whole = stored.get(f"{prefix}_{name}")
            spread = numberings[name].scatter if name in numberings else comm.bcast
            parts[name] = spread(whole)[()]
        return MeanFlow(**parts)

    step = Step(
        LawSequence.from_matrices(stored, numberings["v"]),
        mean("last"),
        {
            "fields": stored.get("fields", np.zeros(0)),
            "readings": comm.bcast(stored.get("readings")),
        },
        comm.bcast(stored.get("past")),
        Tuning(*figures["tuning"]),
        figures["at_limit"],
    )
    means = list(numberings["w"].scatter(stored.get("means")).T)
    counters = figures["next_handover"], figures["least_sway"], figures["setbacks"]
    return Design(mean("free"), step, figures["switch_on"], figures["energies"], means, *counters)


def _numberings(linear: Linearization) -> dict[str, Numbering]:
    """Of the distributed parts of a mean flow."""
    whole = linear.domain.space.unknowns
    return {"w": whole, "w_squared": whole, "v": linear.system.velocity}
