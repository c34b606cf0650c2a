"""Programs written for release 9999edd, and what they stored, keep working. Never remake these pins."""

import json
from pathlib import Path

import format_2_cases as added
import pytest
import release_cases as cases
import torch
from torch.testing import assert_close

import torch_qnfbs as qn
from torch_qnfbs.cli import main

FOLDER = Path(__file__).with_name("format_2")
PINS = torch.load(FOLDER / "pins.pt")
INTERFACE = json.loads((FOLDER / "interface.json").read_text())


@pytest.mark.parametrize("name", INTERFACE)
def test_released_calls_flags_and_config_keys_still_work(name):
    now = dict.fromkeys(added.config_keys()) if name == "config keys" else cases.interface()[name]
    cases.assert_keeps_interface(INTERFACE[name], now)


@pytest.mark.parametrize("name", added.LAYERS)
def test_a_stored_layer_gives_its_old_output(name):
    stored, (make, b) = PINS["layers"][name], added.LAYERS[name]
    modes = torch.no_grad, torch.no_grad, torch.enable_grad
    for layer, mode in zip(cases.opened(stored, make()), modes, strict=True):
        with mode():
            assert_close(added.thinned(layer(b)), stored["output"], rtol=1e-6, atol=1e-6)


def test_a_filter_bank_file_gives_its_old_energy():
    bank = qn.FilterBank.load(FOLDER / "bank.npz").double()
    assert_close(bank.evaluate(cases.picture(1, 3, 10, 12), 0.1), PINS["energy"])


@pytest.mark.parametrize("name", added.CONFIGS)
def test_a_config_file_solves_the_same_problem(name, tmp_path):
    difference = cases.restore_with_config(tmp_path, added.CONFIGS[name]) - PINS["configs"][name]
    assert difference.square().mean().sqrt() < 1e-3


def keys_of(value):
    """Every path through the mappings of a report."""
    if isinstance(value, list):
        return set().union(*map(keys_of, value))
    items = value.items() if isinstance(value, dict) else ()
    return {(key, *rest) for key, item in items for rest in keys_of(item) | {()}}


def test_a_report_keeps_its_keys_and_its_figures_when_the_run_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    old = json.loads((FOLDER / "report.json").read_text())
    cases.restore_with_config(Path(), added.CONFIGS["roughness"])
    assert not main([*added.REPORTED.split(), "--overwrite"])
    new = json.loads(Path("report.json").read_text())
    assert keys_of(old) <= keys_of(new)

    old["files"][0] |= {key: new["files"][0][key] for key in ("bytes", "crc32")}
    Path("report.json").write_text(json.dumps(old))
    assert not main([*added.REPORTED.split(), "--skip-existing"])
    (resumed,) = json.loads(Path("report.json").read_text())["files"]
    assert resumed.items() >= (old["files"][0] | {"status": "skipped"}).items()
