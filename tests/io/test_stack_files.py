"""OME-TIFF, ImageJ, OME-Zarr, FITS and the microscope makers' formats."""

import contextlib
import dataclasses
import json
import pickle
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from torch_qnfbs.io import (
    DroppedWarning,
    Optics,
    Picture,
    read_image,
    read_images,
    read_kernel,
    write_image,
    write_images,
)
from torch_qnfbs.io.tiff import writer

pytestmark = pytest.mark.filterwarnings("error::torch_qnfbs.io.DroppedWarning")

STACK = np.random.default_rng(0).integers(1, 4000, (2, 3, 2, 6, 7), np.uint16)  # T, Z, C, Y, X
LENS = Optics(na=1.4, immersion=1.515, modality="confocal", pinhole=50.0, magnification=63.0)
OPTICS = tuple(
    dataclasses.replace(LENS, name=name, emission=light) for name, light in [('a<&"µ', 0.45), ("b", 0.6)]
)
FACTS = {
    "voxel_size": (0.3, 0.1, 0.1),
    "pixel_size": (0.1, 0.1),
    "unit": "um",
    "interval": 2.0,
    "optics": OPTICS,
}


def assert_valid_ome(path):
    ome_types = pytest.importorskip("ome_types")
    with tifffile.TiffFile(path) as tiff:
        assert "FileName" not in tiff.ome_metadata
        return ome_types.from_xml(tiff.ome_metadata)


def record(places, root=""):
    """Of STACK, with each plane in a (file, page)."""
    data = "".join(
        f'<TiffData FirstT="{t}" FirstZ="{z}" FirstC="{c}" IFD="{page}" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for (t, z, c), (name, page) in places.items()
    )
    planes = "".join(f'<Plane TheT="{t}" TheZ="{z}" TheC="{c}" DeltaT="{t}{z}{c}"/>' for t, z, c in places)
    return (
        f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {root}>'
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2" Immersion="Water"/>'
        "</Instrument>"
        '<Image ID="Image:0"><StageLabel Name="A1" X="5"/><Pixels ID="Pixels:0" DimensionOrder="XYCZT" '
        'Type="uint16" SizeX="7" SizeY="6" SizeC="2" SizeZ="3" SizeT="2" PhysicalSizeX="0.1" '
        'PhysicalSizeY="0.1" PhysicalSizeZ="300" PhysicalSizeZUnit="nm"><Channel ID="Channel:0" Name="blue"/>'
        f'<Channel ID="Channel:1" Name="red" EmissionWavelength="600"/>{data}{planes}</Pixels></Image></OME>'
    )


def write_set(folder, file_of, *, companion=False):
    """As Micro-Manager does: no UUID at the root, and pages in the order in which they were taken."""
    files, places = {}, {}
    for c, t, z in np.ndindex(2, 2, 3):
        if name := file_of(t, z, c):
            places[t, z, c] = name, len(files.setdefault(name, []))
            files[name].append(STACK[t, z, c])
    for name, pages in files.items():
        xml = record(places)
        if companion:
            (folder / "set.companion.ome").write_text(xml)
            xml = f'<OME UUID="urn:uuid:{name}"><BinaryOnly MetadataFile="set.companion.ome"/></OME>'
        tifffile.imwrite(
            folder / name, np.stack(pages), description=xml, metadata=None, photometric="minisblack"
        )


def test_a_renamed_micro_manager_file_keeps_all_that_it_said(tmp_path):
    write_set(tmp_path, lambda *_: "old.ome.tif")
    picture = read_image((tmp_path / "old.ome.tif").rename(tmp_path / "a.ome.tif"))
    assert (picture.axes, picture.voxel_size) == ("TZCYX", (0.3, 0.1, 0.1))
    assert picture.optics[1] == Optics("red", 1.2, 1.333, emission=0.6)
    write_image(tmp_path / "b.ome.tif", dataclasses.replace(picture, pixels=np.float32(picture.pixels)))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.ome.tif"), np.float32(STACK), strict=True)
    (image,) = assert_valid_ome(tmp_path / "b.ome.tif").images
    assert (image.stage_label.x, len(image.pixels.planes), image.pixels.physical_size_z) == (5, 12, 300)


