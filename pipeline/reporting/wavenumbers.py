"""Which wavenumbers a run or a sweep has examined and what it found there, in words."""

from collections.abc import Iterable, Sequence

from stillwake.case.changes import place_of
from stillwake.reporting.provenance import settings_text
from stillwake.store.results import Result, SpanFigures, SweepResult

# A sweep's verdict names so many of its lines. Its table has them all.
_MOST_NAMED = 4


def wavenumber_key(keys: Iterable[str]) -> str | None:
    """As a sweep spells it, if it is among these."""
    return next((key for key in keys if place_of(key.strip()) == ("flow", "wavenumber")), None)


def wavenumber_text(result: Result, value: float | None = None) -> str:
    """By default the run's own."""
    value = (result.wavenumber or 0.0) if value is None else value
    return f"{'m' if result.axis else 'β'} = {value:.4g}"


def modes_caveat(result: Result) -> str:
    """Sentences for a run's verdict, each with a space before it."""
    if result.span:
        own = f" That holds for {wavenumber_text(result)}." if result.wavenumber else ""
        return f"{own} {span_text(result.span)}"
    if result.wavenumber is None or not (result.spectrum or result.resolvent or result.growth):
        return ""
    if not (result.axis or result.wavenumber):
        return (
            " Only modes that are uniform along the span were examined; `--until span` seeks "
            "others that grow."
        )
    return (
        f" Only modes with {wavenumber_text(result)} were examined; a sweep over flow.wavenumber "
        "finds the least stable."
    )


def span_text(span: SpanFigures) -> str:
    if span.limit is None:
        return (
            f"No mode that varies along the span was found to grow up to the wavenumber "
            f"{span.wavenumbers[-1]:.3g}, and none can above that."
        )
    windows = f", or of {_ranges_text(span.windows)}" if span.windows else ""
    return (
        f"Modes with a spanwise wavenumber of {_ranges_text(span.unstable)} grow, whatever a "
        "feedback does that is uniform along the span. Between slip ends, such a feedback can hold "
        f"the flow only on a span below {span.limit:.3g}{windows}."
    )


def span_rows(span: SpanFigures | None) -> list[tuple[str, str]]:
    if span is None:
        return []
    found = f"unstable for β of {_ranges_text(span.unstable)}" if span.unstable else "stable"
    least, top = span.wavenumbers[0], span.wavenumbers[-1]
    examined = f"{len(span.wavenumbers)} values from {least:.2g} to {top:.3g}"
    return [("spanwise modes", f"{found} ({examined}, {span.seconds:.1f} s)")]


def _ranges_text(ranges: Sequence[tuple[float, float]]) -> str:
    return " or ".join(f"{low:.3g} to {high:.3g}" for low, high in ranges)


def sweep_sentences(sweep: SweepResult, runs: Sequence[Result]) -> list[str]:
    """On the modes that its points, the `runs`, have examined."""
    if limits := [point.span_limit for point in sweep.points if point.span_limit]:
        return [
            f"At {len(limits)} of {len(sweep.points)} points, modes grow that vary along the span. "
            f"The span below which a uniform feedback can hold is from {min(limits):.3g} to "
            f"{max(limits):.3g} there."
        ]
    if runs and all(run.span for run in runs):
        return ["No mode that varies along the span was found to grow."]
    if any(point.least_stable for point in sweep.points):
        return _least_stable_sentences(sweep, runs[0]) if runs else []
    caveats = {modes_caveat(run).strip() for run in runs} - {""}
    is_sought = wavenumber_key([sweep.critical_key or ""])
    return list(caveats) if len(caveats) == 1 and not is_sought else []


def _least_stable_sentences(sweep: SweepResult, run: Result) -> list[str]:
    key = str(wavenumber_key(sweep.points[0].settings))
    found = [point for point in sweep.points if point.least_stable]
    varied = [
        name
        for name, value in found[0].settings.items()
        if name != key and any(point.settings[name] != value for point in found)
    ]
    parts = [
        f"{wavenumber_text(run, point.settings[key])} with the growth rate {point.growth_rate:.3g}"
        + (f" at {settings_text({name: point.settings[name] for name in varied})}" * bool(varied))
        for point in found[:_MOST_NAMED]
    ]
    others = "; the table has the others" * (len(found) > _MOST_NAMED)
    sentences = [f"Of the wavenumbers examined, the least stable is {'; '.join(parts)}{others}."]
    largest = max(point.settings[key] for point in sweep.points)
    if any(point.settings[key] == largest for point in found):
        sentences.append(f"None above {largest:g} was examined, and one may be less stable still.")
    return sentences
