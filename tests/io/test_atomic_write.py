import errno
import os

import numpy as np
import pytest

from torch_qnfbs.io import Picture, write_image
from torch_qnfbs.io.atomic import atomic_write
from torch_qnfbs.io.formats import FORMATS


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, fault):
    (path := tmp_path / "a").write_text("old")
    with pytest.raises(type(fault)), atomic_write(path, overwrite=True) as file:
        file.write(b"half")
        raise fault
    assert [(left.name, left.read_text()) for left in tmp_path.iterdir()] == [("a", "old")]


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch, has_links):
    def refuse(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    with atomic_write(tmp_path / "new") as file:
        file.write(b"ours")
    with pytest.raises(FileExistsError), atomic_write(tmp_path / "taken") as file:
        (tmp_path / "taken").write_text("theirs")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"new": "ours", "taken": "theirs"}


def test_replacing_keeps_the_permissions(tmp_path):
    (path := tmp_path / ("a" * 250)).touch(0o600)
    with atomic_write(path, overwrite=True) as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_what_a_killed_run_left_is_cleared(tmp_path):
    with atomic_write(tmp_path / "a") as file:
        leftover = tmp_path / os.path.basename(file.name).replace(".partial", "0.partial")
        leftover.touch()
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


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


def test_two_writers_of_one_name_do_not_mix_and_no_folder_is_searched(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(os, "scandir")
        patch.delattr(os, "listdir")
        with atomic_write(tmp_path / "a", overwrite=True) as slow:
            slow.write(b"slow")
            with atomic_write(tmp_path / "a", overwrite=True) as quick:
                quick.write(b"quick")
            assert (tmp_path / "a").read_text() == "quick"
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "slow"}
