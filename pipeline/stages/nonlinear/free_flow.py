"""The flow without feedback until it has developed: from the base flow, or from a neighbour."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array, on_root, on_root_only
from stillwake.core.runtime.progress import Progress
from stillwake.flow.stepper import Simulation
from stillwake.simulation.continuation import Continuation, Cycle, Section
from stillwake.simulation.driver import Observer
from stillwake.simulation.history import History
from stillwake.simulation.stabilisation import Stabilisation
from stillwake.simulation.stopping import DEVELOPED, NEARLY_PERIODIC, PERIODIC, StoppingRule
from stillwake.simulation.time_scales import KICK_TO_SHED, TimeScales, leading_field
from stillwake.stages.flow_run import FlowRun
from stillwake.stages.nonlinear.from_case import frames, time_scales
from stillwake.stages.nonlinear.resuming import finish
from stillwake.stages.spectrum import SPECTRUM
from stillwake.store.checkpoint import Checkpoint
from stillwake.store.fingerprints import fingerprint

FROM_BASE_FLOW, FROM_NEIGHBOUR = "shedding_checkpoint", "continued_checkpoint"
# A neighbour's shedding that falls to this share of its energy is not followed further.
_FADED = 1e-2
# A cycle that is this far from its predicted start, beside its own size, may be on another branch.
_JUMP = 0.5
# A second mode competes if it has this share of the first one's growth rate. The neighbour's
# leading mode is taken for another if its period differs by that share.
_RIVAL, _OTHER_PERIOD = 0.5, 0.2


class LimitCycle(NamedTuple):
    period: float
    energy: float


def free_scales(run: FlowRun) -> TimeScales:
    """The case's, but for when it switches on and ends."""
    kick = run.case.simulation.disturbance or KICK_TO_SHED
    return replace(run.shared(time_scales), switch_on=None, end=None, kick=kick)


def limit_cycle(history: History, scales: TimeScales) -> LimitCycle | None:
    """If the flow has settled on one, so closely that it is not just growing or decaying slowly."""
    if (bounds := history.cycles(StoppingRule(scales, PERIODIC).tolerance)) is None:
        return None
    inside = (bounds[0] <= history["t"]) & (history["t"] < bounds[-1])
    return LimitCycle(float(np.diff(bounds).mean()), float(history["energy"][inside].mean()))


def developed_flow(run: FlowRun, key: str, progress: Progress) -> Record:
    """Its checkpoint. Where there is cause to doubt a start from a neighbour, the start from the
    base flow is run too, and is the one that is kept.
    """
    line = run.continuation
    if line is None or not line.cycles:
        return _from_base_flow(run, key, progress).checkpoint()
    name, scales = line.cycles[0].name, free_scales(run)
    run.monitor.say(f"{'shedding':<11} starts from the limit cycle of {name}")
    start = on_root_only(run.comm, lambda: line.start(scales.growth))
    continued = _from_neighbour(run, key, line, start, progress)
    found = None if continued.blow_up else limit_cycle(continued.history, scales)
    record = continued.checkpoint()
    opening = f"From the limit cycle of {name}, the flow {_in_words(run, found)}."
    if run.product(SPECTRUM).stable and not continued.blow_up:
        warning = (
            f"{opening} Its base flow is stable, so it has two states. The figures are those "
            "after a small disturbance."
        )
        block = {"neighbour": name, "used": False, "other_state": True if found else None}
        return _with_block(run, record, block, warning if found else "")
    if not (doubt := _doubt(run, line.cycles[0], found, record, start)):
        return _with_block(run, record, {"neighbour": name, "used": True})
    run.note(f"{doubt}, so a start from the base flow follows.")
    plain = _from_base_flow(run, key, progress)
    own = limit_cycle(plain.history, scales)
    differs = not np.allclose(found, own, NEARLY_PERIODIC, 0) if found and own else None
    warning = (
        f"{opening} From the base flow, it {_in_words(run, own)}. The figures are those of this "
        "second start."
    )
    block = {"neighbour": name, "used": False, "other_state": differs}
    is_news = differs or (found is None) != (own is None)
    return _with_block(run, plain.checkpoint(), block, warning if is_news else "")


def _from_base_flow(run: FlowRun, key: str, progress: Progress) -> Stabilisation:
    """A cycle that others are extrapolated from must be closer than a switch-on needs it."""
    rule = StoppingRule(free_scales(run), DEVELOPED if run.continuation is None else PERIODIC)
    experiment = _settled(run, Checkpoint(run.folder, FROM_BASE_FLOW, key), rule, None, progress)
    if experiment.blow_up:
        raise experiment.blow_up
    return experiment


def _from_neighbour(
    run: FlowRun, key: str, line: Continuation, start: Array | None, progress: Progress
) -> Stabilisation:
    """Its step is not halved after a blow-up, which the start may have caused."""
    rule = StoppingRule(replace(free_scales(run), chose_dt=False), PERIODIC, faded=_FADED)
    key += fingerprint([cycle.name for cycle in line.cycles])
    checkpoint = Checkpoint(run.folder, FROM_NEIGHBOUR, key)
    return _settled(run, checkpoint, rule, run.flow.domain.space.unknowns.scatter(start), progress)


def _settled(
    run: FlowRun,
    checkpoint: Checkpoint,
    rule: StoppingRule,
    start: Array | None,
    progress: Progress,
) -> Stabilisation:
    def set_up(scales: TimeScales, flow: Simulation) -> Stabilisation:
        observers: list[Observer] = [frames(run, scales)]
        if start is not None:
            flow.start_from(start[:, 0])
            observers.append(Section(flow, start[:, 1].copy()))
        mode = leading_field(flow.linear, run.product(SPECTRUM))
        return Stabilisation(flow, None, replace(rule, scales=scales), mode, observers)

    return finish(run, "shedding", checkpoint, rule.scales, set_up, progress)


def _doubt(
    run: FlowRun, neighbour: Cycle, found: LimitCycle | None, record: Record, start: Array | None
) -> str:
    """Why a start from the base flow may well end elsewhere, if there is a reason."""

    def has_jumped() -> bool:
        assert start is not None
        w = record.arrays["section"][:, 0]
        return bool(np.linalg.norm(w - start[:, 0]) > _JUMP * np.linalg.norm(w))

    if found is None:
        return "the flow did not settle on a limit cycle"
    first, *others = run.product(SPECTRUM).eigenvalues.real
    if max(others, default=0.0) > _RIVAL * first:
        return "a second mode grows at least half as fast as the first"
    if not math.isclose(free_scales(run).period, neighbour.period, rel_tol=_OTHER_PERIOD):
        return "the leading mode is unlike its neighbour's"
    return "the limit cycle is unlike its neighbour's" if on_root(run.comm, has_jumped) else ""


def _in_words(run: FlowRun, cycle: LimitCycle | None) -> str:
    if cycle is None:
        return "did not become periodic"
    strouhal = run.case.force_length / run.case.flow.speed / cycle.period
    return f"sheds at the Strouhal number {strouhal:.4g}, with the energy {cycle.energy:.3g}"


def _with_block(run: FlowRun, record: Record, block: dict, warning: str = "") -> Record:
    run.note(warning)
    return replace(record, figures=record.figures | {"continuation": block}).with_warnings(warning)
