import errno
import os
import subprocess
import sys

import numpy as np
import pytest

from torch_qnfbs.core.lazy import is_intact, write_checked
from torch_qnfbs.io import Picture, read_image, write_image, write_images
from torch_qnfbs.io.atomic import atomic_write, check_output, claim, tidy, tiles_folder
from torch_qnfbs.io.formats import FORMATS, comparison_name, is_in_format

PICTURE = Picture(np.arange(1, 43, dtype=np.uint8).reshape(6, 7), "YX")
ANOTHER_RUN = """
import sys, pathlib
from torch_qnfbs.io.atomic import atomic_write, tiles_folder
with atomic_write(path := pathlib.Path(sys.argv[1])):
    tiles_folder(path).mkdir()
    print(flush=True)
    input()
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, fault):
    (path := tmp_path / "a").write_text("old")
    with pytest.raises(type(fault)), atomic_write(path, overwrite=True) as file:
        file.write(b"half")
        raise fault
    assert [(left.name, left.read_text()) for left in tmp_path.iterdir()] == [("a", "old")]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(FileExistsError, match="`overwrite=True`"), atomic_write(tmp_path / "taken"):
        (tmp_path / "taken").write_text("theirs")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"taken": "theirs"}


def test_replacing_keeps_the_permissions(tmp_path):
    (path := tmp_path / ("a" * 250)).touch(0o600)
    with atomic_write(path, overwrite=True) as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize("suffix", [format.suffixes[0] for format in FORMATS])
@pytest.mark.parametrize("side", [16, 200])
def test_no_encoder_misses_that_the_last_bytes_did_not_fit(tmp_path, suffix, side):
    resource = pytest.importorskip("resource")
    picture = Picture(np.random.default_rng(0).integers(0, 256, (side, side), np.uint8), "YX")
    write_image(whole := tmp_path / f"whole{suffix}", picture)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (whole.stat().st_size - 10, limits[1]))
    try:
        with pytest.raises(OSError, match="File too large"):
            write_image(tmp_path / f"cut{suffix}", picture)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == [whole]


def test_an_output_has_one_writer_and_a_killed_one_leaves_nothing_for_good(tmp_path):
    path, pipes = tmp_path / "a.png", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", ANOTHER_RUN, path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(BlockingIOError, match=r"another run is writing it.*a\.png"):
            write_image(tmp_path / "new/../a.png", PICTURE, overwrite=True)
        tidy(path)
        write_image(tmp_path / "b.png", PICTURE)
        other.kill()
    with pytest.raises(KeyboardInterrupt), claim(path):
        raise KeyboardInterrupt
    assert sorted(one.name for one in tiles_folder(path).parent.iterdir()) == ["lock", "tiles"]
    with claim(path):
        write_image(path, PICTURE)
        assert tiles_folder(path).exists()
    tiles_folder(tmp_path / "b.png").mkdir(parents=True)
    tidy(tmp_path / "b.png")
    assert sorted(one.name for one in tmp_path.iterdir() if one.name != "new") == ["a.png", "b.png"]


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("addition", ["notes.txt", "0/notes.txt", "labels/zarr.json", "7/0/c/0/0"])
def test_a_store_is_replaced_only_while_it_holds_just_our_output(tmp_path, count, addition):
    pytest.importorskip("zarr")
    write_images(path := tmp_path / "a.zarr", [PICTURE] * count)
    write_images(path, [PICTURE] * count, overwrite=True)
    (path / addition).parent.mkdir(parents=True, exist_ok=True)
    (path / addition).write_text("{}")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=f"holds {addition}"):
        write_image(path, PICTURE, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("version", [2, 3])
def test_what_is_not_one_file_or_our_store_is_never_replaced(tmp_path, version):
    zarr = pytest.importorskip("zarr")
    zarr.create_array(tmp_path / "group.zarr", name="0", data=PICTURE.pixels, zarr_format=version)
    zarr.create_array(tmp_path / "array.zarr", data=PICTURE.pixels, zarr_format=version)
    write_image(tmp_path / "ours.zarr", PICTURE)
    (tmp_path / "ours.zarr").rename(tmp_path / "store.tif")
    (tmp_path / "folder.zarr").mkdir()
    os.mkfifo(tmp_path / "pipe.png")
    before = contents(tmp_path)
    for path in list(tmp_path.iterdir()):
        with pytest.raises(FileExistsError, match="never replaced"):
            write_image(path, PICTURE, overwrite=True)
    with pytest.raises(OSError, match="name of an OME-Zarr"):
        check_output(tmp_path / "report.zarr", overwrite=True, as_file=True)
    assert contents(tmp_path) == before


def write_unlisted(path, version, places, **changes):
    """A store as it was written before outputs listed their arrays, unless `changes` makes it another's."""
    root = pytest.importorskip("zarr").open_group(path, zarr_format=version)
    scale = [{"type": "scale", "scale": [1.0, 1.0]}]
    image = changes.pop("image", {}) | {"axes": [{"name": name, "type": "space"} for name in "yx"]}
    image |= {"datasets": [{"path": "0", "coordinateTransformations": scale}]}
    if version == 2:
        attributes = {"multiscales": [image | {"version": "0.4"}]}
        options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    else:
        attributes = {"ome": {"version": "0.5", "multiscales": [image]}}
        options = {"compressors": {"name": "zstd", "configuration": {"level": 0, "checksum": True}}}
    for group in (root.require_group(place) if place else root for place in places):
        group.attrs.update(attributes)
        group.create_array("0", shape=(6, 7), dtype="u1", **options | {"chunks": (6, 7)} | changes)[:] = 1


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("places", [[""], ["0", "1"], ["A/1/0", "B/2/0"]])
def test_an_output_without_a_list_is_replaced_but_not_its_like(tmp_path, version, places):
    encoding = {"compressors": None, "chunk_key_encoding": None}
    for number, changes in enumerate([{"chunks": (3, 7)}, {"image": {"name": "raw"}}, encoding]):
        write_unlisted(path := tmp_path / f"{number}.zarr", version, places, **changes)
        with pytest.raises(FileExistsError, match="never replaced"):
            write_image(path, PICTURE, overwrite=True)
    write_unlisted(path := tmp_path / "a.zarr", version, places)
    write_image(path, Picture(PICTURE.pixels.T, "YX"), overwrite=True)
    assert read_image(path).pixels.shape == (7, 6)


