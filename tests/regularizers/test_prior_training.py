import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data as samples

import torch_qnfbs as qn
from torch_qnfbs.operators.fourier import Fourier
from torch_qnfbs.training.prior import unrolled
from torch_qnfbs.training.prior.config import PriorConfig
from torch_qnfbs.training.prior.examples import Examples
from torch_qnfbs.training.prior.loop import train_prior

ROOT = Path(__file__).parents[2]
PICTURE = torch.tensor(samples.camera()[100:200, 200:300] / 255).float()[None]


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "sharp").mkdir()
    Image.fromarray(samples.astronaut()[60:160, 160:290]).save(folder / "colour.png")
    Image.fromarray(samples.camera()[100:140, 200:240]).save(folder / "grey.png")
    return folder


def test_the_fused_weight_gradient_is_autograds(monkeypatch):
    monkeypatch.setattr(unrolled, "MOST_GROWTH", 1e9)
    monkeypatch.setattr(unrolled, "PROBE", 0.004)
    bank, batch = qn.FilterBank.load(), Examples([PICTURE], 16, (0.01, 0.03), 0).batch(2, torch.ones(1, 1))
    unrolled.backward(bank.grey, batch, 3)

    b, fourier = batch.blurred, Fourier((16, 16), batch.blurred)
    share = batch.noise_level / batch.spread.view(-1, 1, 1, 1)
    weight, level = (f.view(-1, 1, 1, 1) for f in bank.grey.adapt(share.flatten(), batch.passed))
    power, target = batch.transfer.abs().square(), batch.transfer.conj() * torch.fft.rfft2(b)
    step = 1 / (power + weight * bank.curvature(fourier, b) + 1e-4)
    x, move = target / (power + unrolled.START * share * fourier.laplacian((1, 1))), 0
    for _ in range(3):
        gradient = weight * bank.evaluate(torch.fft.irfft2(x), level * batch.noise_level, circular=True)[1]
        move = unrolled.INERTIA * move - step * (power * x - target + torch.fft.rfft2(gradient))
        x = x + move
    error = (torch.fft.irfft2(x) - batch.sharp).square().mean((1, 2, 3))
    loss, weights = (error + unrolled.FLOOR * batch.noise_level.flatten()).log().mean(), bank.grey.parameters
    for weight, expected in zip(weights(), torch.autograd.grad(loss, list(weights())), strict=True):
        assert (weight.grad - expected).norm() < 0.03 * expected.norm()


def test_the_script_trains_a_bank_that_beats_an_untrained_one(folder, tmp_path, monkeypatch):
    flags = "--patch 32 --batch 3 --iterations 4 --grey-steps 100 --colour-steps 2 --learning-rate 0.02"
    paths = ["--images", str(folder), "--output", str(output := tmp_path / "new" / "bank.npz")]
    monkeypatch.setattr(sys, "argv", ["train_prior.py", *flags.split(), *paths])
    runpy.run_path(str(ROOT / "scripts" / "train_prior.py"), run_name="__main__")
    truth, blur = (
        torch.tensor(samples.coins()[:80, :80] / 255).float()[None, None],
        qn.Blur(qn.disk_kernel(2)),
    )
    b = blur(truth) + 0.02 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    with torch.no_grad():
        trained, untrained = (
            (qn.deblur(b, blur, 0.02, regularizer=bank).x - truth).square().mean()
            for bank in (qn.FilterBank.load(output), qn.FilterBank())
        )
    assert trained < 0.98 * untrained


def test_training_from_the_shipped_bank_starts_there(folder, tmp_path):
    settings = {"grey_steps": 1, "colour_steps": 0, "patch": 16, "start": "shipped"}
    bank = train_prior(PriorConfig(images=str(folder), output=str(tmp_path / "bank.npz"), **settings))
    shipped = qn.FilterBank.load()
    assert 0 < (bank.grey.mixing - shipped.grey.mixing).abs().max() < 0.01
    assert torch.equal(bank.colour.mixing, shipped.colour.mixing)


def test_bad_settings_are_refused_and_nothing_is_written(folder, tmp_path):
    (old := tmp_path / "old.npz").write_bytes(b"old")
    with pytest.raises(ValueError, match="--overwrite"):
        train_prior(PriorConfig(images=str(folder), output=str(old)))
    with pytest.raises(ValueError, match=r"grey\S*: too small"):
        train_prior(PriorConfig(images=str(folder), output=str(tmp_path / "new.npz")))
    with pytest.raises(ValueError, match="multiple of 16"):
        PriorConfig(patch=20)
    assert old.read_bytes() == b"old" and not (tmp_path / "new.npz").exists()


def test_the_config_has_the_shipped_banks_sizes():
    config = PriorConfig(**tomllib.loads((ROOT / "configs" / "train_prior.toml").read_text()))
    with np.load(ROOT / "torch_qnfbs" / "regularizers" / "filter_bank.npz") as stored:
        assert stored["grey.pooling_root"].shape == (config.pools, config.filters)
        assert len(stored["colour.bias"]) == config.units + config.chroma_units
