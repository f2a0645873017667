"""The resolvent and growth stages of a case."""

import math
import sys
from collections.abc import Sequence
from contextlib import closing
from typing import ClassVar

import numpy as np

from stillwake.case.analyses import AnalysisSettings
from stillwake.case.mesh_survey import nodal_shares, resolution_figures
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array
from stillwake.core.runtime.progress import Progress
from stillwake.flow.regions import BoxMass
from stillwake.flow.resolution import gain_resolution
from stillwake.simulation.perturbations import Perturbations, under_feedback
from stillwake.stages.amplification.curves import HARMONIC, REGIONS, TRANSIENT, Analysis, Curve
from stillwake.stages.controller import CONTROLLER
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.gain import GAIN
from stillwake.stages.linearize import LINEARIZE
from stillwake.stages.runner import Stage
from stillwake.stages.steady import STEADY, jacobian_key
from stillwake.store.corrections import Correction
from stillwake.store.corrections.amplification import outdated_long_growth
from stillwake.store.fields import drawn, nodal
from stillwake.store.fingerprints import fingerprint, hashed
from stillwake.store.folder import KeyStart, Record


class AnalysisStage(Stage[FlowRun, None]):
    """Its fingerprint starts with its loop's, so a command that does not ask for it keeps it."""

    analysis: ClassVar[Analysis]
    stands_alone = True

    def applies(self, run: FlowRun) -> bool:
        return bool(self._settings(run).values)

    def require_possible(self, run: FlowRun) -> None:
        key = self.analysis.key
        if not self.applies(run):
            raise InputError(
                f"The {self.name} stage needs its values. Give `stillwake {self.name}` the option "
                f"--{key} FIRST:LAST:STEP, or set {self.name}.{key} in the case."
            )

    def prepare(self, run: FlowRun) -> None:
        if self.applies(run):
            run.shared(self._boxes)
            self.needs(run)

    def needs(self, run: FlowRun) -> Sequence[Stage]:
        if self._settings(run).loop == "open":
            return [STEADY]
        if (feedback := _feedback_stage(run)) is None:
            raise InputError(
                f'{self.name}.loop = "closed" needs a linear feedback: [[actuators]], [[sensors]] '
                'and a control.feedback other than "none". A function cannot be analysed.'
            )
        if run.case.control.delay and self.analysis is TRANSIENT:
            raise InputError(
                "A loop with control.delay has no initial state of finite size, so its growth is "
                "not defined. Use `stillwake resolvent`, or drop the delay."
            )
        return [feedback]

    def fingerprint(self, run: FlowRun) -> str:
        settings = self._settings(run)
        return _loop_keys(run).get(settings.loop, "") + fingerprint(hashed(settings))

    def kept_records(self, run: FlowRun) -> dict[str, KeyStart]:
        start = run.fingerprint(self) if self.applies(run) else tuple(_loop_keys(run).values())
        return dict.fromkeys([self.name, *self.side_records], start)

    def compute(self, run: FlowRun, progress: Progress) -> Record:
        settings = self._settings(run)
        forced, measured = run.shared(self._boxes)
        with closing(self._perturbations(run)) as flow:
            energies = flow.forcing_energy(forced), flow.energy(measured)
            curve = Curve(run, self, self.analysis, settings, *energies)
            source, response = np.hsplit(curve.trace(progress), 2)
            both = flow.linear.fields(source), flow.fields(response)
        space = run.flow.domain.space
        fields: dict[str, Array] = {}
        arrays: dict[str, Array] = {}
        for name, field in zip(self.analysis.fields, both, strict=True):
            parts = {name: field}
            if np.iscomplexobj(field):
                parts = {f"{name}_real": field.real, f"{name}_imag": field.imag}
            for label, part in parts.items():
                fields |= nodal(space, label, part[:, 0])
            arrays |= drawn(fields, next(iter(parts)), f"{name}_")
        about = {name: _box_text(getattr(settings, name)) for name in REGIONS}
        resolution = gain_resolution(run.flow.domain, *both, settings.response)
        if self.analysis is TRANSIENT:
            # An error of the rates has had no time to act on a field that has hardly changed.
            change = abs(math.log(max(curve.peak[1], sys.float_info.min)))
            resolution = resolution._replace(error=resolution.error * min(change, 1.0))
        arrays["error_share"] = nodal_shares(space, resolution)
        run.write_fields(self.name, fields | {"error_share": arrays["error_share"]})
        surveyed = resolution_figures(run.case, space, self.name, resolution)
        return curve.record(about, Record(surveyed, arrays))

    def _settings(self, run: FlowRun) -> AnalysisSettings:
        return getattr(run.case, self.name)

    def _boxes(self, run: FlowRun) -> list[BoxMass | None]:
        boxes = []
        for name in REGIONS:
            corners = getattr(self._settings(run), name)
            box = corners and BoxMass(run.flow.domain.space, corners)
            if box and not box.volume:
                raise InputError(
                    f"{self.name}.{name}: the box {_box_text(corners)} holds no fluid, or is much "
                    "thinner than the cells. Move it or widen it."
                )
            boxes.append(box)
        return boxes

    def _perturbations(self, run: FlowRun) -> Perturbations:
        linear, settings = run.product(LINEARIZE), self._settings(run)
        if settings.loop == "open":
            return Perturbations(linear, linear.fluid)
        (feedback,) = self.needs(run)
        law = run.product(feedback)
        return under_feedback(linear, law, run.case.control.delay, max(settings.values))


class ResolventStage(AnalysisStage):
    name = "resolvent"
    analysis = HARMONIC
    files = (HARMONIC.table, "fields/resolvent.vtu")
    side_records = (HARMONIC.checkpoint,)
    solves_response = True


class GrowthStage(AnalysisStage):
    name = "growth"
    analysis = TRANSIENT
    files = (TRANSIENT.table, "fields/growth.vtu")
    side_records = (TRANSIENT.checkpoint,)

    def corrections(self, run: FlowRun) -> list[Correction]:
        return outdated_long_growth(run.instruments.time_unit)


RESOLVENT = ResolventStage()
GROWTH = GrowthStage()


def _feedback_stage(run: FlowRun) -> Stage | None:
    return next((stage for stage in (CONTROLLER, GAIN) if stage.applies(run)), None)


def _loop_keys(run: FlowRun) -> dict[str, str]:
    keys = {"open": jacobian_key(run)}
    if feedback := _feedback_stage(run):
        keys["closed"] = run.fingerprint(feedback)
    return keys


def _box_text(corners: Sequence[Sequence[float]] | None) -> str | None:
    if corners is None:
        return None
    return " × ".join(f"[{low:g}, {high:g}]" for low, high in np.sort(corners, axis=0).T)
