"""The neutral curve: a sweep's onsets in one key, against another key."""

from stillwake.reporting.charts.sweep_lines import SweepLines, line_style, values_of
from stillwake.reporting.content import Picture
from stillwake.reporting.provenance import key_text
from stillwake.reporting.wavenumbers import wavenumber_key
from stillwake.store.results import Onset, SweepResult


def neutral_curves(result: SweepResult) -> list[Picture]:
    """The onsets and their frequencies, if another key of the sweep has several numbers."""
    onsets = result.onsets or []
    lines = SweepLines(onsets, wavenumber_key(onsets[0].settings) if onsets else None)
    if not lines.along.is_numeric or len(lines.along.texts) < 2:
        return []
    sides = {each.unstable for each in onsets if each.unstable}
    unstable = f"{sides.pop()} the curve" if len(sides) == 1 else "where the triangles point"
    curve = _chart(
        lines,
        "value",
        key_text(result.critical_key or ""),
        "Neutral curve",
        f"The flow without feedback is unstable {unstable}.",
    )
    frequency = _chart(
        lines,
        "frequency",
        "frequency at the onset",
        "Frequency at the onset",
        "The angular frequency of the mode that crosses. At zero, it is steady.",
    )
    return lines.with_legend([curve, frequency])


def _chart(
    lines: SweepLines[Onset], quantity: str, label: str, title: str, caption: str
) -> Picture:
    axes = lines.chart(label)
    for index, onsets in enumerate(lines.lines.values()):
        for side in dict.fromkeys(onset.unstable for onset in onsets):
            branch = [onset for onset in onsets if onset.unstable == side]
            style = line_style(index) | {"marker": "v" if side == "below" else "^", "ms": 6}
            lines.plot(axes, branch, values_of(branch, quantity), **style)
    lines.ring(axes, [onset for onset in lines.points if onset.first], quantity, "first onset")
    return lines.picture(axes, title, caption)
