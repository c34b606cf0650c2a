"""The benchmarks for GPUs run. No test here looks at a time."""

import pytest


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_report_names_its_device_and_goes_on_past_a_failure(benchmarks, device, monkeypatch, capsys):
    pytest.importorskip("deepinv")
    from benchmarking import gpu

    works = dict(gpu.works(device, quick=True))
    chosen = [("Broken", lambda: 1 / 0), *((name, works[name]) for name in works if "48" not in name)]
    monkeypatch.setattr(gpu, "works", lambda *_: chosen)
    with pytest.raises(SystemExit):
        gpu.main(["--quick", "--device", str(device)])
    report = capsys.readouterr().out
    assert ("No GPU" in report) == (device.type == "cpu")
    assert report.count("failed") == 1 and "Broken: ZeroDivisionError" in report
    assert report.count("x |\n") == 2


def test_the_operations_are_counted(benchmarks, capsys):
    pytest.importorskip("triton")
    from benchmarking import operations

    operations.main(["--quick"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert len(rows) > 5 and all(100 < int(row[1]) < 10_000 for row in rows)
