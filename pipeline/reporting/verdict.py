"""A run's outcome in words, for the terminal and the report."""

from stillwake.store.results import Result, SweepResult


def eigenvalue_text(value: complex) -> str:
    return f"{value.real:.4g} ± {value.imag:.4g}i" if value.imag else f"{value.real:.4g}"


def headline(result: Result) -> str:
    """One or two sentences that say whether the flow was stabilised."""
    run, spectrum = result.simulation, result.spectrum
    if run is None or run.verdict == "no feedback":
        if run and run.strouhal:
            return f"No feedback was applied. The wake sheds at Strouhal number {run.strouhal:.4g}."
        if (closed := result.closed_loop) and not run:
            state = "stable" if closed[0].real < 0 else "UNSTABLE"
            untried = " The nonlinear flow was not simulated." if result.reynolds else ""
            return f"The linear closed loop is {state}.{untried}"
        if spectrum and spectrum.open_loop:
            state = "stable" if spectrum.open_loop[0].real < 0 else "unstable"
            return f"No feedback was applied. Without it, the system is {state}."
        if result.reduction:
            return f"The system was reduced to order {result.reduction.order}."
        return "The run ended before the flow's stability was examined."
    start, what = run.energy_at_switch_on, "that at switch-on"
    if not run.switch_on:
        start, what = run.energy_peak, "its peak"
    share = f"the deviation's energy ends at {run.energy_final / start:.2g} of {what}"
    if run.verdict == "stabilised":
        return f"The flow was stabilised: {share}."
    if run.verdict == "decaying":
        return f"The flow is NOT yet stabilised: {share}, and still falls. Raise simulation.end."
    return (
        f"The flow was NOT stabilised: {share}. A linear law has a limited basin: try another "
        "control.limit, control.ramp or control.input_weight, a later simulation.end, or "
        "simulation.switch_on = 0."
    )


def figures(result: Result) -> list[tuple[str, str]]:
    """The main figures, as rows of a label and a text."""
    rows = []
    if sizes := result.sizes:
        ports = f"inputs: {sizes.inputs}, outputs: {sizes.outputs}"
        rows.append(
            ("size", f"{sizes.velocity} velocity and {sizes.pressure} pressure unknowns; {ports}")
        )
    if steady := result.steady:
        forces = "" if steady.drag is None else f"drag {steady.drag:.6g}, lift {steady.lift:z.6f}, "
        rows.append(("steady state", f"{forces}residual {steady.residual:.1e}"))
    spectrum, controller = result.spectrum, result.controller
    for label, values in (
        ("open loop", spectrum and spectrum.open_loop),
        ("closed loop", spectrum and spectrum.closed_loop),
        ("with controller", controller and controller.closed_loop),
    ):
        if values:
            shown = values[: max(4, sum(value.real >= 0 for value in values))]
            rows.append((label, ",  ".join(map(eigenvalue_text, shown))))
    if gain := result.riccati:
        solver = f"{gain.method}, dimension {gain.dimension}, {gain.seconds:.1f} s"
        rows.append(("gain", f"norm {gain.gain_norm:.8g}, residual {gain.residual:.1e} ({solver})"))
    if controller:
        text = f"order {controller.order}"
        if controller.gain_margin:
            low, high = controller.gain_margin
            text += f", disk margin {controller.disk_margin:.3g}: gain × {low:.3g} to "
            text += f"{high or float('inf'):.3g}, phase ± {controller.phase_margin:.3g}°"
        rows.append(("controller", text))
    if model := result.reduction:
        text = f"{model.loop} loop, order {model.order}, measured error {model.error:.2e}"
        rows.append(("reduced model", text))
    if run := result.simulation:
        if run.strouhal:
            text = f"Strouhal number {run.strouhal:.4f}"
            if run.max_drag is not None:
                text += f", largest drag {run.max_drag:.4f}, largest lift {run.max_lift:.4f}"
            rows.append(("shedding", text))
        text = f"{run.steps} steps to t = {run.end:.4g}"
        if run.switch_on is not None:
            text += f", feedback from t = {run.switch_on:.4g}, largest input {run.max_input:.3g}"
        rows.append(("simulation", text))
    return rows


def sweep_headline(result: SweepResult) -> str:
    points = result.points
    failed = sum(point.error is not None for point in points)
    sentences = [f"{failed} of {len(points)} points FAILED." if failed else "All points finished."]
    if tried := [point.stabilised for point in points if point.stabilised is not None]:
        sentences.append(f"The flow was stabilised at {sum(tried)} of {len(tried)} points.")
    if result.critical_reynolds:
        sentences.append(f"The flow turns unstable at Re {result.critical_reynolds:.4g}.")
    if result.robust_range:
        low, high = result.robust_range
        sentences.append(
            f"Of the values tried, the gain for Re {result.design_reynolds:g} keeps the linear "
            f"loop stable from Re {low:g} to {high:g}."
        )
    return " ".join(sentences)
