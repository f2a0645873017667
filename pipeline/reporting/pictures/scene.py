"""What the pictures of one flow share: its landmarks, and the window on its wake."""

from contextlib import suppress
from functools import cached_property
from itertools import product

import numpy as np

from stillwake.reporting.pictures.quantities import is_at_rest, quantities
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.window import Window, around, body_points, bounds, core_of
from stillwake.reporting.sources import LostSourceError, Sources

# In pixels: a little above the page's width.
STILL_WIDTH = 1300
_KINDS = ("actuator", "sensor", "objective", "disturbance")


class Scene:
    def __init__(self, sources: Sources) -> None:
        self.sources = sources

    @cached_property
    def domain(self) -> Window:
        return bounds(self.sources.mesh.points)

    @cached_property
    def bodies(self) -> np.ndarray:
        return body_points(self.sources.mesh)

    def devices(self, kind: str, stage: str | None = None) -> np.ndarray:
        """Rows (number, x, y) for a kind of device, such as "sensor", if they are stored."""
        with suppress(LostSourceError):
            stage = stage or ("gain" if kind == "objective" else "linearize")
            rows = self.sources.array(stage, f"{kind}_points")
            if mirror := self.sources.mirror:
                images = np.column_stack([rows[:, 0], mirror.points(rows[:, 1:])])
                return np.vstack([rows, images])
            return rows if rows.shape[1] == 3 else np.delete(rows, 1 + self.sources.across, axis=1)
        return np.zeros((0, 3))

    @cached_property
    def wake(self) -> Window:
        """Holds the bodies, the devices, and where the base flow and its mode are strong."""
        points = [self.bodies]
        for kind, stage in product(_KINDS, (None, "place")):
            points.append(self.devices(kind, stage)[:, 1:])
        for stage, prefix, share in (("steady", "velocity_", 0.95), ("spectrum", "", 0.5)):
            with suppress(LostSourceError):
                if is_at_rest(self.sources):
                    return self.domain
                strongest = quantities(self.sources, stage, prefix)[-1]
                points.append(core_of(self.sources.mesh, strongest.values, share))
        return around(np.vstack(points), self.domain)

    def described(self, window: Window) -> str:
        """For a caption."""
        sources = self.sources
        if sources.mirror:
            return f"Shown: {window}, on both sides of the axis."
        if sources.whole_mesh.dimension == 2:
            return f"Shown: {window}."
        place = round(sources.slice_place, 3 - int(np.log10(window.size.max()))) + 0.0
        extent = str(window).replace("y", "z" if sources.across == 1 else "y")
        return f"Shown: {extent}, at {'xyz'[sources.across]} = {place:.4g}."

    @cached_property
    def raster(self) -> Raster:
        return Raster(self.sources.mesh, self.wake, STILL_WIDTH)
