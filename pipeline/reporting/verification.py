"""The trials of `verify` in words, for the terminal and the report."""

from collections import Counter

from stillwake.store.results import TrialFigures, VerificationFigures

COLUMNS = (
    *("trial", "Re", "phase", "delay", "gain", "outcome"),
    *("periods", "energy", "largest input", "load ratio"),
)


def verification_text(found: VerificationFigures) -> str:
    ratio = max((row.load_ratio or 0.0 for row in found.rows), default=0.0)
    load = f" In them, the peak load is up to {ratio:.2f} times that of the free shedding."
    return _count_text(found) + (load if ratio else "")


def _count_text(found: VerificationFigures) -> str:
    if found.passed == found.trials:
        slowest = max(row.periods or 0.0 for row in found.rows)
        return f"The feedback held in all {found.trials} trials, within {slowest:.0f} periods."
    others = Counter(row.outcome for row in found.rows if row.outcome != "stabilised")
    listed = ", ".join(f"{outcome}: {count}" for outcome, count in others.items())
    return f"The feedback held in ONLY {found.passed} of {found.trials} trials ({listed})."


def cells(row: TrialFigures) -> list[str]:
    def shown(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    floor = f", floor {row.noise_floor:.0e}" if row.noise_floor else ""
    errors = [f"{row.reynolds:.5g}", f"{row.phase:g}", f"{row.delay:.3g}", f"{row.gain:g}"]
    figures = [shown(row.periods, ".0f"), shown(row.energy, ".1e"), shown(row.max_input, ".3g")]
    return [row.trial + floor, *errors, row.outcome, *figures, shown(row.load_ratio, ".2f")]


def table_lines(found: VerificationFigures) -> list[str]:
    table = [list(COLUMNS), *map(cells, found.rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
