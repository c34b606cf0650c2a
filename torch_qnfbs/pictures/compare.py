"""The before-and-after picture."""

import math
import textwrap
from dataclasses import replace

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..core.devices import choose_device
from ..core.process_group import ProcessGroup
from ..io import Picture
from ..io.kernel import unit_sum
from ..io.picture import by_axis, sizes_of
from ..io.records.colour import srgb_of
from .calibrating import calibrate
from .calibration import Calibration
from .excerpts import busiest_region
from .floats import crop_picture
from .kernels.psf import Psf
from .layout import channels_first
from .options import Options
from .restoring import Outcome, solve_picture
from .storing import conversion_gain
from .subject import has_pages
from .views import Greys, busiest_cut, finite_sample, residual, shown_block, views

PANEL, SMALLEST_PANEL, KERNEL_PANEL, GAP, HEADING, LETTER = 900, 256, 192, 8, 30, 9

Row = list[tuple[str, Image.Image]]


def comparison(before: Picture, after: Picture, options: Options, outcome: Outcome | None) -> Picture:
    """Both side by side on one grey scale, with the kernel beside the row that is at full size.

    A large image gets a second row with the part that changed most, and a measurement one with the residual.
    Of several pages, the middle one shows. If no blur was found, it shows why, and what the best guess gives.
    The residual is only approximate within the kernel's reach of the frame.
    """
    psf, depth_axis = (outcome.calibration.psf, outcome.depth_axis) if outcome else (None, None)
    label, caption = "After", ""
    if outcome and psf and psf.is_none:
        caption, psf = f"Left unchanged; {psf.description}", psf.guess
        if psf:
            before, after = _with_guess(before, outcome.calibration, psf)
            label = "Best guess, not applied"
            caption += f". The best guess is {psf.description.removeprefix('found ')}"
    first, second = shown_block(before, depth_axis), shown_block(after, depth_axis)
    if (gain := conversion_gain(before, after.pixels.dtype)) != 1:
        second = second / np.float32(gain)
    cut = busiest_cut(first) if len(first) > 1 else (0, 0)
    old, new = views(first, cut), views(second, cut)
    main = next(iter(old))
    for side, picture in ((old, before), (new, after)):
        if "raw" in before.metadata and picture.transfer == "linear":
            side[main] = before.scale * srgb_of(side[main] / before.scale)
    if options.background:  # which the result is without
        was, now = _dark_levels(old[main]), _dark_levels(new[main])
        new = {name: np.add(view, was - now) for name, view in new.items()}
    greys = _greys(before, old[main], new[main], options)
    longest = max(old[main].shape[:2])
    enlargement = math.ceil(SMALLEST_PANEL / longest) * (2 if len(old) > 1 and longest < 400 else 1)
    zoom = PANEL / longest if longest > PANEL else enlargement
    sizes = by_axis(options.spacing) or sizes_of(before)

    rows, crops = [], []
    for name in old:
        panels = [greys.show(side[name]) for side in (old, new)]
        aspect = sizes["Z"] / sizes["X"] if name.endswith("from the side") and "Z" in sizes else 1
        tall = min(zoom * aspect, max(PANEL / panels[0].height, zoom))
        note = ", ".join(filter(None, [name, "stretched" * greys.is_stretched]))
        rows.append(_pair([_resized(panel, zoom, tall) for panel in panels], note, label))
        if name == main and zoom < 1:
            crops = [_pair(_most_changed(panels, rows[0][0][1].size), "at full size", label)]
    if psf is not None:
        for row, panel in zip([*crops, *rows[len(crops) :]], _kernel_panels(psf.picture), strict=False):
            row.append(panel)
    is_linear = options.noise != "camera" and not before.mosaic and _is_measurement(before, options)
    has_same_planes = first.shape == second.shape and first.shape[1] > 1
    if outcome and not outcome.is_unchanged and is_linear and has_same_planes:
        rest = _resized(_residual_panel(first, second, cut[0], outcome), zoom, zoom)
        crops.append([("Residual" + f": plane {cut[0]}" * (len(first) > 1), rest)])
    sheet = _sheet(rows + crops, caption)
    return Picture(np.array(sheet), "YXS", icc_profile=before.icc_profile if before.size("S") > 2 else None)


