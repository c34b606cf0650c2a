"""The point spread function of a fluorescence microscope, from its optics.

The model is Richards and Wolf's vector diffraction integral for a freely turning dye, with Gibson and Lanni's
path difference for a sample whose refractive index is not the immersion's. The objective is taken to be
corrected for its coverslip. The pattern is round, so it is computed along one radius of each plane.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.tensor_tuples import Scalar
from .radial import average, bessel, gauss_legendre, pixel_radii
from .shapes import check_kernel_size

RADII_PER_WAVE = 48
"""Samples along the radius for each `wavelength / na`, at least."""
REACH = {"sectioning": 3.0, "widefield": 6.0}
"""How far the default shape goes above and below the focus, in axial widths, unless a stack is given."""
WIDEST_CONE = 2.0
"""The most radius of a widefield cone over its height. The rays beyond that are faint and widely spread."""
MOST_VOXELS, MOST_WAVES = 2**23, 80
"""The limits of a default shape: its size, and its cone's radius in units of `wavelength / na`."""
MOST_RAYS = 4096
MOST_RADII = 2**14


def microscope_psf(
    na: Scalar = 1.4,
    wavelength: Scalar = 0.52,
    spacing: Sequence[Scalar] | Tensor = (0.2, 0.08, 0.08),
    immersion: Scalar = 1.515,
    shape: Sequence[int] | None = None,
    *,
    sample_index: Scalar | None = None,
    depth: Scalar = 0.0,
    pinhole: Scalar | None = None,
    excitation: Scalar | None = None,
    image_shape: Sequence[int] | None = None,
    photons: int = 1,
) -> Tensor:
    """A microscope's PSF that sums to 1, with its focus at `size // 2`. Lengths are in micrometres.

    Any number may be a tensor, and gets a gradient. The result is float32, or float64 if such a tensor is.

    Args:
        na: The objective's numerical aperture.
        wavelength: Of the emitted light.
        spacing: The voxel's size `(z, y, x)`, or `(y, x)` for the plane of focus alone.
        immersion: The refractive index before the objective: 1 for air, 1.33 for water, 1.515 for oil.
        shape: In pixels. By default it follows from the optics.
        sample_index: The sample's refractive index. By default it is the immersion's.
        depth: How far the object lies past the coverslip. Planes are in order of growing depth.
        pinhole: Its diameter in Airy units, for a confocal microscope. `None` is widefield.
        excitation: The wavelength of a confocal's laser. By default it is the emitted one.
        image_shape: With no `shape`: the stack to be restored. A widefield PSF then carries light from
            any of its planes to any other, up to 8 million voxels. No PSF is more than twice as large.
        photons: How many the dye absorbs at once. With 2 or more, `wavelength` is the laser's.
    """
    if len(spacing) not in (2, 3):
        raise ValueError(f"spacing must be (z, y, x) or (y, x), not {spacing}")
    if excitation is not None and pinhole is None:
        raise ValueError("excitation only matters to a confocal microscope: give its pinhole too")
    if photons not in (1, 2, 3):
        raise ValueError(f"photons must be 1, 2 or 3, not {photons}")
    lens = _Lens(
        _length("na", na),
        _wavelength("wavelength", wavelength),
        _length("immersion", immersion),
        _length("sample_index", immersion if sample_index is None else sample_index),
        _length("depth", depth, may_be_zero=True),
    )
    if lens.na >= lens.immersion:
        raise ValueError(f"na ({lens.na:g}) must be below the immersion's index ({lens.immersion:g})")
    steps = [_length("spacing", step) for step in spacing]
    sections = pinhole is not None or photons > 1
    size = _shape(shape, image_shape, lens, [step.item() for step in steps], sections)

    planes = lens.focus() + (
        steps[0] * (torch.arange(size[0]).double() - size[0] // 2) if len(size) == 3 else 0
    )
    wave = (lens.wavelength / lens.na).item()
    radii, weights = pixel_radii([n // 2 for n in size[-2:]], steps[-2:], wave / 2)
    # A power of two, so that a slight change of the optics moves no sample.
    step = 2.0 ** math.floor(math.log2(wave / RADII_PER_WAVE))
    count = int(radii.max().item() / step) + 2
    if pinhole is None:
        profile = lens.intensity(step, count, planes) ** photons
    else:
        laser = (
            lens if excitation is None else replace(lens, wavelength=_wavelength("excitation", excitation))
        )
        opening = 0.61 * lens.wavelength / lens.na * _length("pinhole", pinhole)
        passed = _through_pinhole(lens, opening, step, count, planes)
        profile = laser.intensity(step, count, planes) ** photons * passed
    quadrant = average(profile, radii.flatten(0, 1) / step, weights).T.unflatten(1, radii.shape[:2])
    rows, columns = ((torch.arange(n) - n // 2).abs() for n in size[-2:])
    psf = quadrant[:, rows][:, :, columns].reshape(size)

    arguments = na, wavelength, *spacing, immersion, sample_index, depth, pinhole, excitation
    tensors = [value for value in arguments if isinstance(value, Tensor)]
    dtype = torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32
    return (psf / psf.sum()).to(dtype).to(tensors[0].device if tensors else "cpu")


@dataclass(frozen=True)
class _Lens:
    na: Tensor
    wavelength: Tensor
    immersion: Tensor
    sample_index: Tensor
    depth: Tensor

    def axial_width(self) -> float:
        """The full width at half maximum along the axis, without aberration."""
        return (0.88 * self.wavelength / (self.immersion - (self.immersion**2 - self.na**2).sqrt())).item()

    def intensity(self, step: float, count: int, planes: Tensor) -> Tensor:
        """`(count, planes)`: the light at multiples of `step` from the axis, for each place of the focus."""
        if count > MOST_RADII:
            raise ValueError("the PSF is too wide for these optics: is the spacing in micrometres?")
        across, along, fields = self._rays(count * step, planes.detach().abs().max().item())
        waves = (-1j * along[:, None] * planes.reshape(-1)).exp()
        patterns = bessel(step * torch.arange(count).double()[:, None] * across)
        total = torch.zeros(())
        for share, pattern, field in zip((1, 2, 1), patterns, fields, strict=True):
            amplitude = pattern @ torch.view_as_real(field[:, None] * waves).flatten(1)
            total = total + share * amplitude.square().unflatten(1, (-1, 2)).sum(2)
        return total

    def focus(self) -> Tensor:
        """How far past the coverslip the objective is focused when the object looks brightest."""
        width = self.axial_width()
        furthest = 2 * (self.depth * self.immersion / self.sample_index).item() + width
        _, along, (field, _, _) = self._rays(0.0, furthest)
        along = along - along.mean()
        places = torch.arange(-width, furthest, width / 8, dtype=torch.float64)
        place = places[((-1j * places[:, None] * along).exp() @ field).abs().argmax()]
        for _ in range(3):  # Newton's steps, which also carry the gradient
            terms = field * (-1j * place * along).exp()
            value, slope, bend = ((terms * (-1j * along) ** order).sum() for order in range(3))
            place = place - (value.conj() * slope).real / (value.conj() * bend + slope.conj() * slope).real
        return place

    def _rays(self, radius: float, defocus: float) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Each ray's wave numbers across and along the axis, and its weights in the three integrals."""
        wavenumber, widest = 2 * math.pi / self.wavelength, (self.na / self.immersion).asin()
        phase = wavenumber * self.na * widest * (radius + defocus + self.depth)
        count = 32 * (2 + int(phase.item() / 100))
        if count > MOST_RAYS:
            raise ValueError("the PSF is too deep for these optics: are spacing and depth in micrometres?")
        places, weights = gauss_legendre(count)
        if self.na > self.sample_index:
            # The field has a kink at the critical angle, so each side of it gets its own rays.
            critical = (self.sample_index / self.immersion).asin()
            angles = torch.cat([critical * places, critical + (widest - critical) * places])
            weights = torch.cat([critical * weights, (widest - critical) * weights])
        else:
            angles, weights = widest * places, widest * weights
        sine, cosine = angles.sin(), angles.cos()
        inner_sine = sine * self.immersion / self.sample_index
        inner_cosine = (1 - inner_sine**2 + 0j).sqrt()  # imaginary past the critical angle
        # Fresnel's transmission for the two polarisations.
        s = 2 * self.immersion * cosine / (self.immersion * cosine + self.sample_index * inner_cosine)
        p = 2 * self.immersion * cosine / (self.sample_index * cosine + self.immersion * inner_cosine)
        path = self.depth * self.sample_index * inner_cosine
        common = weights * sine * cosine.sqrt() * (1j * wavenumber * path).exp()
        fields = [common * (s + p * inner_cosine), common * p * inner_sine, common * (s - p * inner_cosine)]
        return wavenumber * self.immersion * sine, wavenumber * self.immersion * cosine, fields


def _through_pinhole(lens: _Lens, opening: Tensor, step: float, count: int, planes: Tensor) -> Tensor:
    """The emitted light that falls within the radius `opening` of each place."""
    waves = (opening * lens.na / lens.wavelength).item()
    if waves > 0.61 * 20:
        raise ValueError("a pinhole of over 20 Airy units is as good as none: leave it out for widefield")
    rings, weights = gauss_legendre(6 + int(4 * waves))
    turns = 2 * len(rings)
    angles = (torch.arange(turns, dtype=torch.float64) + 0.5) * math.pi / turns
    x, y = ((opening * rings[:, None] * part).flatten() for part in (angles.cos(), angles.sin()))
    radii = torch.hypot(x + step * torch.arange(count).double()[:, None], y) / step
    emitted = lens.intensity(step, int(radii.max().item()) + 2, planes)
    return average(emitted, radii, (rings * weights).repeat_interleave(turns))


def _shape(
    shape: Sequence[int] | None, image: Sequence[int] | None, lens: _Lens, steps: list[float], sections: bool
) -> tuple[int, ...]:
    for name, given in (("shape", shape), ("image_shape", image)):
        if given is not None and (len(given) != len(steps) or any(n < 1 or n != int(n) for n in given)):
            raise ValueError(f"{name} must be {len(steps)} positive whole numbers, like spacing; got {given}")
    shape = _default_shape(image, lens, steps, sections) if shape is None else shape
    check_kernel_size(shape)
    return tuple(int(n) for n in shape)


def _default_shape(image: Sequence[int] | None, lens: _Lens, steps: list[float], sections: bool) -> list[int]:
    """Every plane of a widefield PSF holds all of the light, so one cut short leaves sheets in a result."""
    wave, sine = (lens.wavelength / lens.na).item(), (lens.na / lens.immersion).item()
    rings = 0.61 * wave * (4 if sections or len(steps) == 3 else 8)
    # An index mismatch draws the focus out.
    mismatch = (lens.depth * (lens.immersion / lens.sample_index - 1).abs()).item()
    least = REACH["sectioning" if sections else "widefield"] * lens.axial_width() + mismatch
    has_cone = not sections and len(steps) == 3

    def fitting(height: float, slope: float) -> list[int]:
        reaches = (height, *[rings + has_cone * slope * height] * 2)[-len(steps) :]
        shape = [2 * math.ceil(reach / step) + 1 for reach, step in zip(reaches, steps, strict=True)]
        return shape if image is None else [min(k, 2 * n - 1) for k, n in zip(shape, image, strict=True)]

    if image is None:
        return fitting(least, sine)
    slope, deepest = min(math.tan(math.asin(sine)), WIDEST_CONE), (image[0] - 1) * steps[0]
    height = min(deepest, max(MOST_WAVES * wave / slope, least) if has_cone else least)
    while height > least and math.prod(fitting(height, slope)) > MOST_VOXELS:
        height *= 0.95
    shape = fitting(height, slope)
    if has_cone and all(k > n for k, n in zip(shape, image, strict=True)):
        # `deblur` needs one axis on which the PSF is no longer than the image.
        axis = max((1, 2), key=lambda axis: image[axis] * steps[axis])
        shape[axis] = image[axis] - 1 + image[axis] % 2
    return shape


def _length(name: str, value: Scalar, *, may_be_zero: bool = False) -> Tensor:
    number = value.cpu().double() if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
    if number.numel() != 1 or not number.isfinite() or number < 0 or (number == 0 and not may_be_zero):
        raise ValueError(
            f"{name} must be one {'non-negative' if may_be_zero else 'positive'} number: {value}"
        )
    return number.reshape(())


def _wavelength(name: str, value: Scalar) -> Tensor:
    length = _length(name, value)
    if not 0.1 <= length <= 20:
        raise ValueError(f"{name} is in micrometres, such as 0.52 for green light; got {length:g}")
    return length
