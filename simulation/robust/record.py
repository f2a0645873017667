"""A tuning that is under way, as a record from which any number of ranks can go on."""

from dataclasses import fields

from stillwake.control.synthesis.fixed_order import SmallPlant
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Comm
from stillwake.reduction.statespace import StateSpace
from stillwake.simulation.robust.envelope import Envelope
from stillwake.simulation.robust.tuning import Tuning

_MATRICES = ("plants", "stalls", "core", "best")
_COUNTERS = [entry.name for entry in fields(Tuning) if entry.name not in _MATRICES]


def tuning_record(tuning: Tuning, envelope: Envelope) -> Record:
    named: dict[str, SmallPlant | StateSpace | None] = {"core": tuning.core, "best": tuning.best}
    named |= {f"plant{number}": plant for number, plant in enumerate(tuning.plants)}
    named |= {f"stall{number}": plant for number, plant in enumerate(tuning.stalls)}
    arrays = {
        f"{prefix}_{entry.name}": getattr(part, entry.name)
        for prefix, part in named.items()
        if part is not None
        for entry in fields(part)
    }
    figures = {name: getattr(tuning, name) for name in _COUNTERS}
    counts = {"plants": len(tuning.plants), "stalls": len(tuning.stalls)}
    return Record({"tuning": figures | counts | {"envelope": str(envelope)}}, arrays)


def stored_tuning(comm: Comm, record: Record) -> Tuning:
    """One without a `share` was made for the whole envelope from its first round."""
    arrays = comm.bcast(record.arrays)
    figures = {"tries": record.figures["tuning"]["rounds"], "stalls": 0} | record.figures["tuning"]

    def part[T: (SmallPlant, StateSpace)](kind: type[T], prefix: str) -> T:
        return kind(*(arrays[f"{prefix}_{entry.name}"] for entry in fields(kind)))

    return Tuning(
        [part(SmallPlant, f"plant{number}") for number in range(figures["plants"])],
        part(StateSpace, "core"),
        stalls=[part(SmallPlant, f"stall{number}") for number in range(figures["stalls"])],
        best=part(StateSpace, "best") if "best_A" in arrays else None,
        **{name: figures[name] for name in _COUNTERS if name in figures},
    )
