"""A sweep's search for the onset of instability."""

from collections.abc import Sequence
from contextlib import closing

from stillwake.core.eigen.spectrum import rightmost
from stillwake.flow.linearization import linearize
from stillwake.store.results import SweepPoint
from stillwake.sweeps.onset import critical_reynolds
from stillwake.sweeps.points import Point
from stillwake.sweeps.worker import Worker


def find_onset(worker: Worker, point: Point, rows: Sequence[SweepPoint]) -> float:
    with worker.run_of(point) as run, worker.display.stage("critical") as progress:
        run.prepare()
        flow = run.flow
        instruments = flow.instruments(point.case)

        def growth_rate(reynolds: float) -> float:
            steady = flow.steady_state(point.case.updated(reynolds=reynolds), progress)
            with closing(linearize(flow.domain, instruments, steady)) as linear:
                return float(rightmost(linear.system, 1, progress=progress).eigenvalues[0].real)

        known = {r.settings["reynolds"]: r.growth_rate for r in rows if r.growth_rate is not None}
        first = point.case.reynolds
        return critical_reynolds(growth_rate, known or {first: growth_rate(first)})
