import numpy as np
import PIL.Image
import pytest
import torch
from layer_cases import KERNEL, blurred, kernel
from oracles import scipy_blur
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset
from torchvision.transforms import v2

import torch_qnfbs as qn


@pytest.fixture(scope="module")
def dinv():
    return pytest.importorskip("deepinv")


def sharp_images(batch=2):
    return blurred(16, 16, batch=batch, dtype=torch.float32)


@pytest.mark.parametrize("padding", ["valid", "circular", "reflect", "replicate", "constant", "fft"])
def test_a_deepinv_blur_is_inverted_in_deepinvs_own_convention(dinv, padding):
    psf = 0.05 * torch.rand(1, 1, 4, 5)
    psf[..., 2, 2] = 1
    known = dinv.physics
    physics = known.BlurFFT((1, 16, 16), psf) if padding == "fft" else known.Blur(psf, padding)
    y = physics.A(sharp_images())
    x = qn.DeepinvModel(qn.QNPDHGLayer(iterations=60, mu=1e-5, learn=()))(y, physics)
    assert_close(physics.A(x), y, rtol=0, atol=2e-3)


def test_other_physics_add_no_noise_and_leave_the_generator_alone(dinv):
    physics = dinv.physics.Downsampling(
        (1, 16, 16), "bilinear", 2, noise_model=dinv.physics.GaussianNoise(1.0)
    )
    y, state = physics.A(sharp_images()), torch.get_rng_state()
    x = qn.DeepinvModel(qn.QNPDHGLayer(iterations=20, mu=1e-4))(y, physics)
    assert x.shape == (2, 1, 16, 16)
    assert (physics.A(x) - y).norm() < 0.02 * y.norm()
    assert torch.equal(torch.get_rng_state(), state)


def test_inpainting_is_a_mask(dinv):
    physics, x = dinv.physics.Inpainting((1, 16, 16), 0.5), torch.full((2, 1, 16, 16), 0.7)
    assert_close(qn.DeepinvModel(qn.QNPDHGLayer())(physics.A(x), physics), x, rtol=0, atol=1e-3)


def test_physics_that_change_in_place_are_read_again(dinv):
    y, model, physics = (
        sharp_images(),
        qn.DeepinvModel(qn.QNPDHGLayer()),
        dinv.physics.Blur(padding="reflect"),
    )
    for psf in torch.rand(2, 2, 1, 3, 3):
        physics.update(filter=psf)
        assert_close(model(y, physics), qn.QNPDHGLayer(qn.Blur(psf, "reflect"))(y))


def test_nonlinear_physics_are_refused(dinv):
    with pytest.raises(TypeError, match="LinearPhysics"):
        qn.DeepinvModel(qn.QNPDHGLayer())(sharp_images(), dinv.physics.Physics(torch.square))


def test_it_trains_under_deepinvs_trainer(dinv, tmp_path):
    noise, x = dinv.physics.GaussianNoise(0.05), sharp_images(4)
    physics = dinv.physics.Blur(kernel(torch.float32)[None, None], "circular", noise_model=noise)
    mu_net = nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.Softplus())
    model, y = qn.DeepinvModel(qn.QNPDHGLayer(iterations=5), mu_net=mu_net), physics(x)
    loader = DataLoader(dinv.datasets.TensorDataset(x=x), batch_size=2)
    before = (model(y, physics) - x).square().mean()
    trainer = dinv.Trainer(
        model,
        physics,
        torch.optim.Adam(model.parameters(), 0.2),
        loader,
        epochs=5,
        eval_dataloader=loader,
        online_measurements=True,
        device="cpu",
        save_path=str(tmp_path),
        verbose=False,
        show_progress_bar=False,
    )
    trainer.train()
    assert (model(y, physics) - x).square().mean() < 0.3 * before


def test_a_pair_is_the_valid_blur_and_the_matching_crop():
    image, psf = torch.rand(3, 12, 14, dtype=torch.float64), np.arange(1.0, 13).reshape(3, 4)
    b, sharp = qn.BlurredPair(psf, 0)(image)
    assert_close(b[1], torch.tensor(scipy_blur(image[1].numpy(), psf, "symmetric")[1:-1, 1:-2]))
    assert torch.equal(sharp, image[:, 1:-1, 1:-2])


def test_it_ends_a_v2_pipeline_and_passes_labels_on():
    picture = PIL.Image.fromarray(np.full((20, 24, 3), 51, np.uint8))
    pair = qn.BlurredPair(KERNEL, 0, boundary="symmetric")
    for steps in [v2.RandomCrop(16), pair], [v2.ToImage(), v2.RandomCrop(16), pair]:
        b, sharp, label = v2.Compose(steps)(picture, 7)
        assert label == 7
        assert_close((b, sharp), (torch.full((3, 16, 16), 0.2),) * 2)


def test_the_noise_has_the_stated_strength():
    flat = torch.full((1, 100, 100), 0.5)
    assert qn.BlurredPair(KERNEL, 0.03)(flat)[0].std() == pytest.approx(0.03, rel=0.03)
    assert qn.BlurredPair(KERNEL, 0, gain=0.02)(flat)[0].var() == pytest.approx(0.02 * 0.5, rel=0.05)
    levels = torch.stack([qn.BlurredPair(KERNEL, (0.01, 0.1))(flat)[0].std() for _ in range(20)])
    assert 0.009 < levels.min() < 0.03 < 0.08 < levels.max() < 0.11


def test_drawn_kernels_stack_in_a_loader_as_the_layer_takes_them():
    pair = qn.BlurredPair(lambda: torch.rand(3, 3), 0, boundary="circular", return_kernel=True)
    samples = [pair(image) for (image,) in TensorDataset(torch.rand(2, 3, 8, 8))]
    b, sharp, kernels = next(iter(DataLoader(samples, batch_size=2)))
    assert not torch.equal(*kernels)
    assert_close(qn.Blur(kernels, "circular")(sharp), b)


@pytest.mark.parametrize(
    "options", [{"noise_level": -1}, {"noise_level": (2, 1)}, {"gain": 0}, {"boundary": "x"}]
)
def test_a_bad_transform_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        qn.BlurredPair(KERNEL, **options)
