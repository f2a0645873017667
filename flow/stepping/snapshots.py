"""What tells a snapshot of one flow from that of another. It ends the snapshot's readings."""

import math
from collections.abc import Sequence

import numpy as np

from stillwake.core.blocks import Numbering
from stillwake.core.runtime.errors import InputError
from stillwake.core.runtime.parallel import Array, total
from stillwake.core.sparse import multiply
from stillwake.flow.linearization import Linearization

# Two runs of Newton's method agree better than this.
_SAME = 1e-5


def flow_marks(linear: Linearization) -> Array:
    """A checksum each of the equations, the base flow and the devices, on any partition."""
    placed, noisy = linear.instruments, linear.instruments.disturbances
    weights = 1 + linear.domain.space.unknowns.random(1)[:, 0]
    devices = [placed.wall, placed.body_force, noisy.wall, noisy.body_force]
    devices += [placed.velocity, placed.shear, placed.force]
    sums = total(linear.domain.comm, weights @ np.abs(np.hstack(devices)))
    on_pressure = 1 + linear.domain.space.vertices.random(1)[:, 0]
    taps = total(linear.domain.comm, on_pressure @ np.abs(placed.pressure))
    parts = np.concatenate([sums, taps, placed.lags, noisy.lags])
    # The logarithm lets a small device count, and the factor tells their order.
    factors = np.linspace(1.0, 2.0, len(parts))
    checksum = np.log(parts, out=np.zeros_like(parts), where=parts > 0) @ factors
    fields = multiply(linear.jacobian, weights), linear.steady.velocity
    return np.append(total(linear.domain.comm, np.abs(fields) @ weights), checksum)


def split_readings(readings: Array, sizes: Sequence[int], dt: float, marks: Array) -> list[Array]:
    """Into parts of these sizes, and one with any changing inflow's start and factor."""
    readings = np.array(readings, float)
    # Snapshots of earlier releases end before the marks.
    if len(readings) != sum(sizes):
        readings, found = np.split(readings, [-1 - len(marks)])
        if len(readings) - sum(sizes) not in (0, 2):
            raise _other_devices()
        _require_same_flow(found, dt, marks)
    return np.split(readings, np.cumsum(sizes))


def require_same_mesh(unknowns: Numbering, fields: Array | None) -> None:
    if unknowns.comm.bcast(getattr(fields, "shape", None)) != (unknowns.size, 2):
        raise InputError(
            f"The snapshot's fields must be {unknowns.size} x 2 on rank 0, so it is of another "
            "mesh. Restore it into a flow of its own case."
        )


def require_same_inflow(found: float, factor: float) -> None:
    if not math.isclose(found, factor, rel_tol=1e-9):
        raise InputError(
            f"The snapshot was taken at {found:.6g} times the case's inflow, and this flow has "
            f"{factor:.6g} times at that time. Restore it into a flow with its simulation.inflow."
        )


def _require_same_flow(found: Array, dt: float, marks: Array) -> None:
    """`found` has a snapshot's time step and marks."""
    step, *flow, devices = found
    if not math.isclose(step, dt, rel_tol=1e-9):
        raise InputError(
            f"The snapshot was taken with dt = {step:.10g}, and this flow has dt = {dt:.10g}. "
            "Restore it into a flow with its own step, and then call change_step."
        )
    if not np.allclose(flow, marks[:2], rtol=_SAME, atol=0):
        raise InputError(
            "The snapshot is of another base flow: its Reynolds number, mesh, boundaries or terms "
            "differ. Restore it into a flow of its own case, or begin anew with start_from."
        )
    if abs(devices - marks[2]) > _SAME:
        raise _other_devices()


def _other_devices() -> InputError:
    return InputError(
        "The snapshot is of a flow with other actuators, sensors or disturbances. Restore it into "
        "a flow of its own case."
    )
