"""A run's main figures as rows of a label and a text, for the terminal and the report."""

import math

from stillwake.reporting.amplification import amplification_rows
from stillwake.reporting.wavenumbers import span_rows, wavenumber_text
from stillwake.store.results import (
    ControllerFigures,
    LoopFigures,
    ResolutionFigures,
    Result,
    RiccatiFigures,
    SetPointFigures,
    SimulationFigures,
    SteadyFigures,
    solver_name,
)

type Row = tuple[str, str]

# As many as fit on a line of 100 characters. Unstable ones are all shown.
_EIGENVALUES_SHOWN = 4


def eigenvalue_text(value: complex) -> str:
    return f"{value.real:.4g} ± {value.imag:.4g}i" if value.imag else f"{value.real:.4g}"


def drag_change(run: SimulationFigures) -> str:
    """Nothing if the two means are of different speeds."""
    is_comparable = not run.inflow or run.inflow.at_end == 1
    if run.mean_drag is None or run.mean_drag_controlled is None or not is_comparable:
        return ""
    change = run.mean_drag_controlled / run.mean_drag - 1 if run.mean_drag else 0.0
    return f"from {run.mean_drag:.4f} to {run.mean_drag_controlled:.4f} ({change:+.1%})"


def attenuation_text(run: SimulationFigures) -> str:
    low, high = run.attenuation_interval or (math.nan, math.nan)
    text = f"{run.attenuation:.3g} ({low:.3g} to {high:.3g} with 95% confidence)"
    if run.predicted_attenuation is None:
        return text
    return f"{text}; the linear model predicts {run.predicted_attenuation:.3g}"


def key_figures(result: Result) -> list[Row]:
    rows = []
    if sizes := result.sizes:
        unknowns = f"{sizes.velocity} velocity and {sizes.pressure} pressure unknowns"
        rows.append(("size", f"{unknowns}; inputs: {sizes.inputs}, outputs: {sizes.outputs}"))
    if solver := result.solver:
        fallbacks = f"; fallbacks to MUMPS: {solver.fallbacks}" if solver.fallbacks else ""
        rows.append(("direct solver", solver_name(solver.direct) + fallbacks))
    if result.steady:
        rows.append(("base flow", _base_flow_text(result.steady, has_lift=not result.axis)))
    if result.axis or result.wavenumber:
        rows.append(("wavenumber", wavenumber_text(result)))
    rows += _eigenvalue_rows(result) + span_rows(result.span)
    if result.resolution and result.resolution.base_flow is not None:
        rows.append(("mesh error", _resolution_text(result.resolution)))
    if placement := result.placement:
        if placement.before:
            rows.append(("given places", _loop_text(placement.before)))
        rows.append(("chosen places", _loop_text(placement.after)))
        rows.append(("  disk margin", "is a lower bound if there are several actuators"))
    if result.riccati:
        rows.append(("LQR gain", _gain_text(result.riccati)))
    if result.controller:
        rows.append(
            ("controller", _controller_text(result.controller, sizes.inputs if sizes else 1))
        )
    if result.controller and (time := result.controller.integral_time):
        rows.append(("integral time", f"{time:.3g}"))
    if robust := result.robust:
        text = "Re {:g} to {:g}, gain {:g} to {:g}".format(*robust.reynolds, *robust.gain)
        rows.append(("envelope", f"{text}, further delay up to {robust.delay:g}"))
        if robust.largest_load_ratio:
            bound = f"; the bound is {robust.load_ratio:g}" if robust.load_ratio else ""
            text = f"up to {robust.largest_load_ratio:.2f} times the free flow's peak{bound}"
            rows.append(("  load in it", text))
        if robust.attenuation:
            text = (
                f"{robust.attenuation:.3g}, and {robust.least_attenuation:.3g} at the worst corner"
            )
            rows.append(("tuned for", f"an attenuation of {text}"))
    if model := result.reduction:
        text = f"{model.loop} loop, order {model.order}, measured error {model.error:.2e}"
        rows.append(("reduced model", text))
    rows += amplification_rows(result)
    if capture := result.capture:
        schedule = f"{capture.laws} controllers, the last after {capture.periods:.1f} periods"
        rows.append(("gain schedule", f"{schedule}; the last alone: {capture.steady_law_verdict}"))
    if result.simulation:
        rows += _simulation_rows(result.simulation, has_lift=not result.axis)
    if (start := result.continuation) and start.used:
        rows.append(("shedding", f"continued from the limit cycle of {start.neighbour}"))
    if sources := result.copied_from:
        rows.append(
            ("copied", "; ".join(f"{stage} from {name}" for stage, name in sources.items()))
        )
    return rows


def _base_flow_text(steady: SteadyFigures, has_lift: bool) -> str:
    parts = []
    if steady.drag is not None:
        parts += [f"drag {steady.drag:.6g}", *[f"lift {steady.lift:z.6f}"] * has_lift]
    if steady.side_force is not None:
        parts.append(f"side force {steady.side_force:z.6f}")
    if steady.nusselt:
        parts.append(f"Nusselt number {_nusselt_text(steady.nusselt)}")
    return ", ".join([*parts, f"residual {steady.residual:.1e}"])


