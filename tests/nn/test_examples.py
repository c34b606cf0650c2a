"""The examples run and learn, and the benchmark's steps by hand are the same steps."""

import itertools
import runpy
import sys

import pytest
import torch
from torch.testing import assert_close

pytest.importorskip("deepinv")
from benchmarking import stages

every_example = pytest.mark.parametrize("name", ["usrnet", "modl", "ct"])


@every_example
def test_a_few_steps_lower_the_loss_of_a_batch(name):
    example, toy = stages.example(name), stages.example("toy")
    network = example.Network()
    # The whole picture: a flat patch leaves an error hardly larger than one step of Adam.
    picture = torch.nn.functional.adaptive_avg_pool2d(toy.load(("camera",))[0][None], example.SIDE)
    truth, arguments = example.simulate(picture)
    before = (network(*arguments) - truth).abs().mean()
    steps = toy.train(network, lambda _: (truth, arguments), 5, 8, itertools.count().__next__)
    assert steps == 4 and (network(*arguments) - truth).abs().mean() < before
    assert all(parameter.grad.any() for parameter in network.parameters())


@every_example
def test_the_step_by_hand_gives_the_same_image(name, monkeypatch):
    example = stages.example(name)
    monkeypatch.setattr(example, "ITERATIONS", 20, raising=False)
    truth, arguments = example.simulate(torch.rand(1, 1, example.SIDE, example.SIDE))
    images = (
        prepare(*arguments[: 2 if name == "usrnet" else 3])(anchor=0.5 * truth, anchor_weight=0.2)
        for prepare in (example.Network().prepare, stages.by_hand(name))
    )
    assert_close(*images, rtol=0, atol=1e-4)


def test_an_example_runs_as_a_script(monkeypatch, capsys):
    monkeypatch.syspath_prepend(stages.EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["usrnet.py", "--seconds", "1e-9"])
    runpy.run_path(str(stages.EXAMPLES / "usrnet.py"), run_name="__main__")
    assert "after 1 steps" in capsys.readouterr().out
