"""Draws the mean drag of dfg-range.toml beside a learned control's, as dfg-drag.png.

Usage: python dfg_drag.py SWEEP_FOLDER...
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import stillwake as sw

# The fall of the mean drag in percent, from Tang, Rabault, Kuhnle, Wang and Wang (2020).
LEARNED = {100: 5.7, 200: 21.6, 300: 32.7, 400: 38.7}

base, free, controlled, lost = {}, {}, {}, []
for summary in (path for folder in sys.argv[1:] for path in Path(folder).glob("*/summary.json")):
    result = sw.load_result(summary.parent)
    if (run := result.simulation) is None or run.mean_drag is None:
        continue
    base[result.reynolds] = result.steady.drag
    if run.mean_drag_controlled is None:
        free[result.reynolds] = run.mean_drag
        continue
    free.setdefault(result.reynolds, run.mean_drag)
    controlled[result.reynolds] = run.mean_drag_controlled
    if not run.stabilised:
        lost.append(result.reynolds)


def fall(drags):
    return {reynolds: 100 * (1 - drag / free[reynolds]) for reynolds, drag in drags.items()}


def draw(axes, values, *style, **options):
    if values:
        axes.plot(*zip(*sorted(values.items()), strict=True), *style, **options)


figure = Figure((9, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
draw(left, free, "o--", color="#d55e00", mfc="white", label="no feedback")
draw(right, LEARNED, "s-", color="#11875a", mfc="white", label="learned control, Tang et al.")
for axes, label, shown in ((left, "mean drag", dict), (right, "fall of the mean drag, %", fall)):
    draw(axes, shown(base), "x:", color="#6b7280", label="base flow")
    draw(axes, shown(controlled), "o-", color="#1f67ad", label="feedback")
    rings = shown({reynolds: controlled[reynolds] for reynolds in lost})
    draw(axes, rings, "o", color="#b42318", mfc="none", ms=12, label="not stabilised")
    axes.set(xlabel="Re", ylabel=label, xticks=list(LEARNED))
    axes.grid(color="#e5e7eb")
    axes.legend()
figure.savefig("dfg-drag.png", dpi=100)

for reynolds in sorted(free):
    cells = [f"{free[reynolds]:.3f} without feedback"]
    for name, drags in (("of the base flow", base), ("with feedback", controlled)):
        if reynolds in drags:
            cells.append(f"{drags[reynolds]:.3f} {name} ({fall(drags)[reynolds]:.1f}% less)")
    print(f"Re {reynolds:g}: {', '.join(cells)}")