def _nusselt_text(numbers: dict[str, float]) -> str:
    return ", ".join(f"{number:z.4f} at {name}" for name, number in numbers.items())


def _resolution_text(resolution: ResolutionFigures) -> str:
    parts = {
        "the base flow": resolution.base_flow,
        "the wake's modes": resolution.wake,
        "the harmonic gain": resolution.resolvent,
        "the transient growth": resolution.growth,
    }
    known = [f"{x:.2%} in {name}" for name, x in parts.items() if x is not None]
    text = f"estimated at {', '.join(known)}"
    if len(known) == 1:
        text += " alone, not in its perturbations"
    if resolution.polygons:
        text += f", without the error of taking {' and '.join(resolution.polygons)} for a polygon"
    return text


def _eigenvalue_rows(result: Result) -> list[Row]:
    loops = {
        "open loop": result.spectrum and result.spectrum.open_loop,
        "closed loop": result.spectrum and result.spectrum.closed_loop,
        "with controller": result.controller and result.controller.closed_loop,
    }
    rows = []
    for label, values in loops.items():
        if not values:
            continue
        unstable = sum(value.real >= 0 for value in values)
        shown = values[: max(_EIGENVALUES_SHOWN, unstable)]
        rows.append((label, ",  ".join(map(eigenvalue_text, shown))))
        if unit := result.time_unit:
            rows.append(("  in U/D", ",  ".join(eigenvalue_text(value * unit) for value in shown)))
    return rows


def _loop_text(loop: LoopFigures) -> str:
    return (
        f"H2 cost {loop.h2_cost:.4g}, disk margin {loop.disk_margin:.3g}, "
        f"decay rate {loop.decay_rate:.3g}, input effort {loop.input_effort:.4g}"
    )


def _gain_text(riccati: RiccatiFigures) -> str:
    text = f"norm {riccati.gain_norm:.8g}, residual {riccati.residual:.1e}"
    if riccati.gain_error is not None:
        text += f", error of K about {riccati.gain_error:.0e}"
    return f"{text} ({riccati.method}, dimension {riccati.dimension}, {riccati.seconds:.1f} s)"


def _controller_text(controller: ControllerFigures, inputs: int) -> str:
    if not controller.gain_margin:
        return f"order {controller.order}"
    low, high = controller.gain_margin
    bound = " (a lower bound)" if inputs > 1 else ""
    return (
        f"order {controller.order}, disk margin {controller.disk_margin:.3g}{bound}: "
        f"gain × {low:.3g} to {high or math.inf:.3g}, phase ± {controller.phase_margin:.3g}°"
    )


def set_points_text(held: SetPointFigures) -> str:
    return " and ".join(
        f"{name} = {held.reached[name]:.5g} (set-point {value:g})"
        for name, value in held.wanted.items()
    )


def _simulation_rows(run: SimulationFigures, has_lift: bool) -> list[Row]:
    rows = []
    if run.strouhal:
        text = f"Strouhal number {run.strouhal:.4f}"
        if run.max_drag is not None:
            text += f", largest drag {run.max_drag:.4f}"
            text += f", largest lift {run.max_lift:.4f}" * has_lift
        rows.append(("shedding", text))
    text = f"{run.steps} steps to t = {run.end:.4g}"
    if run.switch_on is not None:
        kind = "forcing" if run.verdict == "forced" else "feedback"
        text += f", {kind} from t = {run.switch_on:.4g}, largest input {run.max_input:.3g}"
    rows.append(("simulation", text))
    if held := run.set_points:
        inputs = ", ".join(f"{u:.3g}" for u in held.inputs)
        rows.append(("set-points", f"{set_points_text(held)}, by the mean inputs {inputs}"))
    if run.peak_load:
        text = f"{run.peak_load:.4f} across the stream"
        free = f", against {run.free_peak_load:.4f} before the switch-on" if run.load_ratio else ""
        rows.append(("peak load", text + free))
    if inflow := run.inflow:
        text = f"{inflow.slowest:g} to {inflow.fastest:g} times the case's, {inflow.at_end:.4g} at"
        flows = f"{inflow.base_flows} base flows, interpolated to {inflow.base_flow_error:.0e}"
        rows.append(("inflow", f"{text} the end; {flows}"))
    for label, numbers in (
        ("Nu before", run.nusselt_at_switch_on),
        ("Nu after", run.nusselt_final),
    ):
        if numbers:
            rows.append((label, _nusselt_text(numbers)))
    if run.free_energy is not None:
        text = f"mean energy {run.free_energy:.3g}, rms speed up to {run.free_rms:.3g}"
        rows.append(("free flow", text))
    if run.attenuation is not None:
        rows.append(("attenuation", attenuation_text(run)))
    if change := drag_change(run):
        rows.append(("mean drag", f"{change}, for an input energy of {run.input_energy:.3g}"))
    return rows
