"""Every operator, prior and data term, each as the data's operator and the options of one call."""

import torch

import torch_qnfbs as qn

SIZE = (16, 18)


def blur(like):
    return qn.Blur(like.new_ones(3, 5) / 15, "valid")


def stripes(like):
    return (torch.arange(SIZE[1], device=like.device) % 3 != 1).to(like.dtype)[None]


def coils(like):
    phase = torch.arange(2 * SIZE[0], device=like.device, dtype=like.dtype).view(1, 2, -1, 1) / 9
    return torch.polar(1 + phase.sin() / 2, phase).expand(1, 2, *SIZE)


def ramp(like, *shape):
    return torch.ones(shape, device=like.device, dtype=like.dtype).flatten().cumsum(0).view(shape) / 300


def shrink(x, sigma):
    return x - (x - x.roll(1, -1)).clamp(-sigma, sigma) / 4


FEATURES = {
    "one coil": lambda x: (qn.MaskedFourier(stripes(x)), {}),
    "coils": lambda x: (qn.MaskedFourier(stripes(x), coils(x)), {}),
    "downsampling": lambda x: (qn.Downsample(2, x.new_ones(3, 3) / 9), {}),
    "varying blur": lambda x: (qn.VaryingBlur(ramp(x, 2, 2, 3, 3)), {}),
    "composition": lambda x: (qn.MaskedFourier(stripes(x)) @ qn.Blur(x.new_ones(3, 3) / 9), {}),
    "callables": lambda x: (qn.LinearMap(lambda v: v.flip(-1) / 2, lambda v: v.flip(-1) / 2), {}),
    "hessian": lambda x: (blur(x), {"regularizer": "hessian"}),
    "sparsity": lambda x: (blur(x), {"regularizer": qn.Sparsity(qn.Gradient())}),
    "denoiser": lambda x: (blur(x), {"regularizer": qn.Denoiser(shrink)}),
    "learned": lambda x: (blur(x), {"regularizer": "learned"}),
    "roughness": lambda x: (blur(x), {"regularizer": "roughness", "noise": "poisson", "gain": 0.01}),
    "read noise": lambda x: (blur(x), {"noise": "poisson", "gain": 0.01, "read_noise": 0.02}),
    "camera": lambda x: (blur(x), {"regularizer": "learned", "noise": "camera", "gamma": "srgb"}),
    "gammas": lambda x: (blur(x), {"noise": "camera", "gamma": ["linear", 2.2]}),
    "weights": lambda x: (blur(x), {"weights": 1 + ramp(x, 1, 1, 14, 14)}),
    "anchor": lambda x: (blur(x), {"anchor": x.detach() / 2, "anchor_weight": 0.1}),
}


def images():
    """Two colour pictures of flat squares, with noise."""
    generator = torch.Generator().manual_seed(0)
    squares = torch.rand(2, 3, 4, 3, generator=generator).repeat_interleave(4, 2).repeat_interleave(6, 3)
    return 0.1 + 0.7 * squares + 0.05 * torch.rand(squares.shape, generator=generator)


def restore(name, x, mu=0.02, iterations=2, **settings):
    x = x[:, :1] if name == "coils" else x
    operator, options = FEATURES[name](x)
    return qn.reconstruct(operator(x), operator, mu, tol=0, max_iter=iterations, **options, **settings)
