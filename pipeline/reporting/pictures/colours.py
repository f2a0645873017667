"""Colour scales, and pixels painted with them."""

import io
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from PIL import Image

from stillwake.reporting.content import ColourBar

SOLID = (74, 85, 99)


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
        return [*self._colours(self.levels).ravel().tolist(), *SOLID]

    def indices(self, pixels: np.ndarray, fluid: np.ndarray) -> np.ndarray:
        shares = (pixels - self.origin) / self.limit
        shares = (shares + 1) / 2 if self.signed else shares
        levels = np.rint(shares.clip(0, 1) * (self.levels - 1))
        return np.where(fluid, levels, self.levels).astype(np.uint8)

    def png(self, pixels: np.ndarray, fluid: np.ndarray) -> bytes:
        image = Image.fromarray(self.indices(pixels, fluid))
        stream = io.BytesIO()
        image.putpalette(self.palette)
        image.save(stream, "png")
        return stream.getvalue()

    def bar(self, quantity: str) -> ColourBar:
        colours = [f"#{bytes(colour).hex()}" for colour in self._colours(11).tolist()]
        low = f"{self.origin - self.signed * self.limit:g}".replace("-", "−", 1)
        return ColourBar(colours, low, quantity, f"{self.origin + self.limit:g}")

    def _colours(self, count: int) -> np.ndarray:
        shades = colormaps["RdBu_r" if self.signed else "YlGnBu"]
        return shades(np.linspace(0, 1, count), bytes=True)[:, :3]


def robust_limit(values: np.ndarray, percentile: float) -> float:
    """Two digits of a high percentile of the sizes, since the peaks at walls would hide a wake."""
    sizes = np.abs(values)
    # Still surroundings, however large, must not lower the limit.
    sizes = sizes[sizes > 1e-3 * sizes.max(initial=0.0)]
    return float(f"{np.percentile(sizes, percentile):.2g}") if sizes.size else 1.0
