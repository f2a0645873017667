"""A sweep's outcome in words, for the terminal and the report."""

import math
from collections import Counter
from contextlib import suppress

from stillwake.core.files.names import listing
from stillwake.core.runtime.errors import InputError
from stillwake.reporting.provenance import key_text
from stillwake.reporting.verdict import drag_rise, percent_text, symmetry_caveat
from stillwake.reporting.wavenumbers import sweep_sentences, wavenumber_key, wavenumber_text
from stillwake.store.results import Result, SweepResult, load_result


def sweep_headline(result: SweepResult) -> str:
    points = result.points
    failed = sum(point.error is not None for point in points)
    opening = f"{failed} of {len(points)} points FAILED" if failed else "All points finished"
    runs = _point_results(result)
    if rises := [rise for run in runs if (rise := drag_rise(run.simulation))]:
        opening += (
            f", {'and' if failed else 'but'} at {len(rises)} the flow was NOT stabilised and its "
            f"mean drag ROSE, by {'up to ' * (len(rises) > 1)}{percent_text(max(rises))}"
        )
    sentences = [f"{opening}."]
    simulated = [point for point in points if point.stabilised is not None]
    unstable = [point for point in simulated if (point.growth_rate or 0) >= 0]
    if unstable:
        stabilised = sum(bool(point.stabilised) for point in unstable)
        sentences.append(f"The flow was stabilised at {stabilised} of {len(unstable)} points.")
    if stable := len(simulated) - len(unstable):
        where = f" at {stable} more" if unstable else ""
        sentences.append(f"It is stable without feedback{where}.")
    if ratios := [point.attenuation for point in points if point.attenuation]:
        sentences.append(
            f"The attenuation of noise is from {min(ratios):.3g} to {max(ratios):.3g}."
        )
    if responses := Counter(point.response for point in points if point.response):
        counts = ", ".join(f"{response} at {count}" for response, count in responses.items())
        sentences.append(f"Under forcing, the flow was {counts}.")
    if twofold := [point.folder for point in points if point.other_state]:
        sentences.append(
            f"At {listing(twofold)}, a neighbour's limit cycle leads to another state than a start "
            "from the base flow, whose figures are shown."
        )
    sentences += _onset_sentences(result, runs)
    sentences += _design_sentences(result)
    sentences += sweep_sentences(result, runs)
    return " ".join(sentences) + next(filter(None, map(symmetry_caveat, runs)), "")


def _design_sentences(result: SweepResult) -> list[str]:
    spans = result.robust_ranges or {result.design_reynolds or 0.0: result.robust_range}
    holding = [(design, *span) for design, span in spans.items() if span]
    if not holding:
        return []
    first = "the gain for Re {:g} keeps the linear loop stable from Re {:g} to {:g}"
    others = ("; that for Re {:g} from {:g} to {:g}".format(*each) for each in holding[1:])
    return [f"Of the values tried, {first.format(*holding[0])}{''.join(others)}."]


def _onset_sentences(result: SweepResult, runs: list[Result]) -> list[str]:
    onsets = result.onsets or []
    name = key_text(result.critical_key or "reynolds")
    values = [onset.value for onset in onsets]
    if runs and result.critical_wavenumber is not None:
        sentences = _first_onset_sentences(result, runs[0])
    elif onsets and result.critical_value is None:
        span = f"from {name} {min(values):.4g} to {max(values):.4g}"
        sentences = [f"The neutral curve runs {span}."]
    elif onsets:
        turns = [
            f"{'stable' if onset.unstable == 'below' else 'unstable'} at {name} {onset.value:.4g}"
            for onset in onsets
        ]
        sentences = [f"The flow turns {', and '.join(turns)}."]
    elif result.critical_reynolds:
        sentences = [f"The flow turns unstable at Re {result.critical_reynolds:.4g}."]
    else:
        return []
    return sentences + list(dict.fromkeys(onset.warning for onset in onsets if onset.warning))


def _first_onset_sentences(result: SweepResult, run: Result) -> list[str]:
    (first,) = (onset for onset in result.onsets or () if onset.first)
    key, wavenumber = str(wavenumber_key(first.settings)), result.critical_wavenumber
    text = (
        f"The flow first turns unstable {first.unstable} {key_text(str(result.critical_key))} "
        f"{first.value:.4g}, to modes with {wavenumber_text(run, wavenumber)}"
    )
    if wavenumber and not run.axis:
        text += f", a wavelength of {2 * math.pi / wavenumber:.3g}"
    swept = [onset.settings[key] for onset in result.onsets or ()]
    if wavenumber and wavenumber in (min(swept), max(swept)):
        text += ". That is an end of the neutral curve, so a wavenumber beyond it may come earlier"
    return [f"{text}."]


def _point_results(result: SweepResult) -> list[Result]:
    runs = []
    for point in result.points:
        # A point may have failed before its first summary.
        with suppress(InputError):
            runs.append(load_result(result.folder / point.folder))
    return runs
