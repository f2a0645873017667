"""The growth rate of a planar flow's spanwise modes."""

import numpy as np

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.sources import Sources

# Viscosity alone decides the rates beyond this multiple of the least stable wavenumbers.
_SHOWN = 2.1


def growth_rates(sources: Sources) -> list[Picture]:
    if not (span := sources.result.span):
        return []
    wavenumbers, values = np.array(span.wavenumbers), np.array(span.eigenvalues)
    last = span.unstable[-1][1] if span.unstable else wavenumbers[values.real.argmax()]
    shown = slice(max(int(np.sum(wavenumbers <= _SHOWN * last)), 4))
    wavenumbers, values = wavenumbers[shown], values[shown]
    axes = canvas.chart("spanwise wavenumber β", "largest growth rate")
    axes.plot(wavenumbers, values.real, color=canvas.GREY, lw=0.9)
    for label, chosen, marker in (
        ("oscillating", values.imag > 0, "o"),
        ("steady", values.imag == 0, "s"),
    ):
        if chosen.any():
            axes.plot(wavenumbers[chosen], values.real[chosen], marker, ms=5, label=label)
    for low, high in span.unstable:
        axes.axvspan(low, high, color=canvas.ORANGE, alpha=0.1, lw=0)
    axes.axhline(0, color=canvas.INK, lw=0.9)
    canvas.legend_above(axes)
    alt = "The real part of the rightmost eigenvalue against the spanwise wavenumber"
    caption = (
        f"Without feedback, examined up to β = {span.wavenumbers[-1]:.3g}. Shaded ranges are "
        "unstable. Slip ends at the distance L admit β = nπ/L."
    )
    return [Picture("Spanwise modes", alt, canvas.finished(axes), caption)]
