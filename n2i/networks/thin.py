"""LPD's chain of convolutions and PReLUs on a CPU: few planes to many channels, and in the end many to one.

The first and last layers and the PReLUs do a tenth of the arithmetic, yet in oneDNN and ATen take two thirds
of the time. Here each PReLU is applied by the convolution that follows it.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from n2i.networks import thin_kernels as kernels
from n2i.networks.dense import Winograd, arrays, by_autograd, is_plain, like

WIDTH = (0,) * 16  # channels in a vector


class Chain(nn.Sequential):
    """3×3 convolutions with a PReLU between each two. Where the kernels do not apply, torch's layers run."""

    def forward(self, input: Tensor) -> Tensor:
        if not (is_plain(input) and self._is_as_built()):
            return super().forward(input)
        first, *others = layers = list(self)[::2]
        x = _Widen.apply(input, None, first.weight, first.bias)
        for activation, layer in zip(list(self)[1::2], others, strict=True):
            function = _Narrow if layer is layers[-1] else Winograd
            x = function.apply(x, activation.weight, layer.weight, layer.bias)
        return x

    def _is_as_built(self) -> bool:
        """The kernels call no layer, so they would pass over another kind of layer, or a hook."""
        layers: list[Any] = list(self)
        hooks = "_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks"
        return (
            len(layers) % 2 == 1
            and all(isinstance(layer, nn.Conv2d) for layer in layers[::2])
            and all(type(one) is nn.PReLU and one.num_parameters % len(WIDTH) == 0 for one in layers[1::2])
            and layers[-1].out_channels == 1
            and not any(getattr(layer, name) for layer in layers for name in hooks)
        )


class _Widen(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, slopes: None, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(x, slopes, weight, bias)
        result = like(x, len(weight))
        kernels.widen(*arrays(_bordered(x), weight.permute(1, 2, 3, 0), bias, _pixels(result)), WIDTH)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return by_autograd(ctx, gradient)
        x, _, weight, _ = ctx.saved_tensors
        channels, planes = weight.shape[:2]
        to_x, by_row = like(x, planes), x.new_empty(len(x) * x.shape[2], 9 * planes + 1, channels)
        given = _bordered(x), weight.flip(2, 3).permute(1, 2, 3, 0), _pixels(gradient), _pixels(to_x), by_row
        kernels.widen_backward(*arrays(*given), WIDTH)
        total = by_row.sum(0)
        return to_x, None, total[:-1].T.reshape(weight.shape).contiguous(), total[-1]


class _Narrow(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, slopes: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(x, slopes, weight, bias)
        result = like(x, 1)
        kernels.narrow(*arrays(_pixels(x), slopes, _pixels(weight), _pixels(result)), WIDTH)
        return result.add_(bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return by_autograd(ctx, gradient)
        x, slopes, weight, _ = ctx.saved_tensors
        to_x, by_row = like(x, len(slopes)), x.new_empty(len(x) * x.shape[2], 9 + 1, len(slopes))
        given = _pixels(x), slopes, _pixels(weight.flip(2, 3)), _bordered(gradient), _pixels(to_x), by_row
        kernels.narrow_backward(*arrays(*given), WIDTH)
        total = by_row.sum(0)
        return to_x, total[-1], total[:-1].flip(0).T.reshape(weight.shape).contiguous(), gradient.sum()[None]


def _pixels(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1)


def _bordered(x: Tensor) -> Tensor:
    return pad(x, (1, 1, 1, 1))
