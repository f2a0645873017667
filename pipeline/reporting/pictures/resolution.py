"""Where the mesh's estimated errors come from."""

import numpy as np

from stillwake.reporting.content import Picture
from stillwake.reporting.pictures.colours import Scale, robust_limit
from stillwake.reporting.pictures.raster import Raster
from stillwake.reporting.pictures.scene import STILL_WIDTH, Scene
from stillwake.reporting.pictures.window import around

# Of the largest share: the picture holds the nodes that have more.
_SHOWN_ABOVE = 0.2
_PARTS = (
    ("steady", "base_flow", "the base flow"),
    ("spectrum", "wake", "the wake's modes"),
    ("resolvent", "resolvent", "the harmonic gain"),
    ("growth", "growth", "the transient growth"),
)


def error_maps(scene: Scene) -> list[Picture]:
    sources = scene.sources
    parts = [part for part in _PARTS if sources.holds(part[0], "error_share")]
    parts = [part for part in parts if sources.array(part[0], "error_share").any()]
    if not parts or sources.result.resolution is None:
        return []
    fields = [100 * sources.field(stage, "error_share") for stage, *_ in parts]
    worst = [sources.mesh.points[field > _SHOWN_ABOVE * field.max()] for field in fields]
    window = around(np.vstack([scene.bodies, *worst]), scene.domain, 0.4)
    raster = Raster(sources.mesh, window, STILL_WIDTH * 3 // 5)
    pictures = []
    for pixels, (_, key, name) in zip(map(raster, fields), parts, strict=True):
        scale = Scale(robust_limit(pixels, 99.9), signed=False)
        error = getattr(sources.result.resolution, key)
        caption = (
            f"The estimate is {error:.2%}. Refining the dark cells lowers it most. "
            f"{scene.described(window)}"
        )
        pictures.append(
            Picture(
                f"The error in {name}",
                f"Each cell's share of the estimated error in {name}",
                scale.figure(raster, pixels, "a cell's share, %"),
                caption,
            )
        )
    return pictures
