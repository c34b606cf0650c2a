"""What release 9999edd added to the things that users store.

The pins come from running this file with that release on the path and an empty folder as its argument.
"""

import contextlib
import itertools
import json
import pickle
import sys
from pathlib import Path

import release_cases as cases
import torch
from release_cases import KERNEL, picture
from torch import nn

import torch_qnfbs as qn
from torch_qnfbs.cli import main


class Anisotropic(qn.Regularizer):
    def __init__(self):
        super().__init__(qn.Gradient())

    def value(self, p):
        return p.abs()

    def prox(self, p, step):
        return p - p.clamp(-step, step)


class Charbonnier(qn.Regularizer):
    def __init__(self):
        super().__init__(qn.Gradient())

    def value(self, p):
        return (p.square() + 0.01).sqrt()


class Huber(qn.DataTerm):
    curvature = 1.0

    def value(self, z, b):
        return nn.functional.huber_loss(z, b, reduction="none", delta=0.05)


class Laplace(qn.DataTerm):
    def value(self, z, b):
        return (z - b).abs()

    def prox(self, z, b, step):
        return z - (z - b).clamp(-step, step)


def smoother(x, sigma):
    return x.lerp((x.roll(1, -1) + x.roll(-1, -2) + 2 * x) / 4, sigma / (sigma + 0.05))


def small_bank():
    bank = qn.FilterBank((2, 2, 2), (2, 2, 2, 2, 2))
    for number, weight in enumerate(bank.parameters()):
        weight.data = 0.3 * (torch.arange(weight.numel()) + number).sin().reshape(weight.shape)
    return bank


PRIORS = {name: lambda name=name: name for name in ("tv", "infconv", "hessian", "learned", "roughness")} | {
    "starlight": lambda: "starlight",
    "bank": small_bank,
    "sparsity": lambda: qn.Sparsity(qn.Gradient("circular")),
    "denoiser": lambda: qn.Denoiser(smoother),
    "prox": Anisotropic,
    "value": Charbonnier,
}
NOISES = {name: lambda name=name: name for name in ("gaussian", "poisson", "camera")} | {
    "tolerant camera": lambda: qn.Camera(0.1),
    "huber": Huber,
    "laplace": Laplace,
}


def page():
    rows, columns = torch.arange(100)[:, None], torch.arange(104)
    ink = (rows % 12 < 2) & (columns % 7 < 4)
    return (0.8 + 0.0005 * rows - 0.5 * ink + 0.02 * picture(100, 104))[None, None]


def night():
    b = 0.2 * picture(1, 3, 20, 22)
    b[..., 6:12, 8:14] = 1
    return b


def points():
    light = torch.zeros(1, 1, 72, 76, dtype=torch.float64)
    light[..., 9::27, 12::25] = 20
    return 0.05 + qn.Blur(qn.gaussian_kernel(1.5).double())(light)


def _paired(prior, noise):
    return qn.QNPDHGLayer(KERNEL, 4, 0.02, regularizer=PRIORS[prior](), noise=NOISES[noise]())


def _photo():
    return qn.QNPDHGLayer(KERNEL, 5, 0.01, regularizer="learned", noise="camera")


def _counts(prior):
    return qn.QNPDHGLayer(qn.gaussian_kernel(1.5), 5, 0.02, regularizer=prior, noise="poisson")


