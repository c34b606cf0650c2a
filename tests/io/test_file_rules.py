"""The rules that hold for every format: on damage, on what is not supported, on sizes and on messages."""

import gzip
import json
import logging
import re
import struct
import subprocess
import sys
import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from samples import MAKERS, STACK, retag, write_dng, write_dv, write_lif, write_nd2

from torch_qnfbs.core import lazy
from torch_qnfbs.io import Optics, Picture, read_image, read_images, write_image, write_images
from torch_qnfbs.io.errors import FileError, FileWarning
from torch_qnfbs.io.formats import FORMATS, format_of
from torch_qnfbs.io.kernel import check_kernel_room
from torch_qnfbs.operators import Downsample

zarr = pytest.importorskip("zarr")
pytestmark = pytest.mark.filterwarnings("ignore::torch_qnfbs.io.DroppedWarning")

GREY = np.uint8(STACK[0] >> 4)
STACKS = [*MAKERS, ".tif", ".ome.tif", ".npy", ".fits", ".zarr"]


def write_stack(path, stack=STACK):
    if path.suffix in MAKERS:
        MAKERS[path.suffix](path, stack)
    elif "deflate" in path.name:
        tifffile.imwrite(path, stack, compression="zlib")
    elif path.suffix == ".dng":
        write_dng(path, stack[0])
    else:
        write_image(path, Picture(GREY, "YX") if format_of(path).samples else Picture(stack, "ZYX"))
    return path


def told(path):
    """The error or the warnings of a read, which must be the same whole and streamed."""
    messages = []
    for lazy_from in (np.inf, 0):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                [np.asarray(one.pixels) for one in read_images(path, lazy_from=lazy_from)]
            except FileError as error:
                messages.append([str(error)])
            else:
                messages.append([str(one.message) for one in caught])
        assert all(one.category is FileWarning for one in caught)
    assert messages[0] == messages[1] and all(one.startswith(f"{path}: ") for one in messages[0])
    return " ".join(one.removeprefix(f"{path}: ") for one in messages[0])


def change(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new))


@pytest.mark.parametrize("suffix", STACKS)
@pytest.mark.parametrize("planes", [[], [0], [2, 4]])
def test_planes_of_zeros_are_told_of(tmp_path, suffix, planes):
    stack = STACK.copy()
    stack[planes] = stack[1, 16] = 0
    message = told(write_stack(tmp_path / f"a{suffix}", stack))
    assert message.startswith(f"{len(planes)} of its planes hold only zeros") if planes else not message


def test_blank_planes_are_natural_to_masks_and_sparse_stacks(tmp_path):
    assert not (STACK > 3997).any((1, 2)).all()
    for name, stack in {"mask.tif": np.uint8(STACK > 101), "spots.tif": STACK * (STACK > 3000)}.items():
        stack[2] = 0
        assert not told(write_stack(tmp_path / name, stack))
    assert not told(write_stack(tmp_path / "dim.lif", np.uint16(STACK > 3997)))


@pytest.mark.parametrize(
    ("axes", "blank", "count"),
    [
        ("ZCYX", np.s_[:, 1], 0),  # an empty channel
        ("CZYX", np.s_[2], 0),
        ("TZYX", np.s_[:, [0, 3, 4]], 0),  # padding, as a PSF has
        ("TZYX", np.s_[:, [0, 2, 4]], 5),
        ("TZYX", np.s_[4], 5),  # a copy that broke off
        ("ZCYX", np.s_[2], 5),
    ],
)
def test_empty_channels_and_padding_are_no_damage(tmp_path, axes, blank, count):
    stack = np.stack([STACK] * 5)
    stack[blank] = 0
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": axes})
    message = told(tmp_path / "a.tif")
    assert message.startswith(f"{count} of its planes") if count else not message
    assert "damaged" not in message


def test_zeros_that_pass_a_checksum_are_no_damage(tmp_path):
    stack = STACK.copy()
    stack[2] = stack.flat[100:900] = 0
    write_image(tmp_path / "a.png", Picture(stack[0], "YX"))
    assert not told(tmp_path / "a.png") and not told(write_stack(tmp_path / "a.deflate.tif", stack))


