"""The benchmarks for GPUs run. No test here looks at a time."""

import pytest
import torch

import torch_qnfbs as qn
from torch_qnfbs.core.options import Model
from torch_qnfbs.tiling.planning import Limits, Planner
from torch_qnfbs.tiling.problem import TiledProblem


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_report_names_its_device_and_goes_on_past_a_failure(benchmarks, device, monkeypatch, capsys):
    from benchmarking import gpu

    works = dict(gpu.works(device, quick=True))
    chosen = [("Broken", lambda: 1 / 0), *((name, works[name]) for name in works if "48" not in name)]
    monkeypatch.setattr(gpu, "works", lambda *_: chosen)
    with pytest.raises(SystemExit):
        gpu.main(["--quick", "--device", str(device)])
    report = capsys.readouterr().out
    assert ("No GPU" in report) == (device.type == "cpu")
    assert report.count("failed") == 1 and "Broken: ZeroDivisionError" in report
    assert report.count("x |\n") == 2 * gpu.HAS_PEER


def test_the_operations_are_counted(benchmarks, capsys):
    pytest.importorskip("triton")
    from benchmarking import operations

    operations.main(["--quick"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert len(rows) > 5 and all(100 < int(row[1]) < 10_000 for row in rows)


@pytest.mark.parametrize("kernels", [True, False])
def test_a_tile_with_the_learned_prior_takes_no_more_memory_than_is_planned(benchmarks, kernels):
    pytest.importorskip("triton")
    from benchmarking.operations import traffic

    shape, device = (3, 1000, 1000), torch.device("meta")
    b, kernel = torch.empty(1, *shape, device=device), qn.gaussian_kernel(2.0)[None, None]
    model = Model(regularizer="learned", noise="camera")
    problem = TiledProblem(b=b, kernel=kernel, boundary="unknown", model=model, measures=[], device=device)
    planned = Planner(problem, Limits(), 0, 0).footprint(shape[1:])
    assert planned / 4 < traffic("photo", shape, 5, kernels).peak <= planned
