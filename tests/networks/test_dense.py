import pytest
import torch
from torch import nn

from n2i.networks import dense


@pytest.mark.parametrize("shape", [(2, 6, 5, 150), (1, 16, 1, 1), (2, 4, 3, 7, 9), (1, 32, 2, 1, 70)])
def test_dense_layers_have_torchs_values_and_gradients(shape, monkeypatch):
    monkeypatch.setattr(dense, "_is_faster", lambda: True)
    torch.manual_seed(0)
    kinds = (dense.Conv2d, nn.Conv2d) if len(shape) == 4 else (dense.Conv3d, nn.Conv3d)
    layers = kinds[0](shape[1], 32), kinds[1](shape[1], 32, 3, padding=1, bias=len(shape) == 4)
    layers[0].load_state_dict(layers[1].state_dict())
    x = torch.randn(shape, requires_grad=True)
    direction = torch.randn_like(layers[1](x))
    ours, theirs = (
        [layer(x), *torch.autograd.grad(layer(x), [x, *layer.parameters()], direction)] for layer in layers
    )
    assert ours[0].grad_fn.name() != theirs[0].grad_fn.name()
    torch.testing.assert_close(ours, theirs, atol=2e-4, rtol=1e-4)
