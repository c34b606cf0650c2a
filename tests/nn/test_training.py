import os
import runpy
import socket
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import torch
from oracles import scene
from torch import tensor
from torch.testing import assert_close

import torch_qnfbs as qn
from torch_qnfbs.training import load_model, loop
from torch_qnfbs.training.checkpoint import load_checkpoint
from torch_qnfbs.training.config import Config, read_settings
from torch_qnfbs.training.data import Pairs, read_images

ROOT = Path(__file__).parents[2]

# Every later release must load this, and go on training from it.
SETTINGS_1 = {"kernel": "gaussian:0.3", "patch": 12, "width": 1, "depth": 1, "mu": 0.01, "iterations": 3}
MODEL_1 = {
    "layer.log_steps": tensor([[0.25, -0.25, 0.0]]),
    "layer.mu": tensor(0.01, dtype=torch.float64),
    "layer.log_mu": tensor([0.0]),
    "layer.version": tensor(1),
    "layer.operator.kernel": tensor([[[[0.25, 0.5, 0.25]]]]),
    "cnn.0.weight": torch.zeros(1, 3, 3, 3),
    "cnn.0.bias": tensor([1.0]),
    "cnn.2.weight": tensor([[[[0.5]]]]),
    "cnn.2.bias": tensor([0.25]),
}
FORMAT_1 = {
    "version": 1,
    "step": 2,
    "config": SETTINGS_1,
    "model": MODEL_1,
    "optimizer": {
        "state": {4: {"step": tensor(2.0), "exp_avg": tensor([0.5]), "exp_avg_sq": tensor([0.25])}},
        "param_groups": [
            {"lr": 0.003, "betas": (0.9, 0.999), "eps": 1e-8, "weight_decay": 0, "params": [0, 1, 2, 3, 4]}
        ],
    },
}


@pytest.fixture
def config(tmp_path):
    (tmp_path / "images").mkdir()
    for seed in range(4):
        pixels = np.moveaxis(scene(30, 34, channels=3, seed=seed), 0, -1)
        PIL.Image.fromarray((255 * pixels).astype(np.uint8)).save(tmp_path / "images" / f"{seed}.png")
    folders = {"images": str(tmp_path / "images"), "output": str(tmp_path / "run")}
    return Config(**SETTINGS_1 | folders | {"width": 4, "steps": 4, "batch": 3, "device": "cpu"})


@pytest.fixture
def no_evaluation(monkeypatch):
    monkeypatch.setattr(loop, "evaluate", lambda *_: None)


def stored(config):
    return load_checkpoint(Path(config.output) / "checkpoint.pt")


def flags(config):
    settings = {name: value for name, value in asdict(config).items() if name != "colour"}
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]


def run_script(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "scripts" / name), run_name="__main__")


def test_training_beats_the_best_scalar_mu_and_draws_the_result(config):
    scores = loop.train(replace(config, steps=60, learning_rate=0.03, colour=True, noise_level=0.05))
    assert scores.learned > scores.scalar + 0.3 > scores.blurred + 1
    assert PIL.Image.open(Path(config.output) / "result.png").width > 500


def test_a_name_with_two_suffixes_is_an_image_too(config):
    qn.write_image(f"{config.images}/sky.fits.gz", qn.Picture(np.zeros((32, 32), np.float32), "YX"))
    assert len(read_images(config.images, colour=False)) == 5


def test_held_out_images_are_not_trained_on(config):
    pairs = Pairs(config, torch.ones(1, 1))
    assert (len(pairs.held_out_images), len(pairs.training_images)) == (1, 3)
    assert not any(torch.equal(a, b) for a in pairs.held_out_images.values() for b in pairs.training_images)


def test_an_interrupted_run_resumes_to_the_same_weights(config, monkeypatch, no_evaluation):
    loop.train(config)
    broken, batch = replace(config, output=config.output + "2", save_every=2), Pairs.batch

    def interrupt(pairs, numbers):
        if numbers[0] == 3 * config.batch:
            raise KeyboardInterrupt
        return batch(pairs, numbers)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Pairs, "batch", interrupt)
        loop.train(broken)
    assert stored(broken).step == 2
    loop.train(broken, resume=True)
    assert_close(stored(broken).model, stored(config).model, rtol=0, atol=0)


def test_a_checkpoint_is_neither_replaced_nor_misused_by_accident(config, no_evaluation):
    loop.train(replace(config, steps=1))
    with pytest.raises(ValueError, match="--resume"):
        loop.train(config)
    with pytest.raises(ValueError, match=r"noise_level = 0\.02"):
        loop.train(replace(config, noise_level=0.1), resume=True)
    assert stored(config).step == 1


def test_format_1_of_the_checkpoint_still_loads_and_resumes(config, no_evaluation):
    path = Path(config.output) / "checkpoint.pt"
    path.parent.mkdir()
    torch.save(FORMAT_1, path)
    b = torch.rand(1, 1, 8, 8)
    assert_close(load_model(path).mu_map(b), torch.full_like(b, 0.0210523))
    loop.train(replace(config, width=1), resume=True)
    assert stored(config).optimizer["state"][4]["step"] == 4


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_foreign_checkpoints_are_refused_and_run_no_code(tmp_path):
    cases = [
        ({**FORMAT_1, "version": 2}, "upgrade"),
        ({**FORMAT_1, "step": Trap(tmp_path / "ran")}, "not a training"),
    ]
    for content, message in cases:
        torch.save(content, tmp_path / "file.pt")
        with pytest.raises(ValueError, match=message):
            load_model(tmp_path / "file.pt")
    assert not (tmp_path / "ran").exists()


def test_two_gloo_processes_get_the_gradients_of_one(config, no_evaluation):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = replace(config, output=config.output + "2")
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [sys.executable, *torchrun, f"--master-port={port}", ROOT / "scripts/train.py", *flags(shared)]
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    environment = os.environ | loopback | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Held-out PSNR") == 1
    loop.train(config)
    # Adam's state holds running means of the gradients and of their squares.
    assert_close(stored(shared).optimizer["state"], stored(config).optimizer["state"], rtol=2e-3, atol=1e-8)
    assert all(state["exp_avg"].any() for state in stored(config).optimizer["state"].values())


def test_the_shipped_config_holds_the_defaults():
    assert Config(**read_settings(ROOT / "configs/train.toml")) == Config()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("step = 3", "did you mean steps"),
        ("steps = 2.5", "steps must be a whole number"),
        ("batch = 0", "at least 1"),
        ("held_out = 1", "between 0 and 1"),
        ("images = 'nowhere'", "no such folder"),
        ("images = 'images'\npatch = 40", "too small"),
        ("device = 'cuda:99'", "not available"),
        ("kernel = gaussian", "not valid TOML"),
    ],
)
def test_the_script_names_a_bad_setting_in_one_line(config, tmp_path, monkeypatch, text, message):
    (tmp_path / "train.toml").write_text(text)
    with pytest.raises(SystemExit, match=message):
        run_script(
            monkeypatch, "train.py", f"--config={tmp_path / 'train.toml'}", f"--output={config.output}"
        )
    assert not Path(config.output).exists()


def test_the_example_recovers_a_kernel():
    example = runpy.run_path(str(ROOT / "scripts/recover_kernel.py"))
    true = torch.zeros(11, 11)
    true[5, 3:8] = 0.2
    b, sharp = qn.BlurredPair(true, 0.002)(tensor(scene(42, 42), dtype=torch.float32)[None])
    assert (example["recover"](sharp, b, 80) - true).norm() < 0.25 * true.norm()
