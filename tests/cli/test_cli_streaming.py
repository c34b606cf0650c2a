"""Files that stay on disk: the same result as in memory, from small reads, by several ranks, after a kill."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from ranks import needs_ranks, run_command
from scipy import ndimage

import torch_qnfbs as qn
from torch_qnfbs.core import lazy
from torch_qnfbs.io.tiff import pieces
from torch_qnfbs.pictures import excerpts
from torch_qnfbs.tiling import planning

zarr = pytest.importorskip("zarr")

SOLVE = "-k gaussian:1 --regularizer tv --tol 0 --max-iter 8 --device cpu --no-fused"
TILES = f"{SOLVE} --tile 40 --overlap 9"
SMALL_PIECES = """
    from torch_qnfbs.core import lazy
    from torch_qnfbs.io import zarr
    from torch_qnfbs.tiling import planning, problem
    planning.CPU_BATCH_VALUES, lazy.BLOCK_VALUES = 1, 32 * 32
    zarr.CHUNK = {"Y": 32, "X": 32}
    solve, calls = problem.TiledProblem.solve, []
"""
KILLED_AT_THE_FIFTH_TILE = f"""{SMALL_PIECES}
    problem.TiledProblem.solve = lambda *a: calls.append(0) or (os._exit(9) if len(calls) == 5 else solve(*a))
