import copy
import io
import pickle

import pytest
import torch
from layer_cases import BACKWARDS, KERNEL, assert_near, blurred, gradients, kernel
from torch import nn, tensor
from torch.testing import assert_close

import torch_qnfbs as qn

# Every later release must load this, and solve the same problem with it.
FORMAT_1 = {
    "log_mu": tensor([0.5]),
    "log_steps": tensor([[0.25, -0.5, 0.125]]),
    "mu": tensor(0.02, dtype=torch.float64),
    "version": tensor(1),
    "operator.kernel": tensor([[0.25, 0.5], [0.125, 0.125]]),
}


def trained(**options):
    layer = qn.QNPDHGLayer(qn.Blur(nn.Parameter(kernel(torch.float32))), 4, 0.03, **options)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.1 * torch.rand_like(parameter)
    return layer


def test_a_state_dict_from_a_later_release_is_refused_before_anything_changes():
    layer = qn.QNPDHGLayer(torch.ones(2, 2))
    with pytest.raises(ValueError, match=r"format 4.*upgrade"):
        layer.load_state_dict({**FORMAT_1, "version": tensor(4)})
    assert not layer.log_mu.any()


def test_state_dict_deepcopy_and_pickle_keep_the_function():
    b, layer, file = blurred(8, 9), trained(per_iteration=True), io.BytesIO()
    torch.save(layer.state_dict(), file)
    loaded = qn.QNPDHGLayer(qn.Blur(torch.ones(3, 3)), 4, per_iteration=True, learn=())
    loaded(b)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    expected = layer(b)
    for other in loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert_close(other(b), expected)


def test_nothing_is_stale_after_an_optimiser_step_or_a_change_of_dtype():
    b, layer = blurred(8, 9), trained(learn=())
    before = layer(b.float())
    before.square().sum().backward()
    torch.optim.SGD(layer.parameters(), 1e-3).step()
    fresh = qn.QNPDHGLayer(qn.Blur(layer.operator.kernel.detach().double()), 4, 0.03)
    assert_close(layer.to(torch.float64)(b), fresh(b), rtol=0, atol=1e-12)
    assert (fresh(b) - before).abs().max() > 1e-3


def test_learn_chooses_the_parameters():
    def shapes(**options):
        return {name: p.shape for name, p in qn.QNPDHGLayer(KERNEL, 7, **options).named_parameters()}

    assert shapes() == {"log_mu": (1,), "log_steps": (1, 3)}
    assert shapes(learn="steps", per_iteration=True) == {"log_steps": (7, 3)}
    assert shapes(learn=()) == {}


def test_each_iteration_uses_its_own_factors():
    b, layer = blurred(8, 9), trained(per_iteration=True)
    x, _, _, to_steps, _ = gradients(layer, b)
    assert len(to_steps[:, 0].unique()) == 4
    with torch.no_grad():
        assert_close(layer(b), x)


def test_it_trains_between_other_modules():
    network = nn.Sequential(
        nn.Conv2d(1, 2, 3), qn.QNPDHGLayer(KERNEL), nn.ReLU(inplace=True), nn.Conv2d(2, 1, 1)
    )
    nn.init.ones_(network[0].bias)
    network(blurred(10, 11, dtype=torch.float32)).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in network.parameters())


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_the_layout_in_memory_does_not_matter(mode):
    b, layer = blurred(8, 9, channels=3), qn.QNPDHGLayer(qn.Blur(KERNEL, "circular"))
    layouts = (
        b.contiguous(memory_format=torch.channels_last),
        b.mT.contiguous().mT,
        b.repeat(1, 1, 1, 2)[..., :9],
    )
    with mode():
        for other in layouts:
            assert_close(layer(other, other[:, :1].abs(), other), layer(b, b[:, :1].abs(), b))


def test_training_works_after_a_call_in_inference_mode():
    b, layer = blurred(8, 9), qn.QNPDHGLayer(KERNEL)
    with torch.inference_mode():
        expected = layer(b)
    assert_close(gradients(layer, b)[0], expected)


