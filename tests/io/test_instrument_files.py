"""What microscopes', telescopes' and cameras' files state: pixels, optics, limits and flags."""

import dataclasses

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from samples import MAKERS, STACK, write_czi, write_dng, write_dv, write_lsm, write_nd2

from torch_qnfbs.io import Optics, Picture, read_image, read_images, read_kernel, write_image
from torch_qnfbs.io.formats import recognise

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("suffix", MAKERS)
def test_a_makers_stack_is_read_and_written_without_a_warning(tmp_path, suffix):
    MAKERS[suffix](path := tmp_path / f"a{suffix}")
    picture = read_image(path)
    np.testing.assert_array_equal(picture.pixels, STACK, strict=True)
    assert (picture.axes, picture.metadata["format"]) == ("ZYX", recognise(path).name)
    if suffix != ".lsm":  # whose previews and tags are named
        write_image(tmp_path / "a.ome.tif", picture)


def test_the_palette_of_an_8_bit_lsm_only_tints(tmp_path):
    write_lsm(tmp_path / "a.lsm", stack := np.uint8(STACK >> 4))
    np.testing.assert_array_equal(read_image(tmp_path / "a.lsm").pixels, stack, strict=True)


@pytest.mark.parametrize("first", [(3, 0, 0), (0, 2, 0), (0, 0, 1), (1, 1, 1)])
def test_a_czi_may_start_at_any_index(tmp_path, first):
    write_czi(tmp_path / "a.czi", first=first)
    picture = read_image(tmp_path / "a.czi")
    assert np.array_equal(picture.pixels, STACK) and picture.absent is None


def test_a_colour_nd2_is_stored_blue_first(tmp_path):
    write_nd2(tmp_path / "a.nd2", stack := np.stack([STACK, STACK + 1, STACK + 2], -1))
    picture = read_image(tmp_path / "a.nd2")
    assert picture.axes == "ZYXS" and np.array_equal(picture.pixels, stack[..., ::-1])


@pytest.mark.parametrize(
    ("notes", "modality", "excitation", "airy"),
    [
        ("CSU-W1, Observation Mode: Confocal\nCSU-W1, Disk Position: 50 µm", "spinning disk", None, 1.1034),
        ("CSU-W1, Observation Mode: Widefield\nCSU-W1, Disk Position: 50 µm", "widefield", None, None),
        (" Modality: Widefield Fluorescence, Spinning Disk Confocal", "spinning disk", None, None),
        ("Line:1; ExW:470; Power: 5.0; On\nLine:2; ExW:488; Power: 9.0; Off", "widefield", 0.47, None),
        ("Line:1; ExW:405; On\nLine:2; ExW:488; On\nLine:3; ExW:561; On", "widefield", 0.488, None),
    ],
)
def test_an_nd2s_notes_outrank_its_fields(tmp_path, notes, modality, excitation, airy):
    write_nd2(tmp_path / "a.nd2", notes=notes)
    (optics,) = read_image(tmp_path / "a.nd2").optics
    assert (optics.modality, optics.emission, optics.excitation) == (modality, 0.52, excitation)
    assert optics.pinhole_airy == (airy and pytest.approx(airy, 1e-4))


@pytest.mark.parametrize("name", ["zstack.nd2", "timelapse.nd2"])
def test_real_spinning_disks(shared_data, name):
    pytest.importorskip("nd2")
    (optics,) = read_image(shared_data / "microscopy" / name).optics
    assert (optics.modality, optics.excitation, optics.pinhole) == ("spinning disk", 0.488, 50)


@pytest.mark.parametrize(
    ("lens", "na", "immersion"),
    [(10603, 1.2, 1.333), (10604, 1.2, 1.333), (10100, 0.3, 1), (999, None, None)],
)
def test_deltavisions_lenses(tmp_path, lens, na, immersion):
    write_dv(tmp_path / "a.dv", lens=lens)
    (optics,) = read_image(tmp_path / "a.dv").optics
    assert (optics.na, optics.immersion, optics.emission) == (na, immersion, 0.52)


def test_fijis_info(tmp_path):
    lines = [
        "Experiment|Setup|Channel|EmissionWavelength #1 = 400",
        "Experiment|Setup|Channel|EmissionWavelength #2 = 401",
        *(f"Information|Image|Channel|Name #{i} = {name}" for i, name in enumerate(["a", "T PMT", "b"], 1)),
        "Information|Image|Channel|EmissionWavelength #1 = 465",
        "Information|Image|Channel|EmissionWavelength #2 = 603.5",
        "Information|Instrument|Objective|Immersion = Water",
        "Information|Instrument|Objective|LensNA #1 = 1.2",
    ]
    plain = "LensNA = 1.4\r\nImmersion = Oil\r\nEmissionWavelength = 520"
    found = []
    for axes, info in [("CYX", "\n ".join(lines)), ("ZYX", "\n ".join(lines)), ("ZYX", plain)]:
        tifffile.imwrite(tmp_path / "a.tif", STACK[:3], imagej=True, metadata={"axes": axes, "Info": info})
        found.append([(one.na, one.immersion, one.emission) for one in read_image(tmp_path / "a.tif").optics])
    assert found[0] == [(1.2, 1.333, 0.465), (1.2, 1.333, None), (1.2, 1.333, 0.6035)]
    assert found[1:] == [[(1.2, 1.333, None)], [(1.4, 1.515, 0.52)]]  # a split channel may be any of them


