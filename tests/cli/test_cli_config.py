import re
from pathlib import Path

import pytest

from torch_qnfbs.cli.arguments import flag_of, parse
from torch_qnfbs.imaging.presets import PRESETS
from torch_qnfbs.pictures.config import read_config
from torch_qnfbs.pictures.options import OPTIONS

ROOT = Path(__file__).parents[2]
CLEAN = 'mu = 0.002\nboundary = "reflect"\nbounds = [0, "none"]\nmax_iter = 300\nfused = false\n'


def settings(folder, content, *flags):
    (folder / "c.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return parse(["deblur", "a.png", "--config", str(folder / "c.toml"), *flags]).options


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r").encode("utf-16"),
        ("# 0.1 µm\n" + CLEAN).encode("cp1252"),
        f"```toml\n{CLEAN}```",
        CLEAN.replace(" =", "\N{NO-BREAK SPACE}="),
        'MU = "2e-3"\nboundary = "Reflect "\nbounds = [0.0, "None"]\nmax-iter = 3e2\nfused = "False"',
    ],
)
def test_configurations_as_people_save_them(tmp_path, content):
    found = settings(tmp_path, content, "-k", "disk:2")
    assert (found.mu, found.boundary, found.bounds) == (0.002, "reflect", (0, None))
    assert (found.max_iter, found.fused) == (300, False)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("boundry = 'zeros'", "unknown key 'boundry'; did you mean boundary?"),
        ("regulariser = 'tv'", "did you mean regularizer?"),
        ("[solver]\ntol = 0.1", "unknown table [solver]"),
        ("noise = 'poison'", "did you mean poisson?"),
        ("mu = 0,002", "decimals a point"),
        ("noise = poisson", "straight quotes"),
        ("mu = true", "mu must be"),
        ("tol = [1]", "a single value"),
        ("mu = []", "empty list"),
        ("background = '0,5'", "decimals with a point"),
        ("wavelength = 52", "such as 0.52 or 520"),
        ("max_iter = 2.5", "whole number"),
        ("bounds = [0]", "list of 2"),
        ("max_iter = 1\nmax-iter = 2", "given twice"),
    ],
)
def test_faults_are_named(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"c.toml: .*{re.escape(cause)}"):
        settings(tmp_path, content, "-k", "disk:2")


def test_flags_override_files_and_later_files_override_earlier_ones(tmp_path):
    content = 'kernel = "disk:3"\nsmoothing = 2\ntol = 0.5\ngain = 4\nfused = false\noverwrite = true'
    flags = "--config photo --mu 0.1 --fused -k disk:1 --skip-existing"
    found = settings(tmp_path, content, *flags.split())
    assert (found.kernel, found.mu, found.smoothing, found.fused) == (("disk:1",), 0.1, 1, True)
    assert (found.tol, found.gain, found.overwrite) == (1e-3, 4, False)


def test_paths_count_from_the_file(tmp_path):
    found = settings(tmp_path, 'kernel = ["psf.png", "disk:2"]\nmask = "m.png"\nreport = true')
    assert found.kernel == (str(tmp_path / "psf.png"), "disk:2")
    assert (found.mask, found.report) == (tmp_path / "m.png", True)


@pytest.mark.parametrize("name", PRESETS)
def test_presets_run_from_any_folder(qnfbs, sharp, name):
    assert read_config(name) == read_config(str(ROOT / "configs" / f"{name}.toml"))
    assert ", converged" in qnfbs(f"deblur photo.png -k gaussian:1 --config {name} --verbose").out


def test_the_manual_names_every_flag():
    manual = (ROOT / "docs" / "cli.md").read_text()
    assert [name for name in OPTIONS if f"`{flag_of(name)}" not in manual] == []
