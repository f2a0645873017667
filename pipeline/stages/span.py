"""The span stage: the spanwise wavenumbers that grow, and the spans between slip ends that hold."""

import gc
import math
from collections.abc import Callable, Sequence
from typing import Any

from stillwake.case.limits import check_size
from stillwake.core.eigen.nearest import nearest_eigenvalue
from stillwake.core.eigen.spectrum import doubts, rightmost
from stillwake.core.eigen.unstable_ranges import Extent, unstable_ranges
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.runtime.progress import Progress
from stillwake.flow.spanwise import BEND, spans_that_hold, spanwise_system, wavenumbers_to_examine
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.runner import Need, Stage, When
from stillwake.stages.spectrum import SPECTRUM
from stillwake.stages.steady import STEADY
from stillwake.store.checkpoint import Checkpoint
from stillwake.store.folder import Record

_CHECKPOINT = "span-checkpoint"
# For the progress bar alone, since their number is not known beforehand.
_USUAL_SEARCHES = 6


class SpanStage(Stage[FlowRun, None]):
    name = "span"
    side_records = (_CHECKPOINT,)
    on_demand = True
    stands_alone = True

    def needs(self, run: FlowRun) -> Sequence[Need]:
        return [When(SPECTRUM, lambda: is_planar(run))]

    def fingerprint(self, run: FlowRun) -> str:
        return run.fingerprint(STEADY)

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        if not is_planar(run):
            raise InputError(
                "The span stage is for a planar flow on a 2D mesh. A 3D mesh has its own span, and "
                "for a body of revolution a sweep over flow.wavenumber examines each m."
            )
        space = run.flow.base.space
        check_size(run.case, run.comm, (space.layout.width + 1) * space.nodes.size, 2)
        modes = _Modes(run, progress)
        unstable = unstable_ranges(modes, modes.extent, BEND * run.case.viscosity)
        unstable = [(0.0 if low == modes.extent.least else low, high) for low, high in unstable]
        searched = sorted(modes.searched.items())
        figures: dict[str, Any] = {
            "unstable": unstable,
            "wavenumbers": [value for value, _ in searched],
            "eigenvalues": [[found.real, found.imag] for _, found in searched],
            "seconds": run.comm.bcast(modes.checkpoint.seconds),
        }
        if unstable:
            figures["limit"], figures["windows"] = spans_that_hold(unstable)
        run.folder.discard(_CHECKPOINT)
        return Record({"span": figures, "warnings": modes.warnings})


SPAN = SpanStage()


def is_planar(run: FlowRun) -> bool:
    return run.flow.base.space.dimension == 2 and not run.case.flow.axisymmetric


class _Modes:
    """The family of the base flow's spanwise systems.

    Each answer joins the checkpoint. A stopped search asks the same again, and so goes on.
    """

    name = "spanwise wavenumber"
    trend = 0

    def __init__(self, run: FlowRun, progress: Progress) -> None:
        self._run, self._progress = run, progress
        self._flow = run.flow.base, run.product(STEADY)
        self.checkpoint = Checkpoint(run.folder, _CHECKPOINT, run.fingerprint(SPAN))
        self.checkpoint.go_on_from(saved := self.checkpoint.stored or Record())
        self._answers: dict[str, Any] = saved.figures.get("answers", {})
        self.searched: dict[float, complex] = {}
        self.warnings: list[str] = []
        if saved.figures:
            run.monitor.say(f"{SPAN.name:<11} goes on from an earlier run")
        self.extent = Extent(*self._kept("extent", lambda: [*wavenumbers_to_examine(*self._flow)]))

    def allows(self, value: float) -> bool:
        return value > 0

    def rightmost(self, value: float) -> complex:
        def search() -> list:
            with spanwise_system(*self._flow, value) as system:
                spectrum = rightmost(system, 1, progress=lambda *_: self._show(value))
            found = spectrum.eigenvalues[0]
            return [found.real, found.imag, [] if spectrum.is_bounded else doubts(spectrum, "open")]

        real, imaginary, warnings = self._kept(f"rightmost at {value}", search)
        self.warnings += [f"At the spanwise wavenumber {value:.4g}: {text}" for text in warnings]
        self.searched[value] = complex(real, imaginary)
        return self.searched[value]

    def nearest(self, value: float, guess: complex) -> complex | None:
        def follow() -> list[float]:
            with spanwise_system(*self._flow, value) as system:
                found = nearest_eigenvalue(system, guess)
            return [] if found is None else [found.real, found.imag]

        self._show(value)
        parts = self._kept(f"nearest to {guess} at {value}", follow)
        return complex(*parts) if parts else None

    def _show(self, value: float) -> None:
        done = 1 - math.exp(-len(self.searched) / _USUAL_SEARCHES)
        self._progress(done, f"β = {value:.4g}")

    def _kept(self, question: str, answer: Callable[[], list]) -> list:
        if question not in self._answers:
            self._answers[question] = self._run.comm.bcast(answer())
            self.checkpoint.save(Record({"progress": {}, "answers": self._answers}))
            # Each wavenumber has matrices of its own.
            gc.collect()
            PETSc.garbage_cleanup(self._run.comm)
        return self._answers[question]
