import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage

from torch_qnfbs.fused.cpu.fft import PanelFourier
from torch_qnfbs.fused.cpu.filters import FusedFilterBank
from torch_qnfbs.operators.fourier import Fourier
from torch_qnfbs.regularizers import filter_bank
from torch_qnfbs.regularizers.filter_bank import SHIPPED, FilterBank
from torch_qnfbs.regularizers.patch_energy import TAPS

SHAPES = [(2, 1, 35, 18), (1, 3, 17, 33), (2, 2, 1, 5), (1, 3, 2, 1), (2, 3, 2, 5, 16), (1, 1, 3, 4, 6)]


def noise(*shape, dtype=torch.float64):
    return torch.rand(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


@pytest.fixture(scope="module")
def bank():
    """Sizes that fill no block of the kernel, and no weight at rest."""
    bank = FilterBank(grey=(10, 5, 7), colour=(14, 4, 2, 7, 3)).double().requires_grad_(False)
    for weight in bank.parameters():
        weight += 0.6 * noise(*weight.shape) - 0.3
    return bank


def reference_value(energy, planes, sigma, mode):
    """The documented formula, in SciPy."""
    responses = []
    for plane, halves in zip(planes, energy.filters, strict=True):
        for sign, half in zip((1, -1), halves.numpy(), strict=True):
            for taps in half:
                kernel = np.zeros((7, 7))
                for (row, column), tap in zip(TAPS, taps, strict=True):
                    kernel[3 + row, 3 + column], kernel[3 - row, 3 - column] = tap, sign * tap
                kernel[3, 3] = -kernel.sum()
                responses.append(ndimage.correlate(plane, kernel, mode=mode) / sigma)
    logs = np.log1p(np.stack(responses, -1) ** 2 @ energy.pooling_root.numpy().T ** 2)
    now, rest = (np.clip(t + energy.bias.numpy(), -1, 1) for t in (logs @ energy.mixing.numpy().T, 0))
    steps = now - now**3 / 3 - rest + rest**3 / 3
    return np.sum(sigma**2 * (logs @ np.exp(energy.log_direct.numpy()) + steps @ energy.output.numpy()))


@pytest.mark.parametrize("circular", [False, True])
def test_value_is_the_documented_formula(bank, circular):
    x, sigma, mode = noise(1, 3, 9, 12), 0.05 + 0.2 * noise(9, 12), "wrap" if circular else "nearest"
    r, g, b = x[0].numpy()
    opponents = [(r + g + b) / 3**0.5, (r - b) / 2**0.5, (r - 2 * g + b) / 6**0.5]
    together = reference_value(bank.colour, opponents, sigma.numpy(), mode)
    apart = sum(reference_value(bank.grey, [plane], sigma.numpy(), mode) for plane in (r, g, b))
    assert bank.evaluate(x, sigma, circular)[0].item() == pytest.approx(together, rel=1e-10)
    assert bank.evaluate(x, sigma, circular, coupled=False)[0].item() == pytest.approx(apart, rel=1e-10)


@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_gradient_is_that_of_the_value(bank, shape, circular, monkeypatch):
    monkeypatch.setitem(filter_bank.BAND_PIXELS, "cpu", 1)
    x = noise(*shape).requires_grad_()
    value, gradient = bank.evaluate(x, 0.1 + noise(*shape) / 5, circular)
    assert value.shape == shape[:1]
    torch.testing.assert_close(gradient, torch.autograd.grad(value.sum(), x)[0])


def test_slices_and_samples_count_one_by_one(bank):
    x, sigma = noise(2, 3, 4, 6, 5), torch.tensor([0.1, 0.3], dtype=torch.float64)
    value, gradient = bank.evaluate(x, sigma)
    for b in range(2):
        values, gradients = bank.evaluate(x[b].transpose(0, 1), sigma[b].item())
        torch.testing.assert_close((value[b], gradient[b]), (values.sum(), gradients.transpose(0, 1)))


def test_scale_and_offset_do_not_matter(bank):
    x = noise(1, 3, 8, 8)
    value, gradient = bank.evaluate(x, 0.1)
    torch.testing.assert_close(bank.evaluate(1e3 * x - 70, 100.0), (1e6 * value, 1e3 * gradient))


def test_gradients_reach_every_weight():
    bank = FilterBank.load()
    for channels in (1, 3):
        bank.evaluate(noise(1, channels, 8, 8) / 10, 0.03)[1].square().sum().backward()
    unused = {name.split(".")[1] for name, w in bank.named_parameters() if w.grad is None or not w.grad.any()}
    assert unused == {"log_stiffness", "powers"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_fused_kernel_agrees(bank, shape, circular, dtype):
    x, tolerance = noise(*shape, dtype=dtype), 2e-5 if dtype == torch.float32 else 1e-11
    fused = FusedFilterBank(bank, circular)
    for sigma in (0.003, 0.1 + noise(shape[0]), 0.1 + noise(*shape), 0.1 + noise(shape[-2], 1)):
        for actual, expected in zip(fused(x, sigma), bank.evaluate(x.double(), sigma, circular), strict=True):
            assert actual.dtype == dtype
            assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


def test_fused_kernel_gives_the_same_on_threads_and_for_any_strides():
    bank, x, threads = FilterBank.load(), noise(1, 3, 150, 131, dtype=torch.float32), torch.get_num_threads()
    results = []
    try:
        for count, image in ((1, x), (2, x.contiguous(memory_format=torch.channels_last))):
            torch.set_num_threads(count)
            results.append(FusedFilterBank(bank)(image, 0.05))
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_a_noise_level_of_zero_switches_the_prior_off(bank):
    x = noise(1, 1, 6, 6, dtype=torch.float32)
    for result in (*bank.evaluate(x, 0.0), *FusedFilterBank(bank)(x, 0.0)):
        assert result.abs().max() < 1e-12


@pytest.mark.parametrize("transform", [Fourier, PanelFourier])
@pytest.mark.parametrize("shape", [(1, 1, 32, 48), (1, 3, 32, 32), (1, 1, 4, 32, 32)])
def test_curvature_follows_the_hessian_of_a_flat_picture(transform, shape):
    """Before training, the stored slopes are those at zero."""
    bank, x = FilterBank().double().requires_grad_(False), 1e-5 * noise(*shape)
    fourier, basis = transform(shape[2:], x), bank.basis(x)
    planes, gradient = (
        t if basis is None else torch.einsum("pc,bchw->bphw", basis, t).contiguous()
        for t in (x, bank.evaluate(x, 1.0, circular=True)[1])
    )
    product = fourier.inverse(bank.curvature(fourier, x) * fourier.forward(planes), shape[2:])
    torch.testing.assert_close(product, gradient, rtol=0, atol=1e-5 * gradient.abs().max().item())


def test_save_and_load(bank, tmp_path):
    bank.save(path := tmp_path / "bank")
    assert list(tmp_path.iterdir()) == [path]
    x = noise(1, 3, 6, 6, dtype=torch.float32)
    torch.testing.assert_close(FilterBank.load(path).evaluate(x, 0.1), bank.evaluate(x, 0.1))
    assert SHIPPED.stat().st_size < 200_000


def test_a_failed_save_keeps_the_old_file(tmp_path):
    bank, path = FilterBank().requires_grad_(False), tmp_path / "bank.npz"
    path.write_bytes(b"old")
    bank.grey.bias[0] = torch.nan
    with pytest.raises(ValueError, match="not finite"):
        bank.save(path)
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "format 2"),
        ({"grey.bias": np.zeros(1)}, "size mismatch"),
        ({"grey.bias": np.array([np.nan])}, "not finite"),
        ({"grey.bias": np.array([{}])}, "pickle"),
        ({"grey.mixing": None}, "lacks 'grey.mixing'"),
    ],
)
def test_bad_files_are_refused(tmp_path, change, cause):
    with np.load(SHIPPED) as stored:
        np.savez(tmp_path / "bad.npz", **{k: v for k, v in {**stored, **change}.items() if v is not None})
    with pytest.raises(ValueError, match=rf"(?s)bad\.npz: cannot be read.*{cause}"):
        FilterBank.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("content", [b"", pickle.dumps([1]), SHIPPED.read_bytes()[:999]], ids=len)
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "bad.npz").write_bytes(content)
    with pytest.raises(ValueError, match="cannot be read as a filter bank"):
        FilterBank.load(tmp_path / "bad.npz")


def test_bad_arguments_are_refused(bank):
    with pytest.raises(ValueError, match="even count"):
        FilterBank(grey=(7, 4, 4))
    with pytest.raises(ValueError, match="does not fit"):
        bank.evaluate(noise(2, 1, 5, 5), torch.ones(3))
    with pytest.raises(ValueError, match="expected images"):
        bank.evaluate(noise(5, 5), 0.1)
