"""What a sweep's table shows of a point's result."""

from typing import Any

from stillwake.core.eigen.spectrum import leading_index
from stillwake.store.results import Result


def point_figures(result: Result | None) -> dict[str, Any]:
    row: dict[str, Any] = {}
    if result is None:
        return row
    if result.steady:
        row["drag"] = result.steady.drag
    if result.steady and result.steady.nusselt:
        row["nusselt"] = max(result.steady.nusselt.values())
    if result.spectrum and (values := result.spectrum.open_loop):
        row |= {"growth_rate": values[0].real, "frequency": values[leading_index(values)].imag}
    if result.riccati:
        row["gain_norm"] = result.riccati.gain_norm
    if result.resolvent:
        row["harmonic_gain"] = result.resolvent.gain
    if result.growth:
        row["transient_growth"] = result.growth.gain
    if closed := result.closed_loop:
        row["margin"] = -closed[0].real
    if result.simulation and result.simulation.attenuation:
        row["attenuation"] = result.simulation.attenuation
    elif result.simulation and result.simulation.verdict != "no feedback":
        row["stabilised"] = result.simulation.stabilised
    return row
