"""Colour scales, and pixels painted with them."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, Normalize

from stillwake.reporting.pictures import canvas
from stillwake.reporting.pictures.raster import Raster

SOLID = (74, 85, 99)
# In inches: room for the colour bar and its two numbers.
_BAR_MARGIN = 1.05


@dataclass(frozen=True)
class Scale:
    """From −limit (or zero, if unsigned) to limit, each counted from the `origin`.

    An odd number of levels gives the origin a colour of its own. That after the last is a solid's.
    """

    limit: float
    signed: bool = True
    levels: int = 201
    origin: float = 0.0

    @property
    def palette(self) -> list[int]:
        colours = self._shades(np.linspace(0, 1, self.levels), bytes=True)[:, :3]
        return [*colours.ravel().tolist(), *SOLID]

    def indices(self, pixels: np.ndarray, fluid: np.ndarray) -> np.ndarray:
        shares = (pixels - self.origin) / self.limit
        shares = (shares + 1) / 2 if self.signed else shares
        levels = np.rint(shares.clip(0, 1) * (self.levels - 1))
        return np.where(fluid, levels, self.levels).astype(np.uint8)

    @property
    def range(self) -> tuple[float, float]:
        return self.origin - self.signed * self.limit, self.origin + self.limit

    def figure(self, raster: Raster, pixels: np.ndarray, quantity: str) -> canvas.Drawing:
        """The `pixels` of a field in the raster's window, beside a colour bar."""
        axes = canvas.plan(
            raster.window, max(raster.width, 2 * raster.height) / canvas.DPI, right=_BAR_MARGIN
        )
        solid = np.divide(SOLID, 255).tolist()
        image = axes.imshow(
            np.ma.masked_array(pixels, ~raster.fluid),
            self._shades.with_extremes(bad=solid),
            Normalize(*self.range),
            extent=tuple(np.transpose(raster.window).ravel()),
            origin="upper",
            interpolation="nearest",
            interpolation_stage="data",
        )
        figure = canvas.finished(axes)
        inch = 1 / (axes.get_position().width * figure.get_figwidth())
        bar = figure.colorbar(image, axes.inset_axes((1 + 0.1 * inch, 0, 0.12 * inch, 1)))
        ends = [f"{end:g}".replace("-", "−", 1) for end in self.range]
        bar.set_ticks(self.range, labels=ends)
        bar.ax.tick_params(color=canvas.GREY, labelcolor=canvas.INK, labelsize=10)
        axes.set_title(quantity, loc="right", color=canvas.INK, fontsize=10)
        return figure

    @property
    def _shades(self) -> Colormap:
        return colormaps["RdBu_r" if self.signed else "YlGnBu"]


def robust_limit(values: np.ndarray, percentile: float) -> float:
    """Two digits of a high percentile of the sizes, since the peaks at walls would hide a wake."""
    sizes = np.abs(values)
    # Still surroundings, however large, must not lower the limit.
    sizes = sizes[sizes > 1e-3 * sizes.max(initial=0.0)]
    return float(f"{np.percentile(sizes, percentile):.2g}") if sizes.size else 1.0
