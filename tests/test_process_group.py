"""Ranks on loopback share work, and none waits for one that has failed."""

import pytest
import torch
from ranks import needs_ranks, run_ranks

import torch_qnfbs as qn

pytestmark = needs_ranks

TILED = """
    import torch_qnfbs as qn
    torch.distributed.init_process_group("gloo")
    b = torch.rand(2, 1, 30, 90, generator=torch.Generator().manual_seed(0))
    options = {"tile": 30, "overlap": 6, "tol": 0, "max_iter": 5, "fused": False}

    def fail(progress):
        raise MemoryError("no room")

    def solve(**more):
        return qn.deblur_tiled(b, qn.gaussian_kernel(1), **options, **more).x
"""


def test_an_error_reaches_every_rank_and_the_next_call_works():
    calls = """
    try:
        solve(distributed=True, callback=fail if rank else None)
    except Exception as error:
        print(repr(error))
    print(torch.equal(solve(distributed=True), solve()))
    """
    statuses, (first, second) = run_ranks(TILED + calls)
    assert statuses == [0, 0], (first, second)
    assert "OSError('process 1 failed: no room')\nTrue" in first and "MemoryError('no room')\nTrue" in second


def test_a_rank_that_dies_is_noticed():
    call = "    solve(distributed=True, callback=(lambda progress: os._exit(9)) if rank else None)"
    statuses, (first, _) = run_ranks(TILED + call)
    assert statuses == [1, 9] and "another process stopped" in first


@pytest.mark.parametrize(("failing", "name"), [(0, "save_checkpoint"), (1, "_learning_rate")])
def test_training_stops_on_all_ranks_with_the_cause(tmp_path, failing, name):
    for number in range(3):
        pixels = torch.randint(255, (40, 40), dtype=torch.uint8).numpy()
        qn.write_image(tmp_path / f"{number}.png", qn.Picture(pixels, "YX"))
    statuses, outputs = run_ranks(f"""
        from torch_qnfbs.training import loop
        from torch_qnfbs.training.config import Config

        def fail(*arguments):
            raise OSError("the disk is full")

        if rank == {failing}:
            loop.{name} = fail
        places = {{"images": {str(tmp_path)!r}, "output": {str(tmp_path / "run")!r}, "device": "cpu"}}
        loop.train(Config(steps=3, save_every=1, batch=2, patch=24, kernel="gaussian:1", **places))
    """)
    assert statuses == [1, 1] and f"process {failing} failed: the disk is full" in outputs[1 - failing], (
        outputs
    )
