"""The benchmark runs, and its peers solve the problem that we do. No test here looks at a time."""

import runpy
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)


@pytest.mark.parametrize(("peer", "step"), [("admm", 0.1), ("scico", 0.1), ("sporco", 0.1), ("deepinv", 2.0)])
def test_a_peer_reaches_our_optimum(peer, step):
    from benchmarking import cases, peers

    pytest.importorskip("torch" if peer == "admm" else peer)
    case = cases.make_case("camera", "shake:1", 3e-3, None, 32)
    x = getattr(peers, peer)(case, step)(400, None)
    assert case.objective(x) == pytest.approx(case.optimum(500), rel=1e-3)


@pytest.mark.parametrize("peer", ["admm", "scico"])
def test_a_peer_reaches_our_optimum_with_unknown_borders(peer):
    from benchmarking import cases, peers

    pytest.importorskip("torch" if peer == "admm" else peer)
    case = cases.make_case("camera", "motion:6,30", 3e-3, None, 32, "valid")
    x = getattr(peers, peer)(case, 0.1, 0.1)(400, None)
    assert case.objective(x) == pytest.approx(case.optimum(500), rel=1e-3)


def test_the_script_prints_its_table(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmark.py", "borders", "--size=32", "--problems=1", "--repeats=1"])
    runpy.run_path(str(SCRIPTS / "benchmark.py"), run_name="__main__")
    assert "| camera, shake:1 |" in capsys.readouterr().out


def test_every_benchmark_loads_and_lists_its_options(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmark.py"])
    script = runpy.run_path(str(SCRIPTS / "benchmark.py"))
    for name in script["BENCHMARKS"]:
        with pytest.raises(SystemExit, match="0"):
            script["main"]([name, "--help"])
        assert "options:" in capsys.readouterr().out
