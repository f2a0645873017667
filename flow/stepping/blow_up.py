"""The error of a simulation that has diverged."""

from stillwake.core.runtime.errors import ComputationError


class BlowUpError(ComputationError):
    pass


def blow_up_at(t: float, dt: float, inflow: float) -> BlowUpError:
    text = (
        f"The simulation blew up at t = {t:.4g}. Try a smaller simulation.dt than {dt:.3g}; if the "
        "feedback was on, also a lower control.limit or a longer control.ramp."
    )
    if inflow != 1:
        text += f" The inflow was at {inflow:.3g} times its speed, where a fixed feedback may fail."
    return BlowUpError(text)
