"""The before-and-after picture."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..io import Picture
from ..io.picture import sizes_of
from ..io.records.colour import srgb_of
from .options import Options
from .restoring import Outcome
from .storing import conversion_gain
from .subject import has_pages
from .views import Greys, finite_sample, views

PANEL, SMALLEST_PANEL, KERNEL_PANEL, GAP, HEADING = 900, 256, 192, 8, 30

Row = list[tuple[str, Image.Image]]


def comparison(before: Picture, after: Picture, options: Options, outcome: Outcome | None) -> Picture:
    """Both side by side on one grey scale, with the kernel beside the row that is at full size.

    A large image gets a second row with the part that changed most. Of several pages, the middle one shows.
    """
    psf, depth_axis = (outcome.calibration.psf, outcome.depth_axis) if outcome else (None, None)
    old, new = views(before, depth_axis), views(after, depth_axis)
    gain = conversion_gain(before, after.pixels.dtype)
    new = {name: view if gain == 1 else view / np.float32(gain) for name, view in new.items()}
    main = next(iter(old))
    for side, picture in ((old, before), (new, after)):
        if "raw" in before.metadata and picture.transfer == "linear":
            side[main] = before.scale * srgb_of(side[main] / before.scale)
    if options.background:  # which the result is without
        was, now = (
            np.array([np.percentile(finite_sample(one), 5) for one in side[main].T], np.float32)
            for side in (old, new)
        )
        new = {name: np.add(view, was - now) for name, view in new.items()}
    greys = _greys(before, old[main], new[main], options)
    longest = max(old[main].shape[:2])
    zoom = (
        PANEL / longest
        if longest > PANEL
        else -(-SMALLEST_PANEL // longest) * (1 + (len(old) > 1 and longest < 400))
    )
    sizes = dict(zip("XYZ", reversed(options.spacing or ()), strict=False)) or sizes_of(before)

    rows, crops = [], []
    for name in old:
        panels = [greys.show(side[name]) for side in (old, new)]
        aspect = sizes["Z"] / sizes["X"] if name == "from the side" and "Z" in sizes else 1
        tall = min(zoom * aspect, max(PANEL / panels[0].height, zoom))
        note = ", ".join(filter(None, [name, "stretched" * greys.is_stretched]))
        rows.append(_pair([_resized(panel, zoom, tall) for panel in panels], note))
        if name == main and zoom < 1:
            crops = [_pair(_most_changed(panels, rows[0][0][1].size), "at full size")]
    if psf is not None:
        kernels = _kernel_panels(psf.picture)
        for row, panel in zip([*crops, *rows[len(crops) :]], kernels, strict=False):
            row.append(panel)
    sheet = _sheet(rows + crops)
    return Picture(np.array(sheet), "YXS", icc_profile=before.icc_profile if before.size("S") > 2 else None)


def _greys(picture: Picture, before: np.ndarray, after: np.ndarray, options: Options) -> Greys:
    is_measured = has_pages(picture) or options.preset in ("microscopy", "astronomy")
    is_shown = picture.pixels.dtype == np.uint8 or (
        picture.scale > 1 and picture.transfer not in (None, "linear")
    )
    if is_shown and not is_measured:
        return Greys(0.0, picture.scale)
    return Greys.fitting(before, after, each_channel=picture.size("S") == 1)


def _pair(panels: list[Image.Image], note: str) -> Row:
    return [
        (f"{label}: {note}" if note else label, panel)
        for label, panel in zip(("Before", "After"), panels, strict=True)
    ]


def _kernel_panels(kernel: Picture) -> Row:
    """The square root of the light, which shows a faint tail too."""
    depth_axis = kernel.pixels.ndim - 3 if kernel.pixels.ndim > 2 + (kernel.axes[0] == "S") else None
    panels: Row = []
    for name, view in views(kernel, depth_axis).items():
        panel = Greys(0.0, 1.0).show(np.sqrt(view.clip(0) / view.max((0, 1))))
        zoom = KERNEL_PANEL // max(*panel.size, 9) or KERNEL_PANEL / max(panel.size)
        label = f"Kernel, {panel.width} x {panel.height}" if not panels else f"Kernel {name}"
        panels.append((label, _resized(panel, zoom, zoom)))
    return panels


def _most_changed(panels: list[Image.Image], size: tuple[int, int]) -> list[Image.Image]:
    width, height = (min(n, *(panel.size[axis] for panel in panels)) for axis, n in enumerate(size))
    spare = [min(panel.size[axis] for panel in panels) - n for axis, n in enumerate((width, height))]
    corners = [(spare[0] * x // 4, spare[1] * y // 4) for x in (2, 1, 3, 0, 4) for y in (2, 1, 3, 0, 4)]
    crops = ([panel.crop((x, y, x + width, y + height)) for panel in panels] for x, y in corners)
    return max(crops, key=lambda pair: np.abs(np.subtract(*map(np.asarray, pair), dtype=np.int16)).mean())


def _resized(panel: Image.Image, across: float, down: float) -> Image.Image:
    size = (max(round(panel.width * across), 1), max(round(panel.height * down), 1))
    return panel.resize(size, Image.Resampling.LANCZOS if across < 1 else Image.Resampling.NEAREST)


def _sheet(rows: list[Row]) -> Image.Image:
    width = max(SMALLEST_PANEL, *(panel.width for row in rows for _, panel in row[:2]))
    heights = [HEADING + max(panel.height for _, panel in row) for row in rows]
    more = (KERNEL_PANEL + GAP) * any(len(row) > 2 for row in rows)
    sheet = Image.new("RGB", (2 * width + 3 * GAP + more, sum(heights) + GAP), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for number, row in enumerate(rows):
        for column, (label, panel) in enumerate(row):
            left, top = GAP + column * (width + GAP), sum(heights[:number])
            draw.text((left, top + 6), label, fill="black", font=font)
            sheet.paste(panel, (left, top + HEADING))
    return sheet
