"""The wake in motion, as a GIF small enough for a README."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import get_data_path
from PIL import Image, ImageDraw, ImageFont

from stillwake.reporting.pictures.colours import Scale

# It still loads at once in a README or a mail.
MOST_BYTES = 1_000_000
# Levels of colour, then the steps between the frames and the pixels kept; the best comes first.
_QUALITIES = [(levels, 1, 1) for levels in (81, 51, 35, 25, 21, 19, 17, 15)]
_QUALITIES += [(21, 2, 1), (15, 2, 1), (15, 2, 2), (11, 2, 4), (7, 4, 8)]
# Every tenth frame tells the size of a GIF, at a tenth of the cost.
_SAMPLE_STEP = 10
# In pixels: the banner's height, that of its progress bar, and the width that its two texts need.
_BANNER = 30
_TRACK = 3
_NARROWEST = 300
_OFF, _ON = (31, 41, 55), (17, 110, 72)
# Of the banner's smoothed letters. Two sets and the finest colour scale fit a GIF's 256 colours.
_SHADES = 8
# Ten frames a second, and a pause before the loop starts again.
_FRAME_MS = 100
_LAST_FRAME_MS = 1500


def wake_gif(
    frames: Sequence[np.ndarray],
    fluid: np.ndarray,
    times: np.ndarray,
    switch_on: float | None,
    limit: float,
    origin: float = 0.0,
) -> bytes:
    """`frames` are pixels of a field, one for each of the `times`."""
    font = ImageFont.truetype(Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), 16)
    width = max(fluid.shape[1], _NARROWEST)
    decimals = max(1, 1 - int(np.log10(np.ptp(times) or 1.0) // 1))
    banners = [
        _banner(
            f"t = {t:.{decimals}f}", switch_on is not None and t >= switch_on, done, width, font
        )
        for t, done in zip(times, np.linspace(0, 1, len(times)), strict=True)
    ]
    for levels, stride, grain in _QUALITIES:
        scale = Scale(limit, levels=levels, origin=origin)
        sparse = stride * _SAMPLE_STEP
        sample = _encode(banners[::sparse], frames[::sparse], fluid, scale, grain, _FRAME_MS)
        growth = len(frames[::stride]) / len(frames[::sparse])
        if len(sample) * growth > 1.05 * MOST_BYTES and (levels, stride, grain) != _QUALITIES[-1]:
            continue
        gif = _encode(banners[::stride], frames[::stride], fluid, scale, grain, _FRAME_MS * stride)
        if len(gif) < MOST_BYTES:
            break
    return gif


def _encode(
    banners: Sequence[np.ndarray],
    frames: Sequence[np.ndarray],
    fluid: np.ndarray,
    scale: Scale,
    grain: int,
    milliseconds: int,
) -> bytes:
    inks = [np.linspace(back, 255, _SHADES).round().astype(int) for back in (_OFF, _ON)]
    palette = scale.palette + np.ravel(inks).tolist()
    solid = scale.levels
    images = []
    spare = banners[0].shape[1] - fluid.shape[1]
    for banner, pixels in zip(banners, frames, strict=True):
        flow = _coarsened(scale.indices(pixels, fluid), grain)
        flow = np.pad(flow, ((0, 0), (spare // 2, spare - spare // 2)), constant_values=solid)
        images.append(Image.fromarray(np.vstack([banner + np.uint8(solid + 1), flow])))
        images[-1].putpalette(palette)
    stream = io.BytesIO()
    durations = [milliseconds] * (len(images) - 1)
    images[0].save(
        stream,
        "gif",
        save_all=True,
        append_images=images[1:],
        duration=[*durations, _LAST_FRAME_MS] if durations else _LAST_FRAME_MS,
        loop=0,
        optimize=False,
    )
    return stream.getvalue()


def _coarsened(pixels: np.ndarray, grain: int) -> np.ndarray:
    rows, columns = pixels.shape
    return pixels[::grain, ::grain].repeat(grain, axis=0).repeat(grain, axis=1)[:rows, :columns]


def _banner(
    clock: str, acting: bool, done: float, width: int, font: ImageFont.FreeTypeFont
) -> np.ndarray:
    """Indices into the shades of `_OFF` and then those of `_ON`."""
    image = Image.new("L", (width, _BANNER))
    pen = ImageDraw.Draw(image)
    middle = (_BANNER - _TRACK) // 2 + 1
    pen.text((10, middle), "feedback on" if acting else "feedback off", 255, font, "lm")
    pen.text((width - 10, middle), clock, 255, font, "rm")
    pen.rectangle((0, _BANNER - _TRACK, done * width, _BANNER), 150)
    return np.asarray(image) // np.uint8(256 // _SHADES) + np.uint8(_SHADES * acting)
