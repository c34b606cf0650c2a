import errno
import os

import pytest

from torch_qnfbs.io.atomic import atomic_write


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
