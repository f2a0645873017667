"""A tuning that is under way, as a record from which any number of ranks can go on."""

from dataclasses import fields

from stillwake.control.synthesis.fixed_order import SmallPlant
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Comm
from stillwake.reduction.statespace import StateSpace
from stillwake.simulation.robust.design import Tuning
from stillwake.simulation.robust.envelope import Envelope

_COUNTERS = ("rounds", "is_tuned", "score", "worst", "setbacks", "periods")


def tuning_record(tuning: Tuning, envelope: Envelope) -> Record:
    parts = {"core": tuning.core, "best": tuning.best}
    named = parts | {f"plant{number}": plant for number, plant in enumerate(tuning.plants)}
    arrays = {
        f"{prefix}_{entry.name}": getattr(part, entry.name)
        for prefix, part in named.items()
        if part is not None
        for entry in fields(part)
    }
    figures = {name: getattr(tuning, name) for name in _COUNTERS}
    return Record(
        {"tuning": figures | {"plants": len(tuning.plants), "envelope": str(envelope)}}, arrays
    )


def stored_tuning(comm: Comm, record: Record) -> Tuning:
    arrays = comm.bcast(record.arrays)
    figures = record.figures["tuning"]

    def part[T: (SmallPlant, StateSpace)](kind: type[T], prefix: str) -> T:
        return kind(*(arrays[f"{prefix}_{entry.name}"] for entry in fields(kind)))

    return Tuning(
        [part(SmallPlant, f"plant{number}") for number in range(figures["plants"])],
        part(StateSpace, "core"),
        best=part(StateSpace, "best") if "best_A" in arrays else None,
        **{name: figures[name] for name in _COUNTERS},
    )
