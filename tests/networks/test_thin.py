import pytest
import torch
from torch import nn

from n2i.networks.primal_dual import Update


def chain(planes, channels, layers):
    torch.manual_seed(0)
    result = Update(planes, channels, layers).layers
    for parameter in result.parameters():
        nn.init.normal_(parameter, std=0.2)
    return result


def by_torch(layers, x):
    for layer in layers:
        x = nn.Conv2d.forward(layer, x) if isinstance(layer, nn.Conv2d) else layer(x)
    return x


@pytest.mark.parametrize("shape", [(2, 7, 10), (1, 1, 1), (1, 21, 50)])
@pytest.mark.parametrize(("planes", "channels", "depth"), [(3, 16, 1), (2, 32, 3), (3, 48, 2)])
def test_a_chain_has_torchs_values_and_gradients(planes, channels, depth, shape):
    layers = chain(planes, channels, depth)
    x = torch.randn(shape[0], planes, *shape[1:], requires_grad=True)
    direction = torch.randn(shape[0], 1, *shape[1:])
    ours, theirs = (
        [y, *torch.autograd.grad(y, [x, *layers.parameters()], direction)]
        for y in (layers(x), by_torch(layers, x))
    )
    assert ours[0].grad_fn.name() != theirs[0].grad_fn.name()
    for found, right in zip(ours, theirs, strict=True):
        torch.testing.assert_close(found, right, atol=1e-4 * right.abs().max().item(), rtol=0)


def test_a_users_hook_or_layer_is_not_passed_over():
    layers, x = chain(2, 16, 2), torch.randn(1, 2, 6, 6)
    with layers[1].register_forward_hook(lambda layer, given, result: 0 * result):
        torch.testing.assert_close(layers(x), layers(2 * x))
    layers[1] = nn.Tanh()
    torch.testing.assert_close(layers(x), by_torch(layers, x), atol=1e-4, rtol=0)