SMALL, KEPT = picture(1, 2, 10, 12), picture(10, 12) > 0.3
COILS = torch.polar(picture(1, 2, 10, 12), picture(1, 2, 12, 10).mT)
FOURIER = qn.MaskedFourier(KEPT, COILS)
LAYERS = (
    {
        f"{prior}, {noise}": (lambda pair=(prior, noise): _paired(*pair), SMALL)
        for prior, noise in itertools.product(PRIORS, NOISES)
        if not (prior == "denoiser" and "camera" in noise)  # which the release refuses
    }
    | {
        "page": (_photo, page()),
        "lamp": (_photo, night()),
        "points": (lambda: _counts("roughness"), points()),
        "stars": (lambda: _counts("starlight"), points()),
        "negative counts": (lambda: _counts("tv"), points() - 0.1),
        "gamma": (lambda: qn.QNPDHGLayer(KERNEL, 4, 0.02, noise="camera", gamma=1.8, white=2.0), SMALL),
        "weights": (lambda: qn.QNPDHGLayer(KERNEL, 4, 0.02, weights=picture(10, 12), anchor=SMALL), SMALL),
        "read noise": (lambda: qn.QNPDHGLayer(KERNEL, 4, 0.02, noise="poisson", read_noise=0.3), SMALL),
        "downsample": (lambda: qn.QNPDHGLayer(qn.Downsample(2), 5, 0.002, per_iteration=True), SMALL),
        "varying": (lambda: qn.QNPDHGLayer(qn.VaryingBlur(picture(2, 2, 3, 3) / 4), 5, 0.002), SMALL),
        "coils": (lambda: qn.QNPDHGLayer(qn.MaskedFourier(KEPT, COILS), 5, 0.01), FOURIER(SMALL[:, :1])),
        "coils, iqn": (
            lambda: qn.QNPDHGLayer(qn.MaskedFourier(KEPT, COILS), 5, 0.01, "iqn"),
            FOURIER(SMALL[:, :1]),
        ),
        "callables": (lambda: qn.QNPDHGLayer((cases.shrink, cases.enlarge), 6, 0.002), SMALL),
        "callables, qn": (lambda: qn.QNPDHGLayer((cases.shrink, cases.enlarge), 6, 0.002, "qn"), SMALL),
    }
)
CONFIGS = {
    "hessian": 'kernel = "gaussian:1"\nmu = 0.004\nregularizer = "hessian"\ntol = 1e-6\n',
    # Few steps, as a long solve of a problem that is not convex depends on the processor's rounding.
    "camera": 'kernel = "disk:1.5"\nmu = 0.01\nregularizer = "learned"\nnoise = "camera"\ngamma = "srgb"\n'
    "tol = 0\nmax-iter = 20\n",
    "roughness": 'kernel = "disk:2"\nmu = 0.02\nregularizer = "roughness"\nnoise = "poisson"\n',
}
REPORTED = "deblur in.npy --config c.toml -o out.npy --report report.json"


def thinned(x):
    """Of a large output, every few pixels."""
    step = 1 + x.shape[-1] // 20
    return x[..., ::step, ::step].clone()


def config_keys():
    from torch_qnfbs.pictures.options import OPTIONS

    return sorted(OPTIONS)


@torch.no_grad()
def pin(folder):
    layers = {}
    for name, (make, b) in LAYERS.items():
        layer = make()
        for factor in (layer.log_mu, layer.log_steps):
            factor += 0.4 * torch.arange(1, factor.numel() + 1).sin().reshape(factor.shape)
        layers[name] = {
            "state": layer.state_dict(),
            "pickle": pickle.dumps(layer),
            "output": thinned(layer(b)),
        }
    small_bank().save(folder / "bank.npz")
    with contextlib.chdir(folder):
        configs = {name: cases.restore_with_config(Path(), text) for name, text in CONFIGS.items()}
        main([*REPORTED.split(), "--overwrite"])
        energy = small_bank().double().evaluate(picture(1, 3, 10, 12), 0.1)
        torch.save({"layers": layers, "configs": configs, "energy": energy}, "pins.pt")
    found = cases.interface() | {"config keys": dict.fromkeys(config_keys())}
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in found.items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for scratch in ("in.npy", "out.npy", "c.toml"):
        (folder / scratch).unlink()


if __name__ == "__main__":
    # Through its module, so that pickles do not name `__main__`.
    import format_2_cases

    format_2_cases.pin(Path(sys.argv[1]).resolve())
