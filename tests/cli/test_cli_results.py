"""What the command makes of one file."""

import json
import re
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import torch_qnfbs as qn

RANDOM = np.random.default_rng(0)
FIXED = {"mu": 0.002, "tol": 0, "max_iter": 12}
FIXED_FLAGS = "--mu 0.002 --tol 0 --max-iter 12"


def pixels(name):
    return qn.read_image(name).pixels


def error(actual, expected):
    return np.sqrt(np.mean((np.float64(actual) - expected) ** 2))


def test_the_main_job(qnfbs, sharp):
    out = qnfbs("deblur photo.png --kernel gaussian:1").out
    assert re.fullmatch(r"photo_deblurred.png: restored in [\d.]+ s; .*\n", out) and " mu " not in out
    out = qnfbs("deblur photo.png --kernel gaussian:1 --verbose --overwrite").out
    assert re.fullmatch(r"photo_deblurred.png: mu [\d.e-]+, \d+ iterations, converged, [\d.]+ s; .*\n", out)
    assert error(pixels("photo_deblurred.png"), sharp) < 0.8 * error(pixels("photo.png"), sharp)


def test_a_real_photograph(qnfbs, shared_data):
    levin = shared_data / "levin09"
    blurred = str(levin / "blurred/im1_kernel1.png")
    qnfbs("deblur -o sharp.png", blurred, "--kernel", str(levin / "kernels/kernel1.npy"))
    original = pixels(next((levin / "sharp").glob("im1*")))

    def best_error(image):
        shifts = [(y, x) for y in range(-6, 7) for x in range(-6, 7)]
        return min(error(image[15:-15, 15:-15], np.roll(original, s, (0, 1))[15:-15, 15:-15]) for s in shifts)

    assert best_error(pixels("sharp.png")) < 0.6 * best_error(pixels(blurred))


def test_denoise(qnfbs, sharp):
    np.save("noisy.npy", noisy := sharp + RANDOM.normal(0, 15, sharp.shape))
    qnfbs("denoise noisy.npy")
    assert error(np.load("noisy_denoised.npy"), sharp) < 0.8 * error(noisy, sharp)


def test_demo(qnfbs):
    before, after = map(float, re.search(r"from ([\d.]+) to ([\d.]+) dB", qnfbs("demo").out).groups())
    assert after > before + 5
    assert pixels("qnfbs_demo.png").shape[1] > 2 * 512
    qnfbs("demo", fails="exists already")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("a.png", np.full((9, 9, 3), 1000, np.uint16)),
        ("a.png", RANDOM.integers(0, 2**16, (9, 9, 4), np.uint16)),
        ("a.png", RANDOM.integers(0, 256, (9, 3, 2), np.uint8)),
        ("a.ppm", RANDOM.integers(0, 2**16, (9, 9, 3), np.uint16)),
        ("a.tif", RANDOM.integers(-(2**15), 2**15, (9, 9), np.int16)),
        ("a.tif", RANDOM.integers(0, 2**32, (9, 9), np.uint32)),
        ("a.tif", RANDOM.normal(0, 1e6, (9, 9)).astype(np.float32)),
        ("a.npy", RANDOM.integers(-(2**62), 2**62, (9, 9))),
        ("a.npy", RANDOM.normal(0, 1e-9, (9, 9, 3))),
        ("a.fits", RANDOM.integers(0, 2**16, (9, 9), np.uint16)),
    ],
)
@pytest.mark.parametrize("kernel", ["gaussian:0", "delta.npy"])
def test_an_identity_kernel_gives_the_values_back(qnfbs, name, values, kernel):
    np.save("delta.npy", np.pad([[7]], 1))
    alpha = int(name == "a.png" and values.shape[-1] != 3)
    qn.write_image(name, qn.Picture(values, "YXS"[: values.ndim], alpha=alpha))
    qnfbs(f"deblur {name} -k {kernel} --mu 0 -o out/")
    np.testing.assert_array_equal(pixels(f"out/{name}"), values, strict=True)