@pytest.mark.parametrize("companion", [False, True])
def test_each_file_of_a_set_stands_alone(tmp_path, companion):
    write_set(tmp_path, lambda t, z, c: f"c{c}.ome.tif", companion=companion)
    picture = read_image(tmp_path / "c1.ome.tif")
    assert (picture.axes, picture.voxel_size, [one.name for one in picture.optics]) == (
        "TZYX",
        (0.3, 0.1, 0.1),
        ["red"],
    )
    write_image(tmp_path / "out/c1.ome.tif", picture)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/c1.ome.tif"), STACK[:, :, 1])
    planes = assert_valid_ome(tmp_path / "out/c1.ome.tif").images[0].pixels.planes
    assert all(
        plane.the_c == 0 and plane.delta_t == 100 * plane.the_t + 10 * plane.the_z + 1 for plane in planes
    )


def test_a_volume_spread_over_files_is_warned_of(tmp_path):
    write_set(tmp_path, lambda t, z, c: f"z{z}.ome.tif")
    with pytest.warns(UserWarning, match="1 of a volume's 3 planes"):
        assert read_image(tmp_path / "z1.ome.tif").axes == "TCYX"


def test_planes_that_were_never_taken_stay_missing(tmp_path):
    write_set(tmp_path, lambda *index: index < (1, 2, 0) and "a.ome.tif")
    write_image(tmp_path / "b.ome.tif", read_image(tmp_path / "a.ome.tif"))
    picture = read_image(tmp_path / "b.ome.tif")
    assert picture.absent[1, 2].all() and picture.absent.sum() == STACK[1, 2].size
    np.testing.assert_array_equal(picture.pixels[~picture.absent], STACK[~picture.absent])


@pytest.mark.parametrize(
    ("pixels", "axes", "options"),
    [
        (STACK[..., None].repeat(3, -1)[0, :, 0], "ZYXS", {"photometric": "rgb"}),
        (STACK[0].swapaxes(0, 1), "CSYX", {"photometric": "rgb", "planarconfig": "separate"}),
        (STACK, "TZAYX", {"photometric": "minisblack"}),
        (STACK[0, ..., :1], "ZCYX", None),
    ],
)
def test_ome_layouts_come_back(tmp_path, pixels, axes, options):
    if options is None:
        write_image(tmp_path / "a.ome.tif", Picture(pixels, axes))
    else:
        tifffile.imwrite(tmp_path / "a.ome.tif", pixels, metadata={"axes": axes}, **options)
    write_image(tmp_path / "b.ome.tif", read_image(tmp_path / "a.ome.tif"))
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as tiff:
        assert tiff.series[0].axes == axes
        np.testing.assert_array_equal(tiff.asarray(), pixels)


def test_an_ome_record_that_fits_no_page_is_not_trusted(tmp_path):
    xml = record({(0, 0, 0): ("a.tif", 0)})
    tifffile.imwrite(tmp_path / "a.tif", np.ones((9, 9), "u2"), description=xml, metadata=None)
    with pytest.warns(UserWarning, match="does not describe its pages"):
        assert read_image(tmp_path / "a.tif").pixels.shape == (9, 9)


def test_a_zarr_from_bioformats_has_optics_and_a_damaged_chunk_is_an_error(tmp_path):
    pytest.importorskip("zarr")
    write_images(path := tmp_path / "a.zarr", [Picture(STACK, "TZCYX"), Picture(STACK[0], "ZCYX")])
    (path / "OME").mkdir()
    (path / "OME/METADATA.ome.xml").write_text(record({}))
    assert read_image(path, 0).optics[1].emission == 0.6
    chunk = path / "0/0/c/0/0/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[:-40] + bytes(40))
    with pytest.raises(ValueError, match="damaged"):
        read_image(path, 0)


def test_scenes_keep_their_own_calibration(tmp_path):
    scenes = [
        Picture(STACK, "TZCYX", name="one", **FACTS),
        Picture(STACK[0, 0, 0], "YX", name="two", pixel_size=(2.0, 2.0), unit="um"),
    ]
    write_images(path := tmp_path / "a.tif", scenes)
    first = assert_valid_ome(path).images[0]
    assert (first.pixels.channels[0].emission_wavelength, first.objective_settings.refractive_index) == (
        450,
        1.515,
    )
    one, two = read_images(path)
    assert FACTS.items() <= vars(one).items() and two.pixel_size == read_image(path, "two").pixel_size == (
        2,
        2,
    )
    with pytest.warns(UserWarning, match="first of 2"):
        assert read_image(path).name == "one"


