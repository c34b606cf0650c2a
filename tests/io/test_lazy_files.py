"""Arrays and files that are read and written a region at a time, against NumPy and whole reads."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from torch_qnfbs.core import lazy
from torch_qnfbs.core.lazy import LazyArray, blocks, extended, stack
from torch_qnfbs.io import Picture, read_images, write_images
from torch_qnfbs.io.stored import is_lazy

VALUES = np.random.default_rng(0).integers(0, 60000, (2, 3, 40, 50), np.uint16)


def forward_slices(shape):
    return st.tuples(*(st.slices(n).filter(lambda part: (part.step or 1) > 0) for n in shape))


@given(st.data(), arrays.array_shapes(min_dims=2, max_dims=4, max_side=4))
def test_a_lazy_array_behaves_as_numpys(data, shape):
    plain = np.arange(np.prod(shape)).reshape(shape)
    order = data.draw(st.permutations(range(len(shape) + 1)))
    widths = data.draw(
        st.lists(st.tuples(*[st.integers(0, 2)] * 2), min_size=len(shape), max_size=len(shape))
    )
    ours = stack([extended(LazyArray.of(plain), widths), extended(-plain, widths)]).transpose(order)
    theirs = np.stack([np.pad(one, widths, "edge") for one in (plain, -plain)]).transpose(order)
    merged = (1, -1, *theirs.shape[data.draw(st.integers(0, len(shape))) :])
    for new in (merged, theirs.shape[::-1]):
        ours, theirs = ours.reshape(new), theirs.reshape(new)
        index = data.draw(forward_slices(theirs.shape))
        np.testing.assert_array_equal(np.asarray(ours[index]), theirs[index], strict=True)
    np.testing.assert_array_equal(ours[-1, ..., 0].load(), theirs[-1, ..., 0], strict=True)


@pytest.mark.parametrize("most", [7, 120, 4500, 10**6])
def test_blocks_follow_memory_or_keep_to_chunks(most, monkeypatch):
    monkeypatch.setattr(lazy, "BLOCK_VALUES", most)
    parts = [VALUES[block].ravel() for block in blocks(VALUES.shape)]
    assert max(map(len, parts)) <= most and np.array_equal(np.concatenate(parts), VALUES.ravel())
    chunked = list(blocks(VALUES.shape, (1, 2, 16, 16)))
    assert sum(VALUES[block].size for block in chunked) == VALUES.size
    assert not any(block[1].start % 2 or block[2].start % 16 or block[3].start % 16 for block in chunked)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (VALUES, {"photometric": "minisblack"}),
        (VALUES, {"photometric": "minisblack", "tile": (16, 32), "byteorder": ">"}),
        (VALUES, {"photometric": "rgb", "planarconfig": "separate", "rowsperstrip": 7}),
        (VALUES.transpose(0, 2, 3, 1), {"photometric": "rgb", "tile": (16, 16), "bigtiff": True}),
        (VALUES.astype(np.float32), {"imagej": True, "truncate": True, "byteorder": ">"}),
        (VALUES, {"ome": True, "photometric": "minisblack", "metadata": {"axes": "ZCYX"}}),
        (VALUES, {"photometric": "minisblack", "compression": "zlib", "predictor": True, "tile": (16, 32)}),
        (VALUES, {"photometric": "rgb", "planarconfig": "separate", "compression": "packbits"}),
        (VALUES.transpose(0, 2, 3, 1), {"photometric": "rgb", "compression": "lzw", "rowsperstrip": 7}),
        (VALUES.astype(np.float32), {"imagej": True, "compression": "zstd", "byteorder": ">"}),
        (VALUES, {"ome": True, "photometric": "minisblack", "compression": "zlib"}),
    ],
)
@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".zarr"])
@pytest.mark.filterwarnings("ignore::torch_qnfbs.io.DroppedWarning")
def test_a_tiff_is_read_and_written_in_regions(tmp_path, monkeypatch, values, options, suffix):
    if suffix == ".zarr":
        pytest.importorskip("zarr")
    monkeypatch.setattr(lazy, "BLOCK_VALUES", 1500)
    tifffile.imwrite(source := tmp_path / "a.tif", values, **options)
    (whole,), (view,) = read_images(source), read_images(source, lazy_from=0)
    assert is_lazy(view) and view.axes == whole.axes
    for index in (np.s_[1, 1:, 3:38:5, 1:], np.s_[:, ::2, 17:33], np.s_[..., 1::2]):
        np.testing.assert_array_equal(np.asarray(view.pixels[index]), values[index], strict=True)

    write_images(tmp_path / f"whole{suffix}", [whole])
    write_images(tmp_path / f"lazy{suffix}", [view])
    (expected,), (got,) = (
        read_images(tmp_path / f"{name}{suffix}", lazy_from=0) for name in ("whole", "lazy")
    )
    assert is_lazy(got) and got.axes == expected.axes
    np.testing.assert_array_equal(np.asarray(got.pixels), read_images(tmp_path / f"whole{suffix}")[0].pixels)


@pytest.mark.parametrize("compression", [None, "zlib", "jpeg"])
def test_a_tile_that_a_sparse_tiff_lacks_holds_no_data_however_it_is_read(tmp_path, compression):
    tiles = (None if number == 1 else np.full((16, 16), 9 * number, np.uint8) for number in range(4))
    options = {"tile": (16, 16), "compression": compression, "extratags": [(42113, "s", 0, "255", True)]}
    tifffile.imwrite(path := tmp_path / "a.tif", tiles, shape=(30, 20), dtype=np.uint8, **options)
    (whole,), (view,) = read_images(path), read_images(path, lazy_from=0)
    assert is_lazy(view) and whole.absent.sum() == 16 * 4
    np.testing.assert_array_equal(np.asarray(view.pixels), whole.pixels)


@pytest.mark.parametrize("options", [{"photometric": "miniswhite"}, {"extratags": [(274, 3, 1, 6)]}])
def test_a_tiff_that_needs_decoding_is_read_whole(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", VALUES[0, 0], **options)
    assert not is_lazy(read_images(tmp_path / "a.tif", lazy_from=0)[0])


def test_a_store_past_the_limit_on_values_opens_lazily_and_tells_of_damage(tmp_path):
    zarr = pytest.importorskip("zarr")
    array = zarr.create_array(tmp_path / "a.zarr", shape=(10**5, 10**5), chunks=(64, 64), dtype="uint16")
    array[:40, :50] = VALUES[0, 0]
    with pytest.raises(ValueError, match="too large"):
        read_images(tmp_path / "a.zarr")
    (view,) = read_images(tmp_path / "a.zarr", lazy_from=0)
    assert np.array_equal(view.pixels[:40, :50], VALUES[0, 0])
    (tmp_path / "a.zarr/c/0/0").write_bytes(b"half")
    with pytest.raises(ValueError, match=r"a\.zarr.*damaged"):
        np.asarray(view.pixels[:9, :9])


def test_scenes_stay_lazy_when_stacked(tmp_path):
    write_images(tmp_path / "a.ome.tif", [Picture(one, "ZYX") for one in VALUES])
    (view,) = read_images(tmp_path / "a.ome.tif", lazy_from=0)
    assert is_lazy(view) and view.axes == "RZYX" and np.array_equal(view.pixels, VALUES)