def test_a_group_of_separate_outputs_is_never_replaced(tmp_path):
    write_unlisted(tmp_path / "old.zarr", 3, ["a.zarr", "b.zarr"])
    write_unlisted(tmp_path / "new.zarr", 3, [])
    write_image(tmp_path / "a.zarr", PICTURE)
    (tmp_path / "a.zarr").rename(tmp_path / "new.zarr/a")
    for path in list(tmp_path.iterdir()):
        with pytest.raises(FileExistsError, match="never replaced"):
            write_image(path, PICTURE, overwrite=True)


def test_a_copy_will_do_only_where_the_bytes_fit_the_suffix(tmp_path):
    names = ["a.png", "a.jpg", "a.tif", "a.fits", "a.fits.gz", "a.fits.fz"]
    for name in names:
        write_image(tmp_path / name, PICTURE)
        assert [one for one in [*names, "a.ome.tif"] if is_in_format(tmp_path / name, tmp_path / one)] == [
            name
        ]
        assert comparison_name(tmp_path / name) == "a_compare.png"
    for name, posing in {"a.jpg": "b.png", "a.fits.gz": "b.fits"}.items():
        source = (tmp_path / name).rename(tmp_path / posing)
        assert is_in_format(source, tmp_path / name) and not is_in_format(source, tmp_path / posing)
        assert read_image(source).pixels.shape == (6, 7)


def test_any_change_to_a_checked_file_is_seen(tmp_path):
    arrays = [np.zeros(2, "i4,f8"), np.arange(6.0).reshape(2, 3).T]
    write_checked(path := tmp_path / "a.tiles", arrays)
    content = path.read_bytes()
    assert is_intact(path, 72) and content[:72] == b"".join(one.tobytes() for one in arrays)
    flipped = [content[:i] + bytes([content[i] ^ 1]) + content[i + 1 :] for i in range(len(content))]
    for changed in [b"", content[:-1], bytes(len(content)), *flipped]:
        path.write_bytes(changed)
        assert not is_intact(path, 72)