def test_a_grown_ome_volume_is_true_of_itself(tmp_path):
    write_set(tmp_path, lambda *_: "a.ome.tif")
    grown = np.pad(STACK, [(0, 0), (1, 1), (0, 0), (2, 2), (2, 2)])
    write_image(
        tmp_path / "b.ome.tif",
        dataclasses.replace(read_image(tmp_path / "a.ome.tif"), pixels=grown, origin=(0, 1, 0, 2, 2)),
    )
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.ome.tif"), grown)
    assert {plane.the_z for plane in assert_valid_ome(tmp_path / "b.ome.tif").images[0].pixels.planes} == {
        1,
        2,
        3,
    }


@pytest.mark.parametrize("dtype", ["uint16", "float64", "int64"])
@pytest.mark.parametrize("unit", ["µm".encode(), "µm".encode("latin-1"), b"\\u00B5m", b"micron"])
def test_imagejs_spacing_survives_any_spelling_and_type(tmp_path, dtype, unit):
    description = b"ImageJ=1.53\nimages=3\nslices=3\nspacing=0.3\nunit=" + unit + b"\n"
    options = {"resolution": (10, 10), "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "a.tif", STACK[0, :, 0], description=description, **options)
    picture = read_image(tmp_path / "a.tif")
    write_image(tmp_path / "b.tif", dataclasses.replace(picture, pixels=picture.pixels.astype(dtype)))
    for again in (read_image(tmp_path / "b.tif"), read_kernel(tmp_path / "b.tif")):
        assert (again.axes, again.voxel_size, again.unit) == ("ZYX", (0.3, 0.1, 0.1), "um")


@pytest.mark.parametrize("ome", [False, True])
def test_a_pyramids_levels_are_named(tmp_path, ome):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=ome) as tiff:
        tiff.write(np.ones((64, 64), "u1"), subifds=int(ome))
        tiff.write(np.ones((32, 32), "u1"), subfiletype=1)
    with pytest.warns(DroppedWarning, match="pyramid"):
        write_images(tmp_path / "b.tif", read_images(tmp_path / "a.tif"))
    assert tifffile.imread(tmp_path / "b.tif").shape == (64, 64)


@pytest.mark.parametrize(("compression", "is_big"), [(None, False), ("lzw", True)])
def test_bigtiff_allows_for_compression_that_grows(tmp_path, monkeypatch, compression, is_big):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((100, 100), "u1"), compression=compression)
    monkeypatch.setattr(writer, "MAX_CLASSIC_BYTES", 12_000)
    write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.is_bigtiff == is_big


def test_every_image_of_a_pgm_is_kept(tmp_path):
    (tmp_path / "a.pgm").write_bytes(content := b"P5\n2 1\n255\nP5" + b"P5\n1 1\n255\nx")
    write_images(tmp_path / "b.pgm", read_images(tmp_path / "a.pgm"))
    assert (tmp_path / "b.pgm").read_bytes() == content


def test_a_new_ome_zarr(tmp_path):
    zarr = pytest.importorskip("zarr")
    write_image(path := tmp_path / "a.ome.zarr", Picture(STACK, "TZCYX", **FACTS))
    ome = json.loads((path / "zarr.json").read_text())["attributes"]["ome"]
    (image,) = ome["multiscales"]
    assert (ome["version"], [axis["name"] for axis in image["axes"]]) == ("0.5", list("tczyx"))
    assert image["datasets"][0]["coordinateTransformations"] == [
        {"type": "scale", "scale": [2, 1, 0.3, 0.1, 0.1]}
    ]
    np.testing.assert_array_equal(zarr.open(path)["0"], STACK.swapaxes(1, 2))
    assert FACTS.items() <= vars(read_image(path)).items()
    with pytest.raises(FileExistsError):
        write_image(path, Picture(STACK, "TZCYX"))
    assert [one.name for one in tmp_path.iterdir()] == ["a.ome.zarr"]


