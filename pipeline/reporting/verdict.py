"""A run's outcome in words, for the terminal and the report."""

from stillwake.reporting.amplification import amplification_text
from stillwake.reporting.forcing import forcing_text
from stillwake.reporting.key_figures import attenuation_text, eigenvalue_text, set_points_text
from stillwake.reporting.verification import verification_text
from stillwake.reporting.wavenumbers import modes_caveat
from stillwake.store.results import (
    PlacementFigures,
    Result,
    SimulationFigures,
)


def headline(result: Result) -> str:
    """A few sentences that say whether the flow was stabilised, and what that leaves open."""
    trials = f" {verification_text(result.verification)}" if result.verification else ""
    outcome = _outcome(result) + _load_sentence(result.simulation) + _inflow_sentence(result)
    outcome += trials + amplification_text(result)
    return outcome + modes_caveat(result) + symmetry_caveat(result) + _mesh_caveat(result)


def _load_sentence(run: SimulationFigures | None) -> str:
    if not (run and run.load_ratio):
        return ""
    return (
        f" After the switch-on, the force across the stream peaks at {run.load_ratio:.2f} times "
        "that of the free flow."
    )


def _inflow_sentence(result: Result) -> str:
    if not (result.simulation and (inflow := result.simulation.inflow) and result.reynolds):
        return ""
    low, high, last = (result.reynolds * a for a in (inflow.slowest, inflow.fastest, inflow.at_end))
    return (
        f" The inflow's speed spans Re {low:.4g} to {high:.4g}, and the run ended at Re "
        f"{last:.4g}. The perturbation is measured from the base flow of the moment."
    )


def _mesh_caveat(result: Result) -> str:
    has_findings = result.spectrum or result.resolvent or result.growth
    if not (result.resolution and result.resolution.too_coarse and has_findings):
        return ""
    return " The mesh is too coarse to rely on this: confirm it on a finer one."


def symmetry_caveat(result: Result) -> str:
    if not (result.symmetry_planes and result.spectrum):
        return ""
    return (
        " This holds for symmetric modes only: those that are antisymmetric about "
        f"{' or '.join(result.symmetry_planes)}, such as vortex shedding across that plane, were "
        "not examined."
    )


def _outcome(result: Result) -> str:
    run = result.simulation
    if run and run.free_energy is not None:
        return _outcome_under_noise(result, run)
    if run is None or run.verdict == "no feedback":
        return _outcome_without_closed_loop_run(result)
    if run.verdict == "forced":
        return forcing_text(run)
    is_from_peak = run.inflow or run.set_points or not run.switch_on
    reference = run.energy_peak if is_from_peak else run.energy_at_switch_on
    reference_name = "its peak" if is_from_peak else "that at switch-on"
    share = (
        f"the perturbation's energy ends at {run.energy_final / reference:.2g} of {reference_name}"
    )
    if run.set_points:
        share += f", with {set_points_text(run.set_points)}"
    rise = drag_rise(run)
    and_drag = f", and its mean drag ROSE by {percent_text(rise)}" if rise else ""
    if run.verdict == "inflow still changing":
        return f"The run ended while the inflow was still changing: {share}. Raise simulation.end."
    if run.verdict == "held at the set-point":
        return f"The flow is held at the set-point: {share}."
    if run.verdict == "set-point missed":
        return f"The flow came to rest, but NOT at the set-point. {_set_point_advice(run)}"
    if run.verdict == "steady elsewhere":
        text = f"The flow came to rest, but NOT at its base flow: {share}."
        if result.controller and not result.robust:
            text += " The controller may take the base flow's new reading for a perturbation."
        return text
    if run.verdict == "stable without feedback":
        return f"The flow is stable without feedback, so it had no shedding to suppress: {share}."
    if run.verdict == "held at a noise floor":
        floor = run.noise_floor or run.energy_final
        return (
            f"The flow is held at a noise floor{and_drag}: the perturbation's energy stays near "
            f"{floor:.2g}, which is {floor / reference:.2g} of {reference_name}, and falls on "
            "without the noise. For a lower floor, lower control.noise and any disturbances, or "
            "raise control.sensor_weight."
        )
    if run.verdict == "stabilised":
        count = result.capture.laws if result.capture else 0
        means = f" by a gain schedule of {count} controllers" if count else ""
        if result.robust and result.controller:
            means = f" by one fixed controller of order {result.controller.order}"
        return f"The flow was stabilised{means}: {share}."
    if run.verdict == "decaying":
        falling = f"{share}, and still falls. Raise simulation.end."
        return f"The flow is NOT yet stabilised{and_drag}: {falling}"
    text = f"The flow was NOT stabilised{and_drag}: {share}. {_advice(result, run)}"
    # Only a function has no linear loop.
    return text if result.closed_loop else f"{text} To force the flow, pass a function of t alone."


def _set_point_advice(run: SimulationFigures) -> str:
    assert run.set_points
    found = f"It has {set_points_text(run.set_points)}"
    if saturated := run.set_points.saturated:
        return f"{found}, with {' and '.join(saturated)} at control.limit. Raise that, or ask less."
    return (
        f"{found}. Give it time with a later simulation.end, or a shorter control.integral_time. A "
        "controller of your own needs an integrator."
    )


