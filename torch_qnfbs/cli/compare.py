"""The before-and-after picture."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..io import Picture
from .storing import conversion_gain

PANEL, SMALLEST_PANEL, GAP, HEADING = 900, 256, 8, 30
WINDOW_PERCENTILES = (0.05, 99.95)


def comparison(before: Picture, after: Picture) -> Picture:
    """Both side by side on one grey scale. A large image also gets its centre at full size, below.

    A stack shows its middle plane.
    """
    gain = conversion_gain(before, after.pixels.dtype)
    planes = [_middle_plane(before), _middle_plane(after)]
    low, high = _window(planes[0], planes[1], gain)
    panels = [_shown(planes[0], low, high), _shown(planes[1], low * gain, high * gain)]
    longest = max(panels[0].size)
    if longest > PANEL:
        rows = {"": [_resized(panel, PANEL / longest) for panel in panels]}
        rows[": centre at full size"] = [_centre(panel, rows[""][0].size) for panel in panels]
    else:
        rows = {"": [_resized(panel, -(-SMALLEST_PANEL // longest)) for panel in panels]}
    width, height = np.max([panel.size for row in rows.values() for panel in row], axis=0).tolist()
    width = max(width, SMALLEST_PANEL)
    sheet = Image.new("RGB", (2 * width + 3 * GAP, len(rows) * (height + HEADING) + GAP), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(18)
    for row, (note, pair) in enumerate(rows.items()):
        for column, (label, panel) in enumerate(zip(("Before", "After"), pair, strict=True)):
            left, top = GAP + column * (width + GAP), row * (height + HEADING)
            draw.text((left, top + 4), label + note, fill="black", font=font)
            sheet.paste(panel, (left, top + HEADING))
    return Picture(np.array(sheet), "YXS", icc_profile=before.icc_profile if before.size("S") > 2 else None)


def _middle_plane(picture: Picture) -> np.ndarray:
    """(Y, X, channels), with at most three channels."""
    shown = "YX" + next((axis for axis in "SC" if picture.size(axis) > 1), "")
    pixels = picture.colour
    index = tuple(
        slice(None) if axis in shown else n // 2 for axis, n in zip(picture.axes, pixels.shape, strict=True)
    )
    left = [axis for axis in picture.axes if axis in shown]
    return np.atleast_3d(pixels[index].transpose([left.index(axis) for axis in shown]))[..., :3]


def _window(before: np.ndarray, after: np.ndarray, gain: float) -> tuple[float, float]:
    """The values shown as black and white. Deep files seldom fill their range."""
    if before.dtype == np.uint8:
        return 0.0, 255.0
    step = max(max(before.shape) // PANEL, 1)
    values = np.concatenate([before[::step, ::step].ravel(), after[::step, ::step].ravel() / gain])
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, WINDOW_PERCENTILES).tolist() if values.size else (0, 0)
    return (low, high) if high > low else (low - 1, high + 1)


def _shown(plane: np.ndarray, low: float, high: float) -> Image.Image:
    channels = [
        np.rint(np.nan_to_num((channel - np.float64(low)) * (255 / (high - low))).clip(0, 255)).astype(
            np.uint8
        )
        for channel in np.moveaxis(plane, -1, 0)
    ]
    # Two channels come out in magenta and green.
    return Image.fromarray(np.stack([channels[i % len(channels)] for i in range(3)], -1))


def _resized(panel: Image.Image, factor: float) -> Image.Image:
    size = (max(round(panel.width * factor), 1), max(round(panel.height * factor), 1))
    return panel.resize(size, Image.Resampling.LANCZOS if factor < 1 else Image.Resampling.NEAREST)


def _centre(panel: Image.Image, size: tuple[int, int]) -> Image.Image:
    left, top = (panel.width - size[0]) // 2, (panel.height - size[1]) // 2
    return panel.crop((left, top, left + size[0], top + size[1]))