def test_a_plate_keeps_its_wells_and_its_place(tmp_path):
    zarr = pytest.importorskip("zarr")
    plate = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2, attributes={"plate": {"name": "P"}})
    steps = [{"type": "scale", "scale": [500, 500]}, {"type": "translation", "translation": [0, 9000]}]
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    levels = [{"path": path, "coordinateTransformations": steps} for path in ("s0", "s1")]
    for number, well in enumerate(["A/1/0", "A/2/0"]):
        image = plate.create_group(well, attributes={"multiscales": [{"axes": axes, "datasets": levels}]})
        for path, level in {"s0": STACK[0, 0, number], "s1": STACK[0, 0, number, ::2, ::2]}.items():
            image.create_array(path, shape=level.shape, dtype=level.dtype)[...] = level
        image.create_group("labels")
    (picture,) = read_images(tmp_path / "a.zarr")
    assert (picture.axes, picture.pixel_size) == ("RYX", (0.5, 0.5))
    with pytest.warns(DroppedWarning, match="smaller levels, the labels"):
        write_image(tmp_path / "b.zarr", dataclasses.replace(picture, origin=(0, 0, 2)))
    new = zarr.open(tmp_path / "b.zarr")
    (level,) = new["A/2/0"].attrs["multiscales"][0]["datasets"]
    assert new.attrs["plate"] == {"name": "P"} and level["coordinateTransformations"][1]["translation"] == [
        0,
        8000,
    ]
    np.testing.assert_array_equal(new["A/2/0"][level["path"]], STACK[0, 0, 1])


@pytest.mark.parametrize(
    ("cards", "size"),
    [
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 3600, "CDELT2": 2 / 3600}, (2, 1)),
        ({"CUNIT1": "arcsec", "CUNIT2": "arcsec", "CD1_1": 3, "CD2_1": 4, "CD1_2": -4, "CD2_2": 3}, (5, 5)),
        ({"CDELT1": 1, "CDELT2": 1, "SECPIX": 0.3}, (0.3, 0.3)),
        ({"XPIXSZ": 10, "YPIXSZ": 10, "FOCALLEN": 2062.648}, (1, 1)),
        ({"CTYPE1": "WAVE", "CDELT1": 1, "CDELT2": 1}, None),
    ],
)
def test_a_fits_pixel_in_arcseconds(tmp_path, cards, size):
    fits.writeto(tmp_path / "a.fits", STACK[0, 0, 0], fits.Header(cards))
    assert read_image(tmp_path / "a.fits").pixel_size == (size and pytest.approx(size))


def test_czi_scenes_channels_and_gaps(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for scene, z, c in np.ndindex(2, 3, 2):
            for left in (0, 10)[: scene + 1]:
                file.write(
                    STACK[scene, z, c][..., None].copy(),
                    (100 * scene + left, 0),
                    {"Z": z, "C": c},
                    scene=scene,
                )
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=3e-7, channel_names={0: "a", 1: "b"})
    single, mosaic = read_images(tmp_path / "a.czi")
    assert (single.axes, single.voxel_size, [one.name for one in single.optics]) == (
        "ZCYX",
        (0.3, 0.1, 0.1),
        ["a", "b"],
    )
    np.testing.assert_array_equal(single.pixels, STACK[0])
    np.testing.assert_array_equal(mosaic.pixels[..., 10:], STACK[1])
    assert single.absent is None and np.flatnonzero(mosaic.absent.any((0, 1, 2))).tolist() == [7, 8, 9]