"""


def scene(*shape):
    noise = np.random.default_rng(0).standard_normal((2, *shape))
    return (20000 + 30000 * ndimage.gaussian_filter(noise[0], 2) + 100 * noise[1]).astype(np.uint16)


def pixels(name):
    return qn.read_image(name).pixels


def hidden():
    return [path.name for path in Path().iterdir() if path.name.startswith(".")]


@pytest.fixture(autouse=True)
def as_the_ranks(one_thread):
    """Results are the same byte for byte only with the same number of threads."""


@pytest.fixture
def store(qnfbs):
    qn.write_image("in.zarr", qn.Picture(scene(2, 70, 110), "CYX", pixel_size=(0.1, 0.1), unit="um"))


@pytest.fixture
def tile_by_tile(monkeypatch):
    monkeypatch.setattr(planning, "CPU_BATCH_VALUES", 1)


@pytest.mark.filterwarnings("ignore::torch_qnfbs.io.DroppedWarning")
@pytest.mark.parametrize(
    ("axes", "shape", "flags"),
    [
        ("TCYX", (2, 2, 50, 90), "--mask mask.npy --background auto --saturation 28000"),
        ("ZYX", (6, 44, 60), "--volume --boundary valid --dtype float32 --bounds 0.25 0.35"),
        ("YXS", (50, 90, 4), "--boundary circular --dtype uint8"),
    ],
)
def test_the_result_is_that_of_a_run_in_memory(qnfbs, monkeypatch, axes, shape, flags):
    values = scene(*shape)
    values[..., :9, :, -1:] *= "S" not in axes  # which is alpha
    qn.write_image("in.tif", qn.Picture(values, axes, alpha=int("S" in axes)))
    np.save("mask.npy", np.random.default_rng(0).random((50, 90)) > 0.1)
    qnfbs(f"deblur in.tif {TILES} {flags} -o held.tif --report")
    monkeypatch.setattr(lazy, "BLOCK_VALUES", 2000)
    for name in ("streamed.tif", "streamed.zarr"):
        monkeypatch.setattr("torch_qnfbs.pictures.streaming.BUDGET_PER_HELD_VALUE", 2**40)
        qnfbs(f"deblur in.tif {TILES} {flags} -o {name} --report --compare --overwrite")
        got, expected = pixels(name), pixels("held.tif")
        assert np.array_equal(np.moveaxis(got, 0, -1) if "S" in axes and "zarr" in name else got, expected)
        held, streamed = (
            json.loads(Path(f"{one}.json").read_text())["files"][0] for one in ("held", "streamed")
        )
        assert all(held[key] == streamed[key] for key in ("mu_by_page", "missing_pixels", "tiles", "shape"))
    assert not hidden()


@pytest.mark.parametrize(
    "flags", ["--background auto --noise poisson --gain auto", "-k gaussian --kernel-size 9"]
)
def test_no_read_takes_more_than_an_excerpt(qnfbs, monkeypatch, flags):
    tifffile.imwrite("in.tif", scene(500, 600))
    sizes, read = [], pieces._read
    monkeypatch.setattr(
        pieces, "_read", lambda *given: sizes.append(np.prod(lazy.lengths(given[-1]))) or read(*given)
    )
    monkeypatch.setattr(lazy, "BLOCK_VALUES", 2**16)
    monkeypatch.setattr(excerpts, "MOST_VALUES", 2**14)
    monkeypatch.setattr(excerpts, "WINDOW", {3: (1, 128, 128)})
    solve = SOLVE.removeprefix("-k gaussian:1") if "-k" in flags else SOLVE
    qnfbs(f"deblur in.tif {solve} {flags} --max-iter 2 --memory 8M -o out.tif --compare --dtype float32")
    assert max(sizes) <= 2**16 and tifffile.imread("out.tif").mean() > 1000


@needs_ranks
def test_a_killed_run_leaves_no_result_and_goes_on(qnfbs, store, tile_by_tile):
    line = f"deblur in.zarr {TILES} --mu 0.01"
    assert run_command(f"{line} -o out.zarr", KILLED_AT_THE_FIFTH_TILE, count=1)[0] == [9]
    assert not Path("out.zarr").exists() and len(hidden()) == 1
    assert "had finished 4 tiles" in qnfbs(f"{line} -o out.zarr --skip-existing").out
    assert "had finished" not in qnfbs(f"{line} -o whole.zarr").out
    assert np.array_equal(pixels("out.zarr"), pixels("whole.zarr")) and not hidden()


@needs_ranks
@pytest.mark.parametrize("change", ["--mu 0.02", "--max-iter 9", "a pixel", "a cut file"])
def test_tiles_of_other_data_or_settings_are_not_used(qnfbs, store, tile_by_tile, change):
    line = f"deblur in.zarr {TILES} --max-iter 8 --mu 0.01"
    run_command(f"{line} -o out.zarr", KILLED_AT_THE_FIFTH_TILE, count=1)
    if change == "a pixel":
        zarr.open("in.zarr")["0"][0, 0, 0] += 1
    elif change == "a cut file":
        next(Path(hidden()[0], "tiles").iterdir()).write_bytes(b"")
    else:
        line = line.replace("--mu 0.01", "") + f" {change}" + " --mu 0.01" * ("mu" not in change)
    told = qnfbs(f"{line} -o out.zarr").out
    assert "had finished 3 tiles" in told if change.startswith("a ") else "had finished" not in told
    qnfbs(f"{line} -o whole.zarr")
    assert np.array_equal(pixels("out.zarr"), pixels("whole.zarr"))


@needs_ranks
def test_each_rank_solves_and_writes_its_own(qnfbs, store, tile_by_tile):
    counting = f"""{SMALL_PIECES}
    problem.TiledProblem.solve = lambda *given: print("tile") or solve(*given)
    write = zarr.zarr.Array.__setitem__
    zarr.zarr.Array.__setitem__ = lambda *given: print("chunk") or write(*given)
    """
    statuses, outputs = run_command(f"deblur in.zarr {TILES} -o shared.zarr", counting)
    assert statuses == [0, 0], outputs
    assert [(out.count("tile\n"), out.count("chunk\n")) for out in outputs] == [
        (6, 12 + 1)
    ] * 2  # and a rehearsal
    qnfbs(f"deblur in.zarr {TILES} -o alone.zarr")
    assert np.array_equal(pixels("shared.zarr"), pixels("alone.zarr")) and not hidden()
    assert qn.read_image("shared.zarr").pixel_size == (0.1, 0.1)


@needs_ranks
@pytest.mark.parametrize("failing", [0, 1])
def test_a_full_disk_on_one_rank_stops_all_and_loses_no_tile(qnfbs, store, tile_by_tile, failing):
    full = f"""{SMALL_PIECES}
    def fail(folder, pictures, *share):
        if not share:  # the rehearsal
            return [1.0]
        raise OSError(28, "No space left on device")
    if rank == {failing}:
        zarr.fill = fail
    """
    statuses, outputs = run_command(line := f"deblur in.zarr {TILES} -o out.zarr", full)
    assert statuses == [1, 1] and all("No space left" in out for out in outputs), outputs
    assert not Path("out.zarr").exists()
    assert "had finished 12 tiles" in qnfbs(line).out
