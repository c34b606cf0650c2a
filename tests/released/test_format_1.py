"""Programs written for release 552edef, and what they stored, keep working. Never remake these pins."""

import json
import shutil
from pathlib import Path

import pytest
import release_cases as cases
import torch
from torch.testing import assert_close

import torch_qnfbs as qn
from torch_qnfbs.cli import main
from torch_qnfbs.training import load_model

FOLDER = Path(__file__).with_name("format_1")
PINS = torch.load(FOLDER / "pins.pt")
INTERFACE = json.loads((FOLDER / "interface.json").read_text())


@pytest.mark.parametrize("name", INTERFACE)
def test_released_calls_and_flags_still_work(name):
    cases.assert_keeps_interface(INTERFACE[name], cases.interface()[name])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
@pytest.mark.parametrize("name", cases.LAYERS)
def test_a_stored_layer_gives_its_old_output(name, mode):
    stored = PINS["layers"][name]
    for layer in cases.opened(stored, cases.LAYERS[name]()):
        with mode():
            assert_close(layer(cases.BATCH), stored["output"], rtol=0, atol=1e-7)
        assert "iterations=" in repr(layer)


@pytest.mark.parametrize("name", PINS["adapter"]["outputs"])
def test_a_stored_deepinv_model_gives_its_old_output(name):
    pytest.importorskip("deepinv")
    stored, physics = PINS["adapter"], cases.physics()[name]
    for model in cases.opened(stored, qn.DeepinvModel(qn.QNPDHGLayer(iterations=6))):
        assert_close(
            model(physics.A(cases.BATCH).double(), physics), stored["outputs"][name], rtol=0, atol=1e-6
        )


def test_a_checkpoint_gives_its_old_output():
    model, b = load_model(FOLDER / "checkpoint.pt"), cases.BATCH[:, :1].float()
    assert model.mu_map(b).log().std() > 0.01 and model.layer.log_steps.any()
    assert_close(model(b), PINS["trained"], rtol=0, atol=2e-5)


@pytest.mark.parametrize("name", cases.CONFIGS)
def test_a_config_file_solves_the_same_problem(name, tmp_path):
    difference = cases.restore_with_config(tmp_path, cases.CONFIGS[name]) - PINS["configs"][name]
    assert difference.square().mean().sqrt() < 1e-3


def test_a_report_keeps_its_figures_when_the_run_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases.restore_with_config(Path(), cases.CONFIGS["infconv"])
    shutil.copy(FOLDER / "report.json", tmp_path)
    command = "deblur in.npy --config c.toml -o out.npy --skip-existing --report report.json"
    assert not main(command.split())
    (old,), (new,) = (json.loads((at / "report.json").read_text())["files"] for at in (FOLDER, tmp_path))
    assert new.items() >= (old | {"status": "skipped"}).items()