@pytest.mark.parametrize(
    ("name", "axes", "depth", "width", "na", "emission"),
    [
        ("zstack.nd2", ["ZYX"], 6, 0.32339, 0.75, [0.512]),
        ("timelapse.nd2", ["TYX"], 0, 0.325, 0.95, [0.512]),
        ("toxo.dv", ["ZCYX"], 0.3, 0.13262, 1.35, [0.525, 0.632]),
        ("s1.czi", ["YX"], 0, 1.08333, 0.8, [0]),
        ("xz.lif", ["TZCYX", "ZCYX", "ZCYX"], 0.14028, 0.14028, 1.3, [0.517, 0.659]),
        ("mm_multipos.ome.tif", ["RTYX"], 0, 5.2304, None, [0]),
    ],
)
def test_real_instruments(shared_data, tmp_path, name, axes, depth, width, na, emission):
    pytest.importorskip("nd2")
    with warnings.catch_warnings(action="error"):
        pictures = read_images(shared_data / "microscopy" / name)
    first = pictures[0]
    assert [one.axes for one in pictures] == axes and first.optics[0].na == na
    found = [
        first.voxel_size and first.voxel_size[0],
        first.pixel_size[1],
        *(one.emission for one in first.optics),
    ]
    assert [value or 0 for value in found] == pytest.approx([depth, width, *emission], rel=1e-3)
    with pytest.warns(DroppedWarning) if "ome" in name else contextlib.nullcontext():
        write_images(tmp_path / "a.ome.tif", pictures)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image")
        assert len(images) == len(tiff.series) == sum(one.size("R") for one in pictures)
    data = (shared_data / "microscopy" / name).read_bytes()
    (tmp_path / name).write_bytes(data[: len(data) // 2])
    with pytest.raises(ValueError, match="damaged"):
        read_images(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "metadata"),
    [
        (
            "a.tif",
            {"tiff": {"compression": 1, "extratags": [], "ome": [{"PhysicalSizeX": "0.1", "Name": "Q1"}]}},
        ),
        ("a.tif", {"tiff": {"compression": 1, "extratags": [], "imagej": {"unit": "Q1"}, "colormap": None}}),
        ("a.fits", {"fits": (fits.Header(), [fits.PrimaryHDU(header=fits.Header({"OBJECT": "Q1"})), None])}),
        ("a.png", {"png": [(b"tEXt", b"Title\0Q1")]}),
    ],
)
def test_pictures_that_version_0_1_pickled_are_written_whole(tmp_path, name, metadata):
    old = object.__new__(Picture)
    vars(old).update(
        dict.fromkeys(["maximum", "icc_profile", "exif", "dpi", "voxel_size"]), alpha=0, premultiplied=False
    )
    vars(old).update(pixels=STACK[0, 0, 0], axes="YX", metadata=metadata)
    write_image(tmp_path / name, pickle.loads(pickle.dumps(old)))
    assert b"Q1" in (tmp_path / name).read_bytes()
    np.testing.assert_array_equal(read_image(tmp_path / name).pixels, STACK[0, 0, 0])


def write_pages(path, code, kind, values):
    with tifffile.TiffWriter(path) as tiff:
        for value in values:
            tiff.write(STACK[0, 0, 0], metadata=None, extratags=[(code, kind, 1, value, True)])
    return path


def test_the_tags_of_later_pages_are_named(tmp_path):
    write_image(tmp_path / "b.tif", read_image(write_pages(tmp_path / "a.tif", 285, "s", ["one", "one"])))
    with pytest.warns(DroppedWarning, match="tags of single pages"):
        write_image(tmp_path / "c.tif", read_image(write_pages(tmp_path / "a.tif", 285, "s", ["one", "two"])))


@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, -1)])
def test_each_page_is_turned_as_it_says(tmp_path, orientation, turns):
    pictures = read_images(write_pages(tmp_path / "a.tif", 274, "H", [1, orientation]))
    pages = [page for one in pictures for page in one.pixels.reshape(-1, *one.pixels.shape[-2:])]
    assert len(pages) == 2 and all(
        map(np.array_equal, pages, [STACK[0, 0, 0], np.rot90(STACK[0, 0, 0], turns)])
    )


@pytest.mark.parametrize("odd", [b"\xb5", b"\t"])
def test_what_a_fits_header_cannot_keep_is_named(tmp_path, odd):
    fits.writeto(path := tmp_path / "a.fits", STACK[0, 0, 0], fits.Header({"OBJECT": "10 x"}))
    path.write_bytes(path.read_bytes().replace(b"10 x", b"10 " + odd))
    with pytest.warns(DroppedWarning, match="characters that FITS forbids"):
        write_image(tmp_path / "b.fits", read_image(path))


@pytest.mark.parametrize(
    ("code", "value", "cause"),
    [(296, 0, None), (262, 2, "lacks a sample"), (257, 60000, "page 1 has no data")],
)
def test_a_tiff_with_a_senseless_tag(tmp_path, code, value, cause):
    tifffile.imwrite(path := tmp_path / "a.tif", STACK[0, 0, 0], metadata=None)
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages[0].tags[code].overwrite(value)
    with pytest.raises(ValueError, match=cause) if cause else contextlib.nullcontext():
        write_image(tmp_path / "b.tif", read_image(path))
        np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), STACK[0, 0, 0])
