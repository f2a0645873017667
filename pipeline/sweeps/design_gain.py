"""The gain of a sweep's design point, and its margin in the linear loop at the other points."""

from typing import Any, NamedTuple

from stillwake.control.synthesis.stability import check_gain
from stillwake.simulation.plants import CarriedGain
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN, gain_plant
from stillwake.stages.linearize import LINEARIZE
from stillwake.store.folder import Record
from stillwake.sweeps.points import Point
from stillwake.sweeps.worker import Worker


class DesignGain(NamedTuple):
    key: str
    """The fingerprint of the design point's gain stage."""
    gain: CarriedGain

    def figures_at(self, run: FlowRun) -> dict[str, Any]:
        with run.open():
            key = run.fingerprint(LINEARIZE) + self.key
            record = run.folder.load("robustness", key)
            if record is None:
                closed = check_gain(gain_plant(run), self.gain.on(run.product(LINEARIZE)), 1)
                margin = -float(closed.eigenvalues[0].real)
                record = run.folder.save("robustness", key, Record({"robust": {"margin": margin}}))
            return {"robust_margin": record.figures["robust"]["margin"]}


def design_gain(worker: Worker, point: Point) -> DesignGain:
    with worker.run_of(point) as run:
        run.prepare()
        key = run.fingerprint(GAIN)
        # A finished gain is read without the lock, which another job may hold for hours.
        if (record := run.folder.load(GAIN.name, key)) is None:
            with run.open():
                record = run.record(GAIN)
        return DesignGain(key, CarriedGain(record.arrays.get("K")))
