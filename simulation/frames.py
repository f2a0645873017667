"""The frames of the animation: the perturbation around the switch-on."""

import math

import numpy as np

from stillwake.control.loop import Loop
from stillwake.core.record import Record
from stillwake.core.runtime.parallel import Array
from stillwake.flow.layout import TEMPERATURE
from stillwake.flow.space import TaylorHood
from stillwake.flow.stepper import Simulation
from stillwake.simulation.experiment import Recorder
from stillwake.simulation.time_scales import TimeScales

# Enough to follow a vortex by eye: two periods of the free shedding, and thirteen of its decay.
_PER_PERIOD, _BEFORE, _AFTER = 8, 16, 104
# Frames are stored in half precision, which ends at 65,504.
_LARGEST = 6e4


def filmed(space: TaylorHood, field: Array) -> Array:
    """What a moving picture shows at this rank's nodes: any temperature, or else the vorticity."""
    place = space.layout.scalar_places.get(TEMPERATURE)
    return space.vorticity(field) if place is None else space.by_node(field)[:, place]


class Frames(Recorder):
    """Each has any temperature, or else the vorticity about z in multiples of `unit`."""

    def __init__(
        self, space: TaylorHood, unit: float, scales: TimeScales, loop: Loop | None
    ) -> None:
        self._space = space
        self._unit = unit
        self._scales = scales
        self._loop = loop
        self._frames: list[tuple[float, np.ndarray]] = []

    def __call__(self, flow: Simulation) -> None:
        scales = self._scales
        loop = self._loop if self._loop and self._loop.switch_on < math.inf else None
        span = max(loop.last_start, scales.inflow.duration) if loop else 0.0
        periods = _spacing(span / scales.period)
        if scales.steady_bifurcation:
            # Such a flow is over within about one "period" 2π/λ.
            periods /= _PER_PERIOD
        interval = max(round(scales.period * periods / scales.dt), 1)
        is_full = loop is not None and len(self._frames) >= _BEFORE + _AFTER
        if is_full or scales.ticks(flow) % interval >= scales.stride(flow):
            return
        # The report adds the base flow of the case's own speed.
        shift = flow.base_flow().velocity - flow.linear.steady.velocity
        frame = filmed(self._space, flow.deviation + shift)
        if TEMPERATURE not in self._space.layout.scalars:
            frame = (frame if frame.ndim == 1 else frame[:, -1]) / self._unit
        self._frames.append((flow.t, frame.clip(-_LARGEST, _LARGEST).astype(np.float16)))
        if loop is None:
            del self._frames[:-_BEFORE]

    def record(self) -> Record:
        times, frames = zip(*self._frames, strict=True)
        whole = self._space.nodes.gather(np.column_stack(frames))
        return Record(arrays={"frame_times": np.array(times), "frames": whole})

    def resume(self, checkpoint: Record) -> None:
        times = self._space.comm.bcast(checkpoint.arrays.get("frame_times"))
        frames = self._space.nodes.scatter(checkpoint.arrays.get("frames")).T
        self._frames = list(zip(times, frames, strict=True))


def _spacing(schedule: float) -> float:
    """In periods. A schedule of many is shown twice as fast, or else by stroboscope."""
    usual = 1 / _PER_PERIOD
    if schedule <= _AFTER * usual:
        return usual
    return 2 * usual if schedule <= 2 * _AFTER * usual else 1 + usual