@pytest.mark.parametrize("dtype", ["uint16", "int16", "int32", "float16", "float32"])
def test_flat_channels_keep_their_levels(qnfbs, dtype):
    levels = np.broadcast_to(np.array([200, 1000, -300 * (dtype != "uint16")], dtype), (20, 20, 3))
    tifffile.imwrite("a.tif", levels, photometric="rgb")
    qnfbs("deblur a.tif -k disk:2 -o b.tif")
    assert pixels("b.tif").dtype == dtype
    np.testing.assert_allclose(pixels("b.tif"), levels, rtol=1e-5)


@pytest.mark.parametrize("boundary", ["unknown", "valid"])
def test_alpha_passes_through(qnfbs, boundary):
    imagecodecs.imwrite("a.png", rgba := RANDOM.integers(0, 256, (12, 12, 4), np.uint8))
    qnfbs(f"deblur a.png -k disk:1 -o b.png --boundary {boundary} {FIXED_FLAGS}")
    np.testing.assert_array_equal(
        pixels("b.png")[..., 3], np.pad(rgba[..., 3], int(boundary == "valid"), "edge")
    )


def test_a_missing_pixel_is_filled_and_counted(qnfbs):
    image = np.full((16, 16), 0.5, np.float32)
    image[4, 5] = np.nan
    np.save("a.npy", image)
    assert "1 pixel treated as missing" in qnfbs("deblur a.npy -k disk:2 -o b.npy").out
    np.testing.assert_allclose(np.load("b.npy"), 0.5, atol=1e-4)


def test_a_blank_page_stays_blank_and_the_others_are_done(qnfbs):
    np.save("a.npy", pages := np.array([0.5, np.nan, 0.25])[:, None, None] * np.ones((8, 9)))
    assert "72 pixels treated as missing" in qnfbs("deblur a.npy -k disk:1 -o b.npy --compare").out
    np.testing.assert_allclose(np.load("b.npy"), pages, atol=1e-4)


MASK = RANDOM.random((14, 15)) > 0.2
WEIGHTS = RANDOM.uniform(0.3, 1, (14, 15)).astype(np.float32)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--boundary reflect --bounds 0.2 none", {"boundary": "reflect", "bounds": (0.2, None)}),
        ("--bounds -1e-3 0.5", {"bounds": (-1e-3, 0.5)}),
        (
            "--noise poisson --gain 40 --background 900",
            {"noise": "poisson", "gain": 40 / 65535, "background": 900 / 65535},
        ),
        ("--mask mask.png --saturation 60000", {"mask": MASK, "saturation": 59999.5 / 65535}),
        ("--no-couple-channels", {"couple_channels": False}),
        ("--regularizer infconv", {"regularizer": "infconv"}),
        ("--regularizer infconv --edge-weights w.npy", {"regularizer": "infconv", "edge_weights": WEIGHTS}),
        ("--spacing 0.6 0.3", {"spacing": (2, 1)}),
        (
            "--method iqn --metric scalar --no-fused --device cpu",
            {"method": "iqn", "metric": "scalar", "fused": False},
        ),
    ],
)
def test_flags_reach_the_library_in_its_units(qnfbs, flags, options):
    stored = np.random.default_rng(1).integers(1000, 2**16, (3, 14, 15), np.uint16)
    imagecodecs.imwrite("a.png", np.ascontiguousarray(stored.transpose(1, 2, 0)))
    Image.fromarray(MASK).convert("RGB").save("mask.png")
    np.save("w.npy", WEIGHTS)
    qnfbs(f"deblur a.png -k motion:3,20 -o b.npy --dtype float32 {FIXED_FLAGS} {flags}")
    b = np.float32(stored / 65535)
    expected = qn.deblur(
        b[:, None] if "couple_channels" in options else b, qn.motion_kernel(3, 20), **FIXED, **options
    )
    np.testing.assert_allclose(np.load("b.npy").transpose(2, 0, 1) / 65535, expected.x.squeeze(), atol=2e-4)


