"""What is pinned of release 552edef: its interface, and what it computes from the things that users store.

The pins come from running this file with that release on the path and an empty folder as its argument.
"""

import contextlib
import dataclasses
import enum
import functools
import inspect
import io
import json
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torch_qnfbs as qn
from torch_qnfbs.cli import main
from torch_qnfbs.io import Optics
from torch_qnfbs.training import load_model

KERNEL = torch.tensor([[1.0, 2, 0, 1], [2, 9, 3, 0], [0, 1, 2, 1]]) / 22
CONFIGS = {
    "gaussian": 'kernel = "gaussian:1"\nmu = 0.004\nboundary = "reflect"\nbounds = [0, "none"]\ntol = 1e-5\n',
    "poisson": 'kernel = "disk:1.5"\nmu = 0.0002\nnoise = "poisson"\ngain = 0.002\nbackground = 0.05\n',
    "infconv": 'kernel = ["motion:3,30"]\nmu = 0.01\nregularizer = "infconv"\nmax-iter = 900\n',
}


def picture(*shape):
    """Blocks with a ripple, in (0, 1). No random generator is involved, as those may change."""
    index = torch.arange(int(np.prod(shape)), dtype=torch.float64).reshape(shape)
    rows, columns = torch.arange(shape[-2])[:, None] // 4, torch.arange(shape[-1]) // 3
    return 0.2 + 0.3 * ((rows + 2 * columns) % 3) + 0.05 * (index * index % 101).sin()


def shrink(x):
    return nn.functional.avg_pool2d(x, 2)


def enlarge(y):
    return y.repeat_interleave(2, 2).repeat_interleave(2, 3) / 4


class Shear(qn.LinearOperator):
    def forward(self, x):
        return x + 0.5 * x.roll(1, -1)

    def adjoint(self, y):
        return y + 0.5 * y.roll(-1, -1)

    def norm_bound(self, shape):
        return 1.5


LAYERS = {
    "unknown borders": lambda: qn.QNPDHGLayer(KERNEL, 10, 0.004),
    "circular": lambda: qn.QNPDHGLayer(qn.Blur(KERNEL, "circular"), 5, 0.004, per_iteration=True),
    "symmetric box": lambda: qn.QNPDHGLayer(qn.Blur(KERNEL), 7, 0.01, "ifbs", bounds=(0.25, 0.75)),
    "qn on a blur": lambda: qn.QNPDHGLayer(qn.Blur(KERNEL, "zeros"), 6, 0.01, "qn"),
    "scalar": lambda: qn.QNPDHGLayer(KERNEL, 8, 0.004, metric="scalar", couple_channels=False),
    "scalar iqn": lambda: qn.QNPDHGLayer(KERNEL, 8, 0.004, "iqn", metric="scalar", bounds=(0, 0.8)),
    "scalar rqn": lambda: qn.QNPDHGLayer(qn.Blur(KERNEL), 6, 0.004, "rqn", metric="scalar"),
    "poisson": lambda: qn.QNPDHGLayer(KERNEL, 9, 2.0, noise="poisson", gain=0.01, background=0.05),
    "scalar poisson": lambda: qn.QNPDHGLayer(KERNEL, 9, 2.0, metric="scalar", noise="poisson", gain=0.01),
    "masked infconv": lambda: qn.QNPDHGLayer(
        KERNEL, 6, 0.01, mask=picture(12, 14) > 0.22, saturation=0.83, regularizer="infconv", spacing=(2, 1)
    ),
    "denoiser": lambda: qn.QNPDHGLayer(None, 5, 0.05 * picture(12, 14), backward="checkpoint"),
    "callables": lambda: qn.QNPDHGLayer((shrink, enlarge), 10, 0.002),
    "callables, iqn": lambda: qn.QNPDHGLayer(qn.LinearMap(shrink, enlarge, 0.5), 7, 0.002, "iqn"),
    "subclass": lambda: qn.QNPDHGLayer(Shear(), 8, 0.01, bounds=(0, None)),
    "subclass, poisson": lambda: qn.QNPDHGLayer(Shear(), 8, 0.05, noise="poisson"),
}
BATCH = picture(2, 2, 12, 14)


def physics():
    from deepinv import physics as known

    mask, psf = (picture(1, 2, 12, 14) > 0.3).double(), KERNEL.double()[None, None]
    return {
        "blur": known.Blur(psf, "reflect"),
        "inpainting": known.Inpainting((2, 12, 14), mask[0]),
        "downsampling": known.Downsampling((2, 12, 14), psf, 2),
        "mri": known.MRI(mask[:, :1].expand_as(mask).float()),
    }