def drag_rise(run: SimulationFigures | None) -> float | None:
    """The share by which a feedback that did not stabilise the flow raised its mean drag, if that
    is beyond the scatter of the averages. An inflow that changes would move the drag by itself.
    """
    if run is None or run.stabilised or run.inflow or run.mean_drag_scatter is None:
        return None
    if not run.mean_drag or run.mean_drag_controlled is None:
        return None
    rise = run.mean_drag_controlled - run.mean_drag
    return rise / abs(run.mean_drag) if rise > run.mean_drag_scatter else None


def percent_text(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else f"{100 * share:.1g}%"


def _outcome_under_noise(result: Result, run: SimulationFigures) -> str:
    if run.attenuation is None:
        return (
            "No feedback was applied. The flow is stable, and noise keeps its perturbation at a "
            f"mean energy of {run.free_energy:.3g}, with an rms speed of up to {run.free_rms:.2g}."
        )
    ratio = f"its mean energy falls by a factor of {attenuation_text(run)}"
    if run.verdict == "attenuated":
        return f"The noise was attenuated: under feedback, {ratio}."
    advice = (
        "Lower control.sensor_weight or control.input_weight, or put a sensor between the "
        "disturbances and the actuators. A later simulation.end narrows the interval."
    )
    if (closed := result.closed_loop) and closed[0].real >= 0:
        advice = f"The controller leaves {eigenvalue_text(closed[0])} unstable in the linear loop."
    return f"The noise was NOT attenuated: under feedback, {ratio}. {advice}"


def _outcome_without_closed_loop_run(result: Result) -> str:
    run = result.simulation
    if run and run.strouhal:
        return f"No feedback was applied. The wake sheds at Strouhal number {run.strouhal:.4g}."
    if result.closed_loop and not run:
        state = "stable" if result.closed_loop[0].real < 0 else "UNSTABLE"
        untried = " The nonlinear flow was not simulated." if result.reynolds else ""
        return f"The linear closed loop is {state}.{untried}"
    if result.placement:
        return _placement_text(result.placement)
    if run and run.inflow:
        return "No feedback was applied. No periodic shedding was found at the inflow's last speed."
    if result.spectrum and result.spectrum.open_loop:
        state = "stable" if result.spectrum.open_loop[0].real < 0 else "unstable"
        return f"No feedback was applied. Without it, the system is {state}."
    if result.reduction:
        return f"The system was reduced to order {result.reduction.order}."
    if result.resolvent or result.growth:
        return "Stability was not examined."
    return "The run ended before the flow's stability was examined."


def _placement_text(placement: PlacementFigures) -> str:
    before, after = placement.before, placement.after
    if before is None:
        return (
            f"With the places of placed.toml, the H2 cost is {after.h2_cost:.4g} and the disk "
            f"margin at least {after.disk_margin:.3g}."
        )
    return (
        f"The places of placed.toml have {after.h2_cost / before.h2_cost:.2f} times the H2 cost of "
        f"the given ones, and {after.disk_margin / before.disk_margin:.2f} times their disk margin."
    )


def _advice(result: Result, run: SimulationFigures) -> str:
    """What held the feedback back, as far as the run shows it."""
    capture = result.capture
    closed = result.closed_loop
    if closed and closed[0].real >= 0:
        return f"The controller leaves {eigenvalue_text(closed[0])} unstable in the linear loop."
    if capture and capture.advice:
        return (
            f"Gain scheduling got to {capture.energy_reached:.2g} of the shedding's energy "
            f"and no further. {capture.advice}"
        )
    if run.set_points:
        first = "simulation.switch_on = 0" if run.switch_on else "a later simulation.end"
        return (
            "The controller is linear about the base flow, and no gain scheduling leads to a "
            f"set-point. Try {first}, a set-point nearer to the base flow's reading, or a longer "
            "control.integral_time."
        )
    if run.inflow:
        return (
            "A feedback that is designed at one speed may not hold at another, or not through so "
            "fast a change. Run it without simulation.inflow, to see whether it holds at its own."
        )
    if capture and run.switch_on is not None:
        return (
            "The gain schedule stabilised it in the design run, but not in the replay from another "
            "phase. Give it time with a later simulation.end, if you set one; else try a smaller "
            "control.input_weight, or less control.noise."
        )
    if result.robust and run.switch_on:
        return (
            "The controller held in the trials that judged it, but not here. Give it time with a "
            "later simulation.end, if you set one; else try less control.noise or a wider envelope."
        )
    if not run.switch_on:
        return (
            "Either the run was too short, or the perturbation lies outside the controller's basin "
            "of attraction. Try a later simulation.end, or a smaller simulation.disturbance."
        )
    return (
        "One linear controller has a limited basin of attraction. With a designed feedback, and "
        'control.capture, simulation.switch_on and simulation.end all "auto", gain scheduling '
        "leads the flow into it."
    )
