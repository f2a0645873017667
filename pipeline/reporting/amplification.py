"""How much a flow amplifies, in words."""

import shlex

from stillwake.store.results import AmplificationFigures, AnalysisFigures, Result


def amplification_rows(result: Result) -> list[tuple[str, str]]:
    rows = []
    if found := result.resolvent:
        rows.append(("harmonic gain", _row(found, f"ω = {found.omega:g}")))
    if grown := result.growth:
        rows.append(("transient growth", _row(grown, f"t = {grown.t:g}")))
    return rows


def amplification_text(result: Result) -> str:
    """Sentences for the verdict, each with a space before it."""
    text = ""
    if found := result.resolvent:
        text += (
            f" In the {found.loop} loop, a harmonic force is amplified up to {found.gain:.5g} "
            f"times, at ω = {found.omega:g}{_where(found)}."
        )
        text += _mesh_error(result, "resolvent")
        free = result.spectrum and result.spectrum.open_loop
        poles = free if found.loop == "open" else result.closed_loop
        if poles and poles[0].real >= 0:
            text += " That loop is unstable, so it does not settle on this response."
    if grown := result.growth:
        text += (
            f" In the {grown.loop} loop, a perturbation's energy reaches up to {grown.gain:.5g} "
            f"times its start, at t = {grown.t:g}{_where(grown)}."
        )
        text += _mesh_error(result, "growth")
    is_measured = result.simulation and result.simulation.free_energy is not None
    if result.amplification and not (text or is_measured):
        text = _advice(result, result.amplification)
    return text


def _mesh_error(result: Result, name: str) -> str:
    if result.reynolds is None:
        return ""
    if (error := getattr(result.resolution, name, None)) is None:
        return " The release that stored this gain did not estimate the mesh's error in it."
    return f" The mesh's error in this gain is estimated at {error:.1%}."


def _row(figures: AnalysisFigures, place: str) -> str:
    return (
        f"{figures.gain:.6g} at {place} ({figures.loop} loop, residuals up to "
        f"{figures.residual:.1e}, {figures.seconds:.1f} s)"
    )


def _where(figures: AnalysisFigures) -> str:
    source = f" from {figures.forcing}" if figures.forcing else ""
    target = f" into {figures.response}" if figures.response else ""
    return f",{source}{target}" if source or target else ""


def _advice(result: Result, bound: AmplificationFigures) -> str:
    """The ranges reach to about twice the bound's time, and to a Strouhal number of 0.3."""
    folder = result.folder
    case = shlex.join([str(folder / "case.toml"), "-o", str(folder)])
    dt = float(f"{bound.t / 10:.1g}")
    omega = float(f"{0.1 / (result.time_unit or 1):.1g}")
    return (
        f" The free flow amplifies noise: on this mesh, a perturbation's energy can grow "
        f"at least {bound.gain:,.0f} times, by t = {bound.t:g}. See where and how with "
        f"`stillwake growth {case} --times {dt:g}:{20 * dt:g}:{dt:g}` and "
        f"`stillwake resolvent {case} --omega {omega:g}:{20 * omega:g}:{omega:g}`."
    )
