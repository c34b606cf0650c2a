"""The simulation, the loss and the runs that make the kernel network and its judge."""

from concurrent.futures import ThreadPoolExecutor

import fit_judge
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data

import torch_qnfbs as qn
from torch_qnfbs.psf.blind import FoundBlur, network
from torch_qnfbs.psf.blind.candidates import Candidate
from torch_qnfbs.psf.blind.judge import WEIGHTS, features, judged
from torch_qnfbs.psf.blind.taps import framed
from torch_qnfbs.training.kernel import examples, judge, loop
from torch_qnfbs.training.kernel.camera import photograph
from torch_qnfbs.training.kernel.config import KernelConfig
from torch_qnfbs.training.kernel.examples import Format
from torch_qnfbs.training.kernel.loss import compare
from torch_qnfbs.training.kernel.scenes import Scenes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharp")
    Image.fromarray(data.astronaut()).save(folder / "astronaut.png")
    return folder


@pytest.fixture(scope="module")
def scenes(folder):
    return Scenes(folder, 1, np.random.default_rng(0))


@pytest.mark.parametrize("zoom", [1, 3])
def test_a_simulated_photograph_is_its_scene_convolved_with_its_kernel(scenes, zoom):
    def misfit(shot, kernel):
        return np.abs(signal.convolve(shot.scene, kernel, "valid") - shot.blurred[8:-8, 8:-8]).mean()

    shots = [photograph(scenes, 64, 17, 7, zoom, "shake") for _ in range(20)]
    assert [shot.kernel.sum() for shot in shots] == pytest.approx([1] * 20, abs=1e-4)
    # Gamma, clipping and sharp parts spoil the fit of some.
    assert sum(misfit(shot, shot.kernel) < misfit(shot, shot.kernel[::-1, ::-1]) for shot in shots) >= 16


def test_the_loss_forgives_a_shift_but_not_another_kernel():
    truth = framed(qn.gaussian_kernel((1.0, 2.0)), (25, 25))
    moved = torch.from_numpy(ndimage.shift(truth.numpy(), (1.5, -2.0)))
    distance, error, shift = compare(torch.stack([moved, truth.T])[:, None], truth[None, None])
    assert distance[0] < 1e-3 and abs(error[0]) < 0.01 and shift[0].tolist() == [-1.5, 2]
    assert distance[1] > 0.1 and error[1] > 0.3


def test_a_run_resumes_and_writes_weights_like_the_shipped_ones(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "FORMATS", [Format(32, 9, 1.5, (1, 2), 2)])

    def run(minutes):
        ticks = iter(range(1000))
        monkeypatch.setattr(loop, "monotonic", lambda: 60 * next(ticks))
        settings = {"pool": 2, "drawings": 1, "device": "cpu", "start": str(network.WEIGHTS)}
        loop.train_kernel(KernelConfig(images=str(folder), minutes=minutes, output=str(tmp_path), **settings))
        return torch.load(tmp_path / "checkpoint.pt", weights_only=True)

    first = run(3)
    torch.testing.assert_close(
        dict(first["model"]), network.stored_weights(network.WEIGHTS), atol=1e-3, rtol=0
    )
    with pytest.raises(ValueError, match="has had its minutes"):
        run(3)
    same, longer = run(4.5), run(10)  # Half a minute is too short for a step.
    assert 0 < first["step"] == same["step"] < longer["step"] < first["step"] + 7
    torch.testing.assert_close(first["model"], same["model"])
    torch.testing.assert_close(first["moments"], same["moments"])
    assert not any(torch.equal(longer["model"][name], value) for name, value in first["model"].items())
    with np.load(tmp_path / "network.npz") as ours, np.load(network.WEIGHTS) as shipped:
        assert {name: ours[name].shape for name in ours} == {name: shipped[name].shape for name in shipped}
    assert network.WEIGHTS.stat().st_size < 1e6


def test_the_shipped_judge_weighs_exactly_the_evidence_that_the_search_gives(scenes):
    (trial,) = judge.trials(scenes, 1)
    with np.load(WEIGHTS) as shipped:
        assert features(trial.candidates).shape[1:] == shipped["mean"].shape


def test_the_script_fits_a_judge_like_the_shipped_one(folder, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(fit_judge, "ProcessPoolExecutor", ThreadPoolExecutor)
    monkeypatch.setattr(fit_judge, "batch_of_trials", lambda *_: trials)
    trials = list(judge.trials(Scenes(folder, 1, np.random.default_rng(1)), 4))
    monkeypatch.setattr("sys.argv", ["fit_judge", str(folder), "--count=4", f"--output={tmp_path / 'j.npz'}"])
    fit_judge.main()
    with np.load(tmp_path / "j.npz") as ours, np.load(WEIGHTS) as shipped:
        assert {name: ours[name].shape for name in ours} == {name: shipped[name].shape for name in shipped}
    assert "the judge's choice" in capsys.readouterr().out


def test_the_judge_learns_which_evidence_tells():
    rng = np.random.default_rng(0)

    def idle():
        return {
            name: rng.uniform(0, 0.5) for name in ("periodic", "edgeless", "distance", "harm", "spectrum")
        }

    def trial():
        errors = rng.uniform(0, 2, 3)
        found = [
            Candidate(FoundBlur(qn.disk_kernel(2), kind), kind, {"error": error, **idle()})
            for kind, error in zip(("none", "disk", "motion"), errors, strict=True)
        ]
        return judge.Trial(found, torch.tensor(errors).float(), torch.tensor(errors < 1))

    weights = judge.fit([trial() for _ in range(100)])
    regrets, hits = [], []
    for found, errors, _ in (trial() for _ in range(200)):
        chosen = judged(found, None, weights)
        error = errors[[one.source for one in found].index(chosen.kind)]
        regrets += [error - errors.min()] if errors.min() < 1 else []  # else it should refuse them all
        hits.append((chosen.confidence > 0.5) == (error < 1))
    assert np.mean(regrets) < 0.1 and np.mean(hits) > 0.9