def test_a_frame_that_an_nd2_lacks_is_told_of(tmp_path):
    write_nd2(tmp_path / "a.nd2", absent=[3])
    assert "1 of its planes" in told(tmp_path / "a.nd2")


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".npy", ".fits", ".nd2", ".lif", ".dv", ".lsm"])
def test_a_run_of_zeros_is_found_across_blocks(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(lazy, "BLOCK_VALUES", 200)
    stack = STACK.copy()
    stack.flat[1000:2100] = 0
    assert "1,100 values in a run" in told(write_stack(tmp_path / f"a{suffix}", stack))


@pytest.mark.parametrize("layout", [{"shards": (1, 32, 48)}, {}, {"zarr_format": 2}])
@pytest.mark.parametrize("kept", [0, 30])
def test_a_chunk_or_shard_that_is_cut_short_is_damage(tmp_path, layout, kept):
    zarr.create_array(path := tmp_path / "a.zarr", data=STACK, chunks=(1, 16, 48), **layout)
    chunk = next(one for one in path.rglob("*0") if one.is_file())
    chunk.write_bytes(chunk.read_bytes()[:kept])
    assert "damaged" in told(path)


@pytest.mark.parametrize("suffix", [*MAKERS, ".dng", ".deflate.tif", *(one.suffixes[0] for one in FORMATS)])
def test_a_spoiled_file_gets_only_our_own_words(tmp_path, caplog, suffix):
    content = (path := write_stack(tmp_path / f"a{suffix}")).read_bytes()
    random = np.random.default_rng(0)
    for start in [*random.integers(4, 300, 6), *random.integers(4, len(content), 3)]:
        path.write_bytes(content[:start] + random.bytes(4) + content[start + 4 :])
        assert not re.search(r"Error|<\w+|0x|\w_\w", told(path))
    for spoiled in (content[: len(content) // 2], bytes(300) + content[300:]):
        path.write_bytes(spoiled)
        assert "damaged" in (message := told(path)) and "not supported" not in message
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def ome_zarr(path, image, pixels=STACK, version="0.5", **more):
    """`image` holds what differs from a plain multiscale image."""
    scale = [{"type": "scale", "scale": [0.5] * pixels.ndim}]
    ome = {"multiscales": [{"datasets": [{"path": "s", "coordinateTransformations": scale}]} | image], **more}
    attributes = ome if version == "0.4" else {"ome": ome | {"version": version}}
    group = zarr.open_group(path, zarr_format=2 if version == "0.4" else 3, attributes=attributes)
    zarr.create_array(path, name="s", data=pixels, zarr_format=group.metadata.zarr_format)


def write_unsupported(path):
    """Each name stands for a sound file that we cannot read."""
    match path.name:
        case "compression.tif" | "predictor.tif" | "lab.tif" | "depth.tif":
            tifffile.imwrite(path, STACK[0].astype("i2"), compression="zlib", predictor=True)
            tags = {"c": {"Compression": 32909}, "p": {"Predictor": 9}, "d": {"BitsPerSample": 100}}
            retag(path, **tags.get(path.name[0], {"PhotometricInterpretation": 8}))
        case "jpegxl.dng":
            write_dng(path, STACK[0])
            retag(path, Compression=52546)
        case "camera.nef":
            tifffile.imwrite(path, GREY)
        case "12bit.jpg":
            path.write_bytes(imagecodecs.jpeg8_encode(STACK[0], bitspersample=12))
        case "lossless.jpg":
            path.write_bytes(imagecodecs.ljpeg_encode(STACK[0]))
        case "apple.png":
            change(write_stack(path), b"\0\0\0\rIHDR", b"\0\0\0\4CgBI" + bytes(8) + b"\0\0\0\rIHDR")
        case "png.bmp":
            change(write_stack(path), b"\1\0\x08\0\0", b"\1\0\x08\0\5")
        case "bits.pnm":
            Image.fromarray(GREY).convert("1").save(path, "PPM")
        case "old.nd2":
            path.write_bytes(imagecodecs.jpeg2k_encode(GREY, codecformat="jp2"))
        case "lossy.nd2":
            write_nd2(path, eCompression=1)
        case "complex.dv":
            write_dv(path, kind=3)
        case "future.npy":
            change(write_stack(path), b"NUMPY\1", b"NUMPY\4")
        case "future.fits.fz":
            change(write_stack(path), b"RICE_1", b"ZSTD_1")
        case "codec.zarr":
            change(write_stack(path) / "0/zarr.json", b'"zstd"', b'"newer"')
        case "0.6.zarr":
            axes = [{"name": name, "type": "channel" if name == "c" else "space"} for name in "cyx"]
            ome_zarr(path, {"coordinateSystems": [{"name": "a", "axes": axes}]}, version="0.6")
        case "affine.zarr":
            ome_zarr(path, {"axes": list("zyx"), "coordinateTransformations": [{"type": "affine"}]})


UNSUPPORTED = "compression.tif predictor.tif lab.tif depth.tif jpegxl.dng camera.nef 12bit.jpg lossless.jpg"
UNSUPPORTED += " apple.png png.bmp bits.pnm old.nd2 lossy.nd2 complex.dv future.npy future.fits.fz codec.zarr"


@pytest.mark.parametrize("name", [*UNSUPPORTED.split(), "0.6.zarr", "affine.zarr"])
def test_what_we_cannot_read_is_not_called_damaged(tmp_path, name):
    write_unsupported(tmp_path / name)
    assert re.search("not supported; (save|convert|develop) it", message := told(tmp_path / name))
    assert "damaged" not in message


@pytest.mark.parametrize("options", [{"imagej": True}, {}])
@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_a_page_that_an_editor_saved_with_its_stacks_record_is_sound(tmp_path, options, compression):
    tifffile.imwrite(tmp_path / "stack.tif", STACK, **options)
    with Image.open(tmp_path / "stack.tif") as image:
        image.save(path := tmp_path / "a.tif", description=image.tag_v2[270], compression=compression)
    assert "damaged" not in told(path)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(read_image(path).pixels, STACK[0])


def assert_valid(path):
    if path.suffix == ".tif":
        with tifffile.TiffFile(path) as tiff:
            pytest.importorskip("xmlschema")
            pytest.importorskip("ome_types").validate_xml(tiff.ome_metadata)
        return
    models = pytest.importorskip("ome_zarr_models")
    root = zarr.open_group(path, mode="r")
    version = models.v04 if root.metadata.zarr_format == 2 else models.v05
    for array in root.attrs["qnfbs"]["arrays"]:
        version.Image.from_zarr(root[array[:-2]] if "/" in array else root)


@pytest.mark.parametrize("suffix", [".ome.tif", ".zarr"])
@pytest.mark.parametrize("axes", ["YX", "YXS", "QYX", "CYX", "ZCYX", "TZCYX", "RZYX", "EYX", "YXC"])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_new_outputs_are_valid(tmp_path, suffix, axes, dtype):
    optics = Optics("<\0>", 1.4, 1.5, "spinning disk", 0.5, 0.48, 50.0, 1.0, 60.0)
    facts = {"voxel_size": (3.0, 1.0, 1.0), "unit": "um", "interval": 2.0, "name": "a&b"}
    picture = Picture(np.ones([3] * len(axes), dtype), axes, optics=(optics,) * 3 ** axes.count("C"), **facts)
    write_images(tmp_path / f"a{suffix}", [picture])
    assert_valid(tmp_path / f"a{suffix}")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("names", ["T C Z Y X", "time channel z y x", "t ch depth row column", "t c z y x"])
def test_an_ome_zarr_with_any_names_for_its_axes_stays_valid(tmp_path, version, names):
    kinds = [{"type": "time"}, {"type": "channel"}, *[{"type": "space", "unit": "micrometer"}] * 3]
    axes = [{"name": name} | kind for name, kind in zip(names.split(), kinds, strict=True)]
    axes[1] = {"name": "c"} if names == "t c z y x" else axes[1]
    omero = {"channels": [{"label": "a"}]}
    ome_zarr(tmp_path / "a.zarr", {"axes": axes}, STACK[None, None], version, omero=omero)
    picture = read_image(tmp_path / "a.zarr")
    assert (picture.axes, picture.voxel_size) == ("TCZYX", (0.5, 0.5, 0.5))
    for name in ("b.zarr", "b.zarr", "b.ome.tif"):
        write_image(tmp_path / name, picture, overwrite=True)
        assert_valid(tmp_path / name)


@pytest.mark.parametrize("suffix", MAKERS)
def test_a_makers_file_gives_valid_outputs(tmp_path, suffix):
    picture = read_image(write_stack(tmp_path / f"a{suffix}"))
    for name in ("b.zarr", "b.ome.tif"):
        write_image(tmp_path / name, picture)
        assert_valid(tmp_path / name)


def write_giants(folder):
    """Tiny files that declare gigabytes, under the limit on values or past it."""
    sides = {".avif": ">II", ".jpg": ">HH", ".bmp": "<II", ".dv": "<II"}
    for suffix, layout in sides.items():
        old = (32, 48) if suffix == ".jpg" else (48, 32)
        new = struct.pack(layout, 16000, 16000)
        change(write_stack(folder / f"a{suffix}"), struct.pack(layout, *old), new)
    for name, tags in {"a": ("ImageWidth", "ImageLength"), "b": ("TileWidth", "TileLength")}.items():
        tifffile.imwrite(
            path := folder / f"{name}.tif", GREY, compression="zlib", tile=(64, 64), metadata=None
        )
        retag(path, **dict.fromkeys(tags, 40000))
    noise = np.random.default_rng(0).integers(0, 256, (200, 240, 3), np.uint8)  # files of over 50 KB
    Image.fromarray(noise).save(path := folder / "b.avif", quality=100, speed=10)
    change(path, struct.pack(">II", 240, 200), struct.pack(">II", 16000, 16000))
    tifffile.imwrite(path := folder / "c.tif", noise, compression="zlib", rowsperstrip=200, metadata=None)
    retag(path, ImageWidth=16000, ImageLength=16000, RowsPerStrip=16000)
    write_dng(folder / "a.dng", STACK[0])
    retag(folder / "a.dng", ImageWidth=20000, ImageLength=20000)
    write_nd2(folder / "a.nd2", uiWidth=20000, uiHeight=20000, uiWidthBytes=40000)
    write_lif(folder / "a.lif", shape=(10**9, 32, 48))
    (folder / "a.pgm").write_bytes(b"P5 40000 40000 255\n")
    change(write_stack(folder / "a.npy"), b"(5, 32, 48), }      ", b"(5, 20000, 20000), }")
    cards = {"XTENSION": "IMAGE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 60000, "NAXIS2": 60000}
    headers = fits.PrimaryHDU().header.tostring() + fits.Header(cards).tostring()
    (folder / "a.fits.gz").write_bytes(gzip.compress(headers.encode()) + gzip.compress(bytes(2**20)) * 2000)
    zarr.create_array(folder / "a.zarr", shape=(10**8, 10**8), chunks=(64, 64), dtype="u1")
    zarr.create_array(folder / "b.zarr", shape=(9, 9), chunks=(10**5, 10**5), dtype="u1")


UNDER_A_CAP = """
import json, math, pathlib, resource, sys, time
from torch_qnfbs.io import formats, read_images
paths, results = list(pathlib.Path(sys.argv[1]).iterdir()), {}
[formats.recognise(path).codec for path in paths]
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 5,) * 2)
for path in paths:
    for lazy_from in (math.inf, 0):
        try:
            read_images(path, lazy_from=lazy_from)
        except ValueError as error:
            results.setdefault(path.name, []).append(str(error))
print(json.dumps(results))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_a_declared_size_is_refused_under_caps_on_time_and_memory(tmp_path):
    write_giants(tmp_path)
    results = json.loads(subprocess.check_output([sys.executable, "-c", UNDER_A_CAP, tmp_path]))
    assert results.keys() == {path.name for path in tmp_path.iterdir()}
    for whole, streamed in results.values():
        assert all(re.search("too large|cut short|damaged", one) for one in (whole, streamed))
    assert "declares 16000 x 16000" in results["b.avif"][0]  # and not the decoder's lack of memory


def test_large_blank_files_pass_the_checks_on_size(tmp_path):
    side = 8400  # past the size that any file may declare
    Image.new("P", (side, side)).save(tmp_path / "a.png", bits=1)
    for name, options in {"a.tif": {"compression": "zstd"}, "b.tif": {"compression": "zlib"}}.items():
        tifffile.imwrite(tmp_path / name, np.zeros((side, side), np.uint8), rowsperstrip=side, **options)
    zarr.create_array(tmp_path / "a.zarr", shape=(side, side), chunks=(256, 256), dtype="u1")

    def stop(outlines):
        raise InterruptedError(outlines[0].size("X"))

    for path in tmp_path.iterdir():
        with pytest.raises(InterruptedError, match=str(side)):
            read_images(path, check=stop)


def test_sizes_that_a_caller_gives_are_refused():
    for factor in (10000, (1, 900), (200, 200, 200)):
        with pytest.raises(ValueError, match="too large"):
            Downsample(factor)
    check_kernel_room([127, 127], [128, 128])
    with pytest.raises(ValueError, match="128 x 128 is too small for a kernel of 4000 x 4000"):
        check_kernel_room([4000, 4000], [128, 128])


def test_a_failure_names_the_file_at_fault(tmp_path):
    (view,) = read_images(source := write_stack(tmp_path / "a.tif"), lazy_from=0)
    source.write_bytes(source.read_bytes()[:5000])
    with pytest.raises(FileError, match="cut short") as caught:
        write_image(tmp_path / "b.tif", view)
    assert caught.value.path == source
    with pytest.raises(FileError, match=r"b\.fits: FITS cannot hold"):
        write_image(tmp_path / "b.fits", Picture(GREY, "YX", metadata={"cards": {"A": np.nan}}))
    assert list(tmp_path.iterdir()) == [source]
