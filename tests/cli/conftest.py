from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

from torch_qnfbs.cli import main


@pytest.fixture
def qnfbs(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder. It must succeed, or name the cause `fails` in a line."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)  # so that the automatic device is the CPU

    def run(line, *more, fails=None):
        status = main([*line.split(), *more])
        out, err = capsys.readouterr()
        if fails is None:
            assert status == 0, err
        else:
            assert status != 0 and err.startswith("qnfbs: error: ") and err.count("\n") == 1, err
            assert fails in err
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def sharp(qnfbs):
    """Writes photo.png, and three copies in photos/: this picture, blurred by gaussian:1."""
    sharp = data.camera()[100:148, 200:256]
    blurred = ndimage.gaussian_filter(sharp.astype(float), 1) + np.random.default_rng(0).normal(
        0, 1, sharp.shape
    )
    Path("photos").mkdir()
    for name in ("photo.png", "photos/a.png", "photos/b.tif", "photos/c.pgm"):
        Image.fromarray(blurred.round().astype(np.uint8)).save(name)
    return sharp


@pytest.fixture
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)
