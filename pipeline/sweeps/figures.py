"""What a sweep's table shows of a point's result."""

from typing import Any

from stillwake.core.eigen.spectrum import leading_index
from stillwake.store.results import Result

_OF_THE_SIMULATION = {
    "strouhal", "strouhal_controlled", "rms_lift", "rms_lift_controlled", "mean_drag",
    "mean_drag_controlled", "input_energy", "response",
}  # fmt: skip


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
        row |= result.riccati.model_dump(include={"gain_norm", "output_cost", "input_cost"})
    if result.continuation:
        row["other_state"] = result.continuation.other_state
    if result.resolvent:
        row["harmonic_gain"] = result.resolvent.gain
    if result.growth:
        row["transient_growth"] = result.growth.gain
    if result.span:
        row["span_limit"] = result.span.limit
    if closed := result.closed_loop:
        row["margin"] = -closed[0].real
    if result.simulation and result.simulation.attenuation:
        row["attenuation"] = result.simulation.attenuation
    elif result.simulation and result.simulation.verdict not in ("no feedback", "forced"):
        row["stabilised"] = result.simulation.stabilised
    if run := result.simulation:
        row |= run.model_dump(include=_OF_THE_SIMULATION)
        is_left_alone = run.free_energy is None and run.inflow is None
        # Below the onset, the free flow settles on its base flow.
        if is_left_alone and not run.strouhal and row.get("growth_rate", 0) < 0 and row.get("drag"):
            row |= {"mean_drag": row["drag"], "rms_lift": 0.0}
    return row
