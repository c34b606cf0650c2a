"""The examples in the README and the docs run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from oracles import observe, scene
from PIL import Image
from scipy import ndimage

import torch_qnfbs as qn
from torch_qnfbs.cli import main

ROOT = Path(__file__).parents[1]
every_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)


def write_user_files():
    kernel, stack_kernel = qn.gaussian_kernel(1.0).numpy(), qn.gaussian_kernel((0.5, 0.5, 0.5)).numpy()
    photo = (255 * observe(scene(48, 64, channels=3), kernel, "symmetric").clip(0, 1)).astype(np.uint8)
    Path("photos").mkdir()
    for name in ("photo.png", "photos/a.png", "photos/b.jpg"):
        Image.fromarray(photo.transpose(1, 2, 0)).save(name)
    Image.fromarray((255 * kernel / kernel.max()).astype(np.uint8)).save("psf.png")
    stack = np.random.default_rng(0).poisson(
        110 + 200 * observe(scene(8, 24, 24), stack_kernel, "symmetric", 0)[0]
    )
    tifffile.imwrite("stack.tif", stack.astype(np.uint16), imagej=True, metadata={"axes": "ZYX"})
    for name, shape in (("beads.tif", (13, 40, 40)), ("frame.fits", (40, 40))):
        points = np.zeros(shape)
        points[..., 10::20, 10::20][6 if len(shape) == 3 else ...] = 1e5
        counts = np.random.default_rng(0).poisson(100 + ndimage.gaussian_filter(points, 1.2))
        qn.write_image(name, qn.Picture(counts.astype(np.float32), "ZYX"[-len(shape) :]))
    tifffile.imwrite("psf.tif", stack_kernel, imagej=True, metadata={"axes": "ZYX"})


@every_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_user_files()
    namespace = {"__name__": "example"}
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
            continue
        for line in block.replace("\\\n", " ").splitlines():
            if line.startswith("qnfbs "):
                try:
                    status = main(shlex.split(line, comments=True)[1:])
                except SystemExit as stop:
                    status = stop.code
                assert not status, line


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@every_page
def test_links_lead_to_files_and_headings(page):
    broken = []
    for name, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"`[^`]*`", "", prose(page))
    ):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert broken == []