@pytest.mark.parametrize("backward", BACKWARDS)
@pytest.mark.filterwarnings("ignore:backward=.implicit. differentiates")
def test_autocast_changes_nothing_even_for_a_users_convolutions(backward):
    weight, b = kernel(torch.float32)[None, None], blurred(30, 45, dtype=torch.float32)
    maps = lambda x: torch.conv2d(x, weight), lambda y: torch.conv_transpose2d(y, weight)
    layer = qn.QNPDHGLayer(qn.LinearMap(*maps, norm=1), 3, backward=backward)
    with torch.autocast("cpu", torch.bfloat16):
        actual = gradients(layer, b)
    expected = gradients(layer, b)
    assert_near(actual[:1], expected[:1], 1e-6)
    # A backward pass under autocast rounds the user's own convolutions.
    assert_near(actual[1:], expected[1:], 0.1)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_is_solved_in_single_precision(dtype):
    b, layer = blurred(30, 45, dtype=dtype), qn.QNPDHGLayer(KERNEL)
    with torch.autocast("cpu", torch.bfloat16):
        x, *rest = gradients(layer, b, mu=torch.full_like(b, 0.01))
    assert_close(x, layer(b.float(), mu=torch.full_like(b, 0.01)).to(dtype))
    assert all(gradient.isfinite().all() for gradient in rest)
    assert layer.to(dtype)(b).dtype == dtype


def test_repr_shows_what_differs_from_the_defaults():
    text = repr(qn.QNPDHGLayer(KERNEL, 7, 0.002, bounds=(0, 1), mask=torch.ones(8, 9)))
    for part in "iterations=7", "mu=0.002", "bounds=(0.0, 1.0)", "'unknown'", "kernel=(3, 3)", "mask=<tensor":
        assert part in text
    assert "gain" not in text


class Predicting(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.logits = nn.Parameter(torch.rand(3, 3, dtype=torch.float64))
        self.layer = qn.QNPDHGLayer(iterations=2, **options)

    def forward(self, b):
        return self.layer(b, mu=0.02 * b.sigmoid(), operator=qn.Blur(self.logits.softmax(0), "circular"))


@pytest.mark.parametrize(
    "options", [{"backward": "implicit"}, {"backward": "checkpoint", "metric": "scalar", "method": "iqn"}]
)
@pytest.mark.filterwarnings("ignore:backward=.implicit. differentiates")
def test_it_compiles_to_one_graph(options):
    torch.compiler.reset()
    b, model = blurred(8, 9), Predicting(fused=False, **options)
    assert_near(
        gradients(torch.compile(model, fullgraph=True, backend="eager"), b), gradients(model, b), 1e-9
    )


def test_it_exports():
    b, layer = blurred(8, 9), qn.QNPDHGLayer(qn.Blur(KERNEL), 2, bounds=(0, 1), fused=False)
    exported = torch.export.export(layer, (b,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(exported.module()(other := blurred(8, 9, batch=3).flip(3)), layer(other))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("count", [10, 12])
def test_the_mean_of_equal_state_dicts_is_the_same_layer(count, version):
    b, (layer, other) = blurred(8, 9), (trained(mask=torch.rand(8, 9) < 0.8) for _ in range(2))
    layer.load_state_dict(layer.state_dict() | {"version": tensor(version)})
    mean = {name: sum([value / count] * count) for name, value in layer.state_dict().items()}
    other.load_state_dict(mean)
    assert_close(other(b), layer(b), rtol=0, atol=1e-5)
    assert other.state_dict()["version"] == version
    with pytest.raises(ValueError, match="different formats"):
        other.load_state_dict(mean | {"version": tensor(2.5)})


@pytest.mark.parametrize("name", ["mu", "weights", "x0"])
def test_overflow_in_half_precision_makes_the_scaler_skip_a_step(name):
    b, layer = blurred(8, 9, dtype=torch.float32), qn.QNPDHGLayer(KERNEL, 2)
    optimizer, scaler = torch.optim.SGD(layer.parameters(), 1.0), torch.amp.GradScaler("cpu", 4.0)
    value = torch.full_like(b, 0.02)
    value[1, 0, 3, 3] = 1e6
    scaler.scale((layer(b, **{name: value.half()}) - b).abs().mean()).backward()
    scaler.step(optimizer)
    scaler.update()
    assert not layer.log_mu.any() and scaler.get_scale() == 2
    with pytest.raises(ValueError, match="finite"):
        layer(b, **{name: value.half().float()})


@pytest.mark.parametrize("channels", [1, 3])
def test_every_weight_of_a_bank_gets_a_gradient_as_ddp_needs(channels):
    layer = qn.QNPDHGLayer(KERNEL, 1, regularizer=qn.FilterBank((2, 2, 2), (2, 2, 2, 2, 2)))
    layer(blurred(8, 9, channels=channels, dtype=torch.float32)).sum().backward()
    assert all(parameter.grad is not None for parameter in layer.parameters())


def test_it_takes_the_model_of_the_astronomy_preset():
    b, model = 100 * blurred(8, 9).abs(), {k: v for k, v in qn.preset("astronomy").items() if k != "tol"}
    with pytest.warns(UserWarning, match="starlight"):
        layer = qn.QNPDHGLayer(KERNEL, 2, **model)
    assert_close(layer(b), qn.QNPDHGLayer(KERNEL, 2, **model | {"regularizer": "starlight"})(b))
