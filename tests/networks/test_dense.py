import pytest
import torch
from torch import nn

from n2i.networks import dense

LANES = len(dense.LANES)


@pytest.mark.parametrize("outputs", [LANES, 32])
@pytest.mark.parametrize(
    "shape", [(2, LANES, 5, 150), (1, 16, 1, 1), (2, 3 * LANES, 3, 7, 9), (1, 32, 7, 1, 70)]
)
def test_dense_layers_have_torchs_values_and_gradients(shape, outputs, monkeypatch):
    monkeypatch.setattr(dense, "_is_faster", lambda: True)
    torch.manual_seed(0)
    kinds = (dense.Conv2d, nn.Conv2d) if len(shape) == 4 else (dense.Conv3d, nn.Conv3d)
    layers = kinds[0](shape[1], outputs), kinds[1](shape[1], outputs, 3, padding=1, bias=len(shape) == 4)
    layers[0].load_state_dict(layers[1].state_dict())
    x = torch.randn(shape, requires_grad=True)
    direction = torch.randn_like(layers[1](x))
    ours, theirs = (
        [layer(x), *torch.autograd.grad(layer(x).mul_(2), [x, *layer.parameters()], direction)]
        for layer in layers
    )
    assert ours[0].grad_fn.name() != theirs[0].grad_fn.name()
    for found, right in zip(ours, theirs, strict=True):
        torch.testing.assert_close(found, right, atol=3e-5 * right.abs().max().item(), rtol=0)


@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_thin_volumes_have_the_same_gradients_in_bfloat16(depth):
    torch.manual_seed(0)
    layer = dense.Conv3d(32, 32)
    x = torch.randn(2, 32, depth, 8, 8).to(memory_format=torch.channels_last_3d).requires_grad_()
    direction, results = torch.randn_like(x), []
    for halved in (True, False):
        with torch.autocast("cpu", enabled=halved):
            y = layer(x).float()
        results.append([y, *torch.autograd.grad(y, [x, layer.weight], direction)])
    for found, right in zip(*results, strict=True):
        assert (found - right).norm() < 0.01 * right.norm()
