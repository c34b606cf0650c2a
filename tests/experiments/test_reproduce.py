import json
from pathlib import Path

import pytest

from torch_qnfbs.experiments.config import read_config
from torch_qnfbs.experiments.experiment import Experiment
from torch_qnfbs.experiments.reproduce import main

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("paper_*.toml"))
DECONVOLUTION, INFCONV, DENOISING, NOTEBOOK = CONFIGS


@pytest.mark.parametrize("path", [INFCONV, DENOISING, NOTEBOOK], ids=lambda path: path.stem)
def test_the_papers_formulation_has_the_optimum_that_deblur_finds(path):
    experiment = Experiment(read_config(path, size=24, tau=0.3, sigma=0.02, iterations=1))
    theirs = experiment.run(experiment.problem, "ifbs", 250, looks=1)
    assert theirs.values[-1] == pytest.approx(experiment.value(*experiment.restore(300)), rel=2e-3, abs=1e-8)


def test_the_gap_bounds_the_distance_to_the_solution():
    experiment = Experiment(read_config(DENOISING, size=16))
    curve = experiment.run(experiment.problem, "fbs", 10, looks=1)
    assert 0 < 0.5 * (curve.image - experiment.restore(200)[0]).square().sum() <= curve.values[-1]


def test_on_the_papers_short_steps_every_variant_beats_fbs():
    config = read_config(DECONVOLUTION, size=32)
    experiment = Experiment(config)
    last = {
        name: experiment.run(experiment.problem, m, 60, looks=1).values[-1]
        for name, m in config.methods().items()
    }
    assert max(last, key=last.get) == "FBS"


def test_one_command_writes_figures_and_numbers(tmp_path):
    main([DENOISING], ["--size", "16", "--iterations", "6", "-o", str(tmp_path)])
    curves = json.loads((tmp_path / f"{DENOISING.stem}.json").read_text())
    assert len(curves) == 7
    assert all(curve["gaps"][-1] < curve["gaps"][0] for curve in curves.values())
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("mu =", "mew =", "mew"),
        ("tau = 0.1", "tau = -1", "tau"),
        ("norm = 1", "size = 1", "size"),
        ("=", "", "line"),
    ],
)
def test_a_bad_config_is_named_before_any_work(tmp_path, capsys, old, new, cause):
    path = tmp_path / "bad.toml"
    path.write_text(DENOISING.read_text().replace(old, new))
    with pytest.raises(SystemExit, match="1"):
        main([DENOISING, path], ["-o", str(tmp_path / "out")])
    assert cause in capsys.readouterr().err and not (tmp_path / "out").exists()