def test_transmitted_light_goes_by_modality_or_by_a_name_without_a_wavelength():
    names = ["DIC", "Mono", "T PMT", "T-PMT-T2", "TL Brightfield", "ch2_BF", "Phase", "ESID"]
    assert (
        all(Optics(name).is_transmitted for name in names) and Optics(modality="brightfield").is_transmitted
    )
    others = ["DAPI", "BFP", "tdTomato", "Phalloidin", "Transferrin", "Monomer", "Indicator", None]
    assert not any(Optics(name).is_transmitted for name in others)
    assert not Optics("Mono", emission=0.5).is_transmitted


@pytest.mark.parametrize("suffix", [".nd2", ".lif", ".ome.tif"])
@pytest.mark.parametrize(("factor", "saturation"), [(1, 4095), (4, None)])
def test_a_stated_bit_depth_is_a_limit_unless_the_values_pass_it(tmp_path, suffix, factor, saturation):
    if suffix in MAKERS:
        MAKERS[suffix](tmp_path / f"a{suffix}", STACK * factor)
    else:
        tifffile.imwrite(tmp_path / f"a{suffix}", STACK * factor, metadata={"SignificantBits": 12})
    for lazy_from in (0, np.inf):
        (picture,) = read_images(tmp_path / f"a{suffix}", lazy_from=lazy_from)
        assert (picture.saturation, picture.scale) == (saturation, 65535)


@pytest.mark.parametrize(
    ("cards", "missing"), [({}, [1, 2, 3]), ({"TELESCOP": "JWST"}, [1]), ({"SDQFLAGS": 2**15}, [3])]
)
def test_fits_limits_and_flags(tmp_path, cards, missing):
    flags = np.zeros_like(STACK[0])
    flags[0, :4] = 0, 1, 4, 2**15
    units = [fits.ImageHDU(STACK[0], name="SCI", ver=n) for n in (1, 2)]
    units += [fits.ImageHDU(flags * (n == 2), name="DQ", ver=n) for n in (1, 2)]
    primary = fits.PrimaryHDU(header=fits.Header(cards | {"SATURATE": 16383}))
    fits.HDUList([primary, *units]).writeto(tmp_path / "a.fits")
    first, second = read_images(tmp_path / "a.fits", ["SCI"])
    assert (first.absent, np.flatnonzero(second.absent).tolist(), first.saturation) == (None, missing, 16383)


def test_a_kernel_in_a_fits_unit_keeps_its_pixel_size_and_added_cards(tmp_path):
    cards = {"BMAJ": (0.25, "in °"), "EXTNAME": "DET_SAMP", "NOTE": "a\nb"}
    kernel = Picture(STACK[0], "YX", pixel_size=(0.3, 0.2), unit="arcsec", metadata={"cards": cards})
    write_image(path := tmp_path / "psf.fits", kernel)
    write_image(path, dataclasses.replace(read_image(path), pixels=STACK[1]), overwrite=True)
    fits.append(path, STACK[2])
    assert (fits.getval(path, "BMAJ"), fits.getval(path, "NOTE")) == (0.25, r"a\nb")
    assert read_kernel(f"{path}:DET_SAMP").pixel_size == (0.3, 0.2)
    np.testing.assert_allclose(read_kernel(f"{path}:1").pixels, STACK[2] / STACK[2].sum())
    with pytest.raises(ValueError, match=r"psf\.fits: there is no image 'other', only 0 \(DET_SAMP\), 1"):
        read_kernel(f"{path}:OTHER")


def test_a_stale_fits_checksum_is_a_warning(tmp_path):
    fits.writeto(path := tmp_path / "a.fits", STACK[0], checksum=True)
    read_image(path)
    path.write_bytes(path.read_bytes()[:2880] + b"\x81" * 2 + path.read_bytes()[2882:])
    with pytest.warns(UserWarning, match=r"a\.fits: .* changed since their checksum"):
        assert np.array_equal(read_image(path).pixels[1:], STACK[0, 1:])


@pytest.mark.parametrize("pixels", [STACK[0], STACK[:3].transpose(1, 2, 0)], ids=["mosaic", "linear"])
def test_a_dng_is_cropped_as_it_says(tmp_path, pixels):
    write_dng(tmp_path / "whole.dng", pixels)
    write_dng(tmp_path / "cropped.dng", pixels, (50719, "H", 2, (4, 2)), (50720, "H", 2, (40, 28)))
    whole, outlines = read_image(tmp_path / "whole.dng").pixels, []
    (cropped,) = read_images(tmp_path / "cropped.dng", check=outlines.extend)
    assert whole.shape == (32, 48, 3) and outlines[0].pixels.shape == (28, 40, 3)
    np.testing.assert_array_equal(cropped.pixels, whole[2:30, 4:44])


def test_a_heic(tmp_path):
    image = Image.fromarray(np.uint8(STACK[:3].transpose(1, 2, 0) >> 4))
    heif = pytest.importorskip("pillow_heif").from_pillow(image)
    heif.save(path := tmp_path / "a.heic", quality=-1, chroma=444, matrix_coefficients=0)
    np.testing.assert_array_equal(read_image(path).pixels, image)
    content = path.read_bytes()
    for changed, cause in [
        (content[:-900], "damaged"),
        (content[:-900] + bytes(900), "damaged"),
        (content.replace(b"hvc", b"vvc"), "not supported"),
    ]:
        path.write_bytes(changed)
        with pytest.raises(ValueError, match=cause):
            read_image(path)