def restore_with_config(folder, text):
    np.save(folder / "in.npy", picture(16, 18).numpy())
    (folder / "c.toml").write_text(text)
    names = [str(folder / name) for name in ("in.npy", "c.toml", "out.npy")]
    assert not main(["deblur", names[0], "--config", names[1], "-o", names[2], "--overwrite", "-q"])
    return torch.from_numpy(np.load(names[2]))


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    if issubclass(kind, enum.Enum):
        return {member.name: member.value for member in kind}
    found = {field.name: None for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for base in kind.__mro__:
        for name in vars(base) if base.__module__.startswith("torch_qnfbs") else ():
            value = getattr(kind, name)
            if not name.startswith("_") or name in ("__init__", "__call__"):
                found[name] = parameters(value) if inspect.isroutine(value) else None
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?:^  |, )(--?[a-z][a-z-]*)", text.getvalue(), re.M)))


def assert_keeps_interface(released, now):
    for member, old in released.items():
        if isinstance(old, list):
            _assert_takes_the_same_calls(old, now[member])
        else:
            assert member in now and old in (None, now[member]), member


def _assert_takes_the_same_calls(old, new):
    free = ("VAR_POSITIONAL", "VAR_KEYWORD")
    by_name = {name: (kind, default) for name, kind, default in new}
    for place, (name, kind, default) in enumerate(old):
        if kind in free:
            continue
        assert default in (None, by_name[name][1]), name
        assert by_name[name][0] in (kind, "POSITIONAL_OR_KEYWORD"), name
        assert kind == "KEYWORD_ONLY" or new[place][0] == name
    added = by_name.keys() - {name for name, *_ in old}
    assert [name for name in added if by_name[name][1] is None and by_name[name][0] not in free] == []


def opened(stored, fresh):
    """A stored layer, from its `state_dict`, from that stored again, and from its pickle."""
    fresh.load_state_dict(stored["state"])
    again = pickle.loads(pickle.dumps(fresh))
    again.load_state_dict(fresh.state_dict())
    return fresh, again, pickle.loads(stored["pickle"])


@functools.cache
def interface():
    commands = "deblur", "denoise", "demo", "psf"
    found = {f"qnfbs {command}": dict.fromkeys(flags(command)) for command in commands}
    others = {"load_model": load_model, "cli.main": main, "io.Optics": Optics}
    found["Restoration's fields"] = {f.name: i for i, f in enumerate(dataclasses.fields(qn.Restoration))}
    for name, value in ({name: getattr(qn, name) for name in qn.__all__} | others).items():
        found[name] = members(value) if inspect.isclass(value) else {"()": parameters(value)}
    return found


@torch.no_grad()
def _store_layers(folder):
    layers = {}
    for name, make in LAYERS.items():
        layer = make()
        for parameter in layer.parameters():
            parameter += 0.4 * torch.arange(1, parameter.numel() + 1).sin().reshape(parameter.shape)
        layers[name] = {"state": layer.state_dict(), "pickle": pickle.dumps(layer), "output": layer(BATCH)}
    model = qn.DeepinvModel(qn.QNPDHGLayer(iterations=6, mu=0.005))
    outputs = {name: model(one.A(BATCH).double(), one) for name, one in physics().items()}
    adapter = {"state": model.state_dict(), "pickle": pickle.dumps(model), "outputs": outputs}
    configs = {name: restore_with_config(folder, text) for name, text in CONFIGS.items()}
    trained = load_model(folder / "checkpoint.pt")(BATCH[:, :1].float())
    torch.save(
        {"layers": layers, "adapter": adapter, "configs": configs, "trained": trained}, folder / "pins.pt"
    )


def pin(folder):
    from torch_qnfbs.training.config import Config
    from torch_qnfbs.training.loop import train

    small = {"patch": 16, "width": 3, "depth": 2, "iterations": 6, "batch": 2, "kernel": "gaussian:0.6"}
    with contextlib.chdir(folder):
        train(Config(**small, steps=12, learning_rate=0.3, output="."))
        _store_layers(Path())
        main(
            [
                "deblur",
                "in.npy",
                "--config",
                "c.toml",
                "-o",
                "out.npy",
                "--overwrite",
                "--report",
                "report.json",
            ]
        )
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for scratch in ("in.npy", "out.npy", "c.toml", "result.png"):
        (folder / scratch).unlink()


if __name__ == "__main__":
    # Through its module, so that pickles do not name `__main__`.
    import release_cases

    release_cases.pin(Path(sys.argv[1]).resolve())
