"""The neutral curve: a sweep's onsets in one key, against another key."""

from typing import Any

from matplotlib.axes import Axes

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.provenance import key_text, settings_text
from stillwake.store.results import Onset, SweepResult

_LONGEST_NAME = 40


def neutral_curves(result: SweepResult) -> list[Picture]:
    """The onsets and their frequencies, if another key of the sweep has several numbers."""
    onsets = result.onsets or []
    keys = onsets[0].settings if onsets else {}
    numeric = [key for key in keys if all(_is_number(each.settings[key]) for each in onsets)]
    counts = {key: len({each.settings[key] for each in onsets}) for key in numeric}
    if max(counts.values(), default=0) < 2:
        return []
    along = max(counts, key=counts.__getitem__)
    sought = key_text(result.critical_key or "")
    sides = {each.unstable for each in onsets if each.unstable}
    unstable = f"{sides.pop()} the curve" if len(sides) == 1 else "where the triangles point"
    return [
        Picture(
            "Neutral curve",
            f"The onset in {sought} against {key_text(along)}",
            canvas.png(_chart(onsets, along, "value", sought)),
            f"The flow without feedback is unstable {unstable}.",
        ),
        Picture(
            "Frequency at the onset",
            f"The frequency at the onset against {key_text(along)}",
            canvas.png(_chart(onsets, along, "frequency", "frequency at the onset")),
            "The angular frequency of the mode that crosses. At zero, it is steady.",
        ),
    ]


def _chart(onsets: list[Onset], along: str, quantity: str, label: str) -> Axes:
    axes = canvas.chart(key_text(along), label)
    branches: dict[tuple[str, Any], list[Onset]] = {}
    for onset in sorted(onsets, key=lambda each: each.settings[along]):
        others = {key: value for key, value in onset.settings.items() if key != along}
        branches.setdefault((settings_text(others), onset.unstable), []).append(onset)
    names = list(dict.fromkeys(name for name, _ in branches))
    handles = {}
    for (name, side), branch in branches.items():
        (handles[name],) = axes.plot(
            [onset.settings[along] for onset in branch],
            [getattr(onset, quantity) for onset in branch],
            marker="v" if side == "below" else "^",
            color=canvas.COLOURS[names.index(name) % len(canvas.COLOURS)],
            lw=1.3,
        )
    if 1 < len(names) <= len(canvas.COLOURS):
        legend = axes.legend(list(handles.values()), ["line"] * len(names), fontsize=8.5)
        for text, name in zip(legend.get_texts(), handles, strict=True):
            text.set(text=name[-_LONGEST_NAME:], parse_math=False, usetex=False, color=canvas.INK)
    return axes


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
