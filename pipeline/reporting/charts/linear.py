"""The linear system: its spectra, the Riccati solver's convergence and the reduced model."""

import numpy as np

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures import canvas
from stillwake.reporting.sources import Sources


def spectra(sources: Sources) -> list[Picture]:
    spectrum = sources.result.spectrum
    controller = sources.result.controller
    axes = canvas.chart("real part: growth rate", "imaginary part: frequency")
    drawn = []
    for label, values, marker, colour, size in (
        ("open loop", spectrum and spectrum.open_loop, "o", canvas.ORANGE, 9),
        ("LQR state feedback", spectrum and spectrum.closed_loop, "x", canvas.BLUE, 6),
        ("controller", controller and controller.closed_loop, "+", canvas.GREEN, 8),
    ):
        if values:
            both = np.array([*values, *(value.conjugate() for value in values if value.imag)])
            axes.plot(both.real, both.imag, marker, c=colour, ms=size, mfc="none", mew=1.5)
            axes.lines[-1].set_label(label)
            drawn.append(label)
    if not drawn:
        return []
    axes.axvline(0, color=canvas.INK, lw=0.9)
    left, right = axes.get_xlim()
    # A strip of the unstable half-plane shows even if no eigenvalue lies there.
    right = max(right, -0.1 * left)
    axes.axvspan(0, right, color=canvas.ORANGE, alpha=0.07, lw=0)
    axes.set_xlim(left, right)
    canvas.legend_above(axes)
    alt = f"The rightmost eigenvalues in the complex plane: {', '.join(drawn)}"
    caption = "The rightmost eigenvalues. Those in the shaded half are unstable."
    return [Picture("Spectra", alt, canvas.finished(axes), caption)]


def convergence(sources: Sources) -> list[Picture]:
    if not (riccati := sources.result.riccati):
        return []
    dimensions, estimates = sources.array("gain", "history").reshape(-1, 2).T
    axes = canvas.chart("dimension of the Krylov space", "relative residual")
    axes.plot(dimensions, estimates, "o-", ms=4, lw=1.3, label="estimate")
    axes.plot(riccati.dimension, riccati.residual, "*", ms=13, label="true residual")
    if tolerance := sources.setting("control", "tolerance"):
        axes.axhline(tolerance, color=canvas.GREY, ls=":", lw=1.2, label="tolerance")
    canvas.logarithmic(axes, "y")
    canvas.legend_above(axes)
    alt = "The residual of the Riccati equation against the dimension of the Krylov space"
    caption = f"The true residual of the final solution is {riccati.residual:.1e}."
    if riccati.gain_error is not None:
        caption += f" The relative error of K is estimated at {riccati.gain_error:.0e}."
    return [Picture("Riccati convergence", alt, canvas.finished(axes), caption)]


def bode(sources: Sources) -> list[Picture]:
    if not (model := sources.result.reduction):
        return []
    measured, curve = (sources.array("reduce", name) for name in ("measured", "curve"))
    # A logarithmic axis has no place for ω = 0.
    omega, full, _, error = measured[measured[:, 0] > 0].T
    axes = canvas.chart("angular frequency ω", "largest singular value")
    axes.plot(*curve[curve[:, 0] > 0].T, lw=1.4, label=f"order {model.order}")
    axes.plot(omega, full, "o", c=canvas.INK, ms=5, mfc="none", label="full system")
    axes.plot(omega, np.where(error > 0, error, np.nan), ".-", lw=0.9, label="measured error")
    canvas.logarithmic(axes, "x")
    canvas.logarithmic(axes, "y")
    canvas.legend_above(axes)
    alt = "The frequency responses of the full system and the reduced model, and their difference"
    caption = f"Of the {model.loop} loop. The largest measured error is {model.error:.2e}."
    return [Picture("Bode plot", alt, canvas.finished(axes), caption)]