def test_smoothing_scales_the_automatic_mu(qnfbs, sharp):
    qnfbs("deblur photo.png -k gaussian:1 -o a.png --report")
    qnfbs("deblur photo.png -k gaussian:1 -o b.png --report --smoothing 3")
    plain, smooth = (json.loads(Path(name).read_text())["files"][0]["mu"] for name in ("a.json", "b.json"))
    assert smooth == pytest.approx(3 * plain, rel=1e-4)


def test_a_hyperstack_is_volumes_with_the_files_spacing_and_a_kernel_for_each_channel(qnfbs):
    stack = RANDOM.random((2, 6, 2, 10, 11), np.float32)
    metadata = {"axes": "TZCYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(10, 10), metadata=metadata)
    qnfbs(f"deblur a.tif -k gaussian:0.5,0.4,0.4 -k gaussian:0.5,0.6,0.6 -o b.tif {FIXED_FLAGS}")
    for channel, sigma in enumerate([0.4, 0.6]):
        kernel = qn.gaussian_kernel((0.5, sigma, sigma))
        expected = qn.deblur(stack[:, None, :, channel], kernel, spacing=(3, 1, 1), **FIXED).x[:, 0]
        np.testing.assert_allclose(pixels("b.tif")[:, :, channel], expected, atol=2e-4)
    assert qn.read_image("b.tif").voxel_size == pytest.approx((0.3, 0.1, 0.1))


FLAT, DEEP = np.pad([[2.0, 4, 1]], ((1, 1), (0, 0))) / 7, RANDOM.dirichlet(np.ones(75)).reshape(3, 5, 5)
COLOURED = DEEP / DEEP.sum((1, 2), keepdims=True)


@pytest.mark.parametrize(
    ("axes", "command", "kernel", "as_batch", "as_kernel"),
    [
        ("QYX", "deblur", FLAT, np.s_[:, None], FLAT),
        ("QYX", "deblur --axes CYX --couple-channels", FLAT, np.s_[None], FLAT),
        ("QYX", "deblur --volume", FLAT, np.s_[None, None], FLAT[None]),
        ("QYX", "deblur", DEEP, np.s_[None, None], DEEP),
        ("TYX", "deblur", DEEP, np.s_[None, None], DEEP),
        ("CYX", "deblur --volume", DEEP, np.s_[None, None], DEEP),
        ("SYX", "deblur", COLOURED, np.s_[None], COLOURED[None]),
        ("ZYX", "deblur", DEEP[:, :3, :3], np.s_[None, None], DEEP[:, :3, :3] / DEEP[:, :3, :3].sum()),
        ("CYX", "deblur", COLOURED, np.s_[:, None], COLOURED[:, None]),
        ("ZYX", "denoise", None, np.s_[None, None], np.ones((1, 1, 1))),
        ("TYX", "denoise", None, np.s_[:, None], np.ones((1, 1))),
    ],
)
def test_what_three_planes_mean(qnfbs, axes, command, kernel, as_batch, as_kernel):
    planes = np.random.default_rng(2).random((3, 10, 11))
    qn.write_image("a.tif", qn.Picture(planes, axes))
    if kernel is not None:
        np.save("k.npy", kernel)
    qnfbs(f"{command} a.tif -o b.tif {FIXED_FLAGS}" + " -k k.npy" * (kernel is not None))
    np.testing.assert_allclose(
        pixels("b.tif"), qn.deblur(planes[as_batch], as_kernel, **FIXED).x.squeeze(), atol=1e-6
    )


def test_a_colour_kernel_in_any_form(qnfbs):
    colours = np.uint16(COLOURED.transpose(1, 2, 0) * 65535)
    np.save("a.npy", RANDOM.random((10, 11, 3)))
    np.save("first.npy", colours.transpose(2, 0, 1))
    np.save("last.npy", colours)
    qn.write_image("k.png", qn.Picture(colours, "YXS"))
    for number, kernel in enumerate(["first.npy", "last.npy", "k.png"]):
        qnfbs(f"deblur a.npy -k {kernel} -o {number}.npy {FIXED_FLAGS}")
        np.testing.assert_allclose(np.load(f"{number}.npy"), np.load("0.npy"))


def test_planes_misnamed_as_channels_keep_their_weights(qnfbs):
    planes = RANDOM.random((6, 10, 11), np.float32)
    tifffile.imwrite("a.tif", planes, imagej=True)
    tifffile.imwrite("k.tif", np.float32(DEEP), imagej=True)
    qnfbs(f"deblur a.tif -k k.tif -o b.tif {FIXED_FLAGS}")
    np.testing.assert_allclose(pixels("b.tif"), qn.deblur(planes, DEEP, **FIXED).x, atol=1e-3)


def test_a_kernel_on_a_large_even_canvas_keeps_its_centre(qnfbs, sharp):
    canvas = np.zeros((128, 128))
    canvas[64:66, 63:65] = [[1, 5], [0, 2]]
    np.save("k.npy", canvas)
    np.save("a.npy", ndimage.convolve(np.float64(sharp), canvas[61:68, 61:68] / 8))
    qnfbs("deblur a.npy -k k.npy --mu 0.001 --boundary symmetric --tol 0 --max-iter 100 -o b.npy")
    assert error(np.load("b.npy"), sharp) < 0.5


def test_a_kernel_with_a_background_gets_a_hint(qnfbs, sharp):
    np.save("k.npy", 1 + 500 * np.pad(qn.gaussian_kernel(1), 4))
    assert "--kernel-background auto" in qnfbs(f"deblur photo.png -k k.npy -o a.png {FIXED_FLAGS}").err
    assert not qnfbs("deblur photo.png -k k.npy -o b.png --kernel-background auto").err
    assert error(pixels("b.png"), sharp) < 0.8 * error(pixels("photo.png"), sharp)


@pytest.mark.parametrize(
    ("stored", "flags", "expected"),
    [
        (np.uint8(51), "-o b.png --dtype uint16", np.uint16(13107)),
        (np.uint16(13107), "-o b.bmp", np.uint8(51)),
        (np.uint16(1000), "-o b.tif --dtype float32", np.float32(1000)),
        (np.float32(0.2), "-o b.png --dtype uint8", np.uint8(51)),
        (np.float32(1000.2), "-o b.png --dtype uint16", np.uint16(1000)),
        (np.int16(-5), "-o b.tif --dtype int32", np.int32(-5)),
    ],
)
def test_other_types_on_request(qnfbs, stored, flags, expected):
    np.save("a.npy", np.full((8, 8), stored))
    qnfbs(f"denoise a.npy --mu 0 {flags}")
    result = pixels(flags.split()[1])
    assert result.dtype == expected.dtype
    np.testing.assert_allclose(result, expected, rtol=1e-6)


def test_not_converging_is_said_even_when_quiet(qnfbs, sharp):
    result = qnfbs("deblur photo.png -k gaussian:1 --mu 0.001 --max-iter 2 --quiet")
    assert not result.out and "2 iterations, not converged" in result.err
    assert "not converged" in qnfbs("deblur photo.png -k gaussian:1 --max-iter 1 -o b.png").out


def test_comparison_and_report(qnfbs, sharp):
    qnfbs(
        f"deblur photo.png -k gaussian:1 -o b.png --tile 32 --bounds 0 inf --compare --report {FIXED_FLAGS}"
    )
    sheet = pixels("b_compare.png")[30:270:5, :, 0]
    np.testing.assert_array_equal(sheet[:, 8:288:5], pixels("photo.png"))
    np.testing.assert_array_equal(sheet[:, 296:576:5], pixels("b.png"))
    report = json.loads(Path("b.json").read_text(), parse_constant=pytest.fail)
    expected = {
        "input": "photo.png",
        "output": "b.png",
        "status": "done",
        "mu": 0.002,
        "iterations": 12,
        "tiles": 4,
    }
    assert expected.items() <= report["files"][0].items()
    assert report["settings"]["kernel"] == ["gaussian:1"]
