"""The verdict on a flow that was forced in open loop, in words."""

from stillwake.reporting.key_figures import drag_change
from stillwake.store.results import SimulationFigures


def forcing_text(run: SimulationFigures) -> str:
    rate = f" at Strouhal number {run.strouhal_forcing:.4g}" if run.strouhal_forcing else ""
    text = f"The flow was forced in open loop{rate}. {_response_text(run)}"
    if change := drag_change(run):
        return f"{text} The mean drag goes {change}."
    if run.mean_drag_controlled is not None:
        return f"{text} The mean drag is {run.mean_drag_controlled:.4f}."
    return text


def _response_text(run: SimulationFigures) -> str:
    if run.response == "steady":
        return "It comes to a steady state."
    if run.response == "unsettled":
        return (
            "By the end it had neither locked on nor settled, so its figures may still change. Set "
            "a later simulation.end to follow it further."
        )
    at = f"at Strouhal number {run.strouhal_controlled:.4g}"
    if run.strouhal:
        at += f", against {run.strouhal:.4g} without forcing"
    if run.response == "locked on":
        return f"It locks on, and oscillates {at}."
    return f"It {'does not lock on, and' if run.strouhal_forcing else 'still'} sheds {at}."