def _dark_levels(view: np.ndarray) -> np.ndarray:
    return np.array([np.percentile(finite_sample(channel), 5) for channel in view.T], np.float32)


def _is_measurement(picture: Picture, options: Options) -> bool:
    return has_pages(picture) or options.preset in ("microscopy", "astronomy")


def _with_guess(picture: Picture, refused: Calibration, guess: Psf) -> tuple[Picture, Picture]:
    """An excerpt of the picture, and the same restored with the kernel that was refused."""
    names = ("preset", "regularizer", "noise", "gamma", "tol", "max_iter")
    options = Options(**{name: getattr(refused.options, name) for name in names}, keep_sharp=False)
    part = crop_picture(picture, busiest_region(picture))
    processes = ProcessGroup(choose_device(refused.options.device))
    calibrated = calibrate(part, Options(), processes, replace(refused, psf=guess, options=options))
    return part, solve_picture(calibrated, [part.pixels.dtype.name], processes).picture


def _residual_panel(before: np.ndarray, after: np.ndarray, plane: int, outcome: Outcome) -> Image.Image:
    """Grey is no error. Black and white are four standard deviations."""
    picture, psf = outcome.picture, outcome.calibration.psf
    is_volume = outcome.depth_axis is not None
    kernels = channels_first(psf.picture, picture, is_volume) if psf else np.ones((1, 1, 1))
    kernels = unit_sum(kernels if kernels.ndim == 4 else kernels[:, None], per_channel=True)
    widths = outcome.target_fwhm
    if picture.size("C") == picture.size("S") == 1:  # of spectral bands the middle one shows
        kernels, widths = kernels[len(kernels) // 2 :], widths[len(widths) // 2 :]
    rest = residual(before, after, kernels, plane, widths, outcome.calibration.options.keeps_recorded_flux)
    reach = 4 * np.array([finite_sample(one).std() or 1 for one in rest.T])
    return Greys(-reach, reach).show(np.nan_to_num(rest))


def _greys(picture: Picture, before: np.ndarray, after: np.ndarray, options: Options) -> Greys:
    is_shown = picture.pixels.dtype == np.uint8 or (
        picture.scale > 1 and picture.transfer not in (None, "linear")
    )
    if is_shown and not _is_measurement(picture, options):
        return Greys(0.0, picture.scale)
    return Greys.fitting(before, after, each_channel=picture.size("S") == 1)


def _pair(panels: list[Image.Image], note: str, second: str) -> Row:
    ending = f": {note}" if note else ""
    return [("Before" + ending, panels[0]), (second + ending, panels[1])]


def _kernel_panels(kernel: Picture) -> Row:
    """The square root of the light, which shows a faint tail too."""
    depth_axis = kernel.pixels.ndim - 3 if kernel.pixels.ndim > 2 + (kernel.axes[0] == "S") else None
    panels: Row = []
    for name, view in views(shown_block(kernel, depth_axis)).items():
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


def _sheet(rows: list[Row], caption: str) -> Image.Image:
    width = max(SMALLEST_PANEL, *(panel.width for row in rows for _, panel in row[:2]))
    heights = [HEADING + max(panel.height for _, panel in row) for row in rows]
    more = (KERNEL_PANEL + GAP) * any(len(row) > 2 for row in rows)
    full = 2 * width + 3 * GAP + more
    lines = textwrap.wrap(caption, full // LETTER)
    sheet = Image.new("RGB", (full, sum(heights) + GAP + HEADING * len(lines)), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for number, row in enumerate(rows):
        for column, (label, panel) in enumerate(row):
            left, top = GAP + column * (width + GAP), sum(heights[:number])
            draw.text((left, top + 6), label, fill="black", font=font)
            sheet.paste(panel, (left, top + HEADING))
    draw.multiline_text((GAP, sum(heights) + 6), "\n".join(lines), fill="black", font=font)
    return sheet
