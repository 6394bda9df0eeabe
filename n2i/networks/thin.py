"""CPU kernels for LPD's thin layers: few planes to many channels, many to one, and the PReLU.

They do a tenth of an update's arithmetic, yet in oneDNN and ATen take two thirds of its time. The layers
here hold the same weights as torch's, and fall back on torch's code wherever the kernels do not apply.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, prelu

from n2i.networks import thin_kernels as kernels
from n2i.networks.dense import by_autograd, is_plain

WIDTH = (0,) * 16  # channels in a vector


class ThinConv(nn.Conv2d):
    """A 3×3 convolution with only a few channels on one side."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def forward(self, input: Tensor) -> Tensor:
        if not _applies(input, max(self.in_channels, self.out_channels)):
            return super().forward(input)
        return _Conv.apply(input, self.weight, self.bias)


class PReLU(nn.PReLU):
    def forward(self, input: Tensor) -> Tensor:
        if not _applies(input, self.num_parameters):
            return super().forward(input)
        return _PReLU.apply(input, self.weight)


def _applies(x: Tensor, channels: int) -> bool:
    return is_plain(x) and channels % len(WIDTH) == 0


class _Conv(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight, bias)
        return _convolve(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return by_autograd(ctx, partial(conv2d, padding=1), gradient)
        x, weight, _ = ctx.saved_tensors
        to_x = None
        if ctx.needs_input_grad[0]:
            to_x = _convolve(gradient, _transposed(weight), x.new_zeros(x.shape[1]))
        if x.shape[1] < gradient.shape[1]:
            return to_x, *_correlate(x, gradient)
        return to_x, _transposed(_correlate(gradient, x)[0]), gradient.sum((0, 2, 3))


class _PReLU(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, slopes: Tensor) -> Tensor:
        ctx.save_for_backward(x, slopes)
        result = _like(x, x.shape[1])
        _call(kernels.prelu, _pixels(x), slopes, _pixels(result))
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return by_autograd(ctx, prelu, gradient)
        x, slopes = ctx.saved_tensors
        to_x, by_row = _like(x, x.shape[1]), x.new_zeros(len(x) * x.shape[2], len(slopes))
        _call(kernels.prelu_backward, _pixels(x), slopes, _pixels(gradient), _pixels(to_x), by_row)
        return to_x, by_row.sum(0)


def _convolve(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    outputs, inputs = weight.shape[:2]
    result = _like(x, outputs)
    if inputs < outputs:
        _call(kernels.widen, _bordered(x), weight.permute(1, 2, 3, 0), bias, _pixels(result))
    else:
        _call(kernels.narrow, _pixels(x), weight.permute(0, 2, 3, 1), bias, _pixels(result))
    return result


def _correlate(few: Tensor, many: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of a widening convolution's weight and bias, from its input and its output's gradient."""
    by_row = few.new_zeros(len(few) * few.shape[2], few.shape[1] * 9 + 1, many.shape[1])
    _call(kernels.correlate, _bordered(few), _pixels(many), by_row)
    total = by_row.sum(0)
    return total[:-1].T.reshape(many.shape[1], -1, 3, 3).contiguous(), total[-1]


def _transposed(weight: Tensor) -> Tensor:
    return weight.transpose(0, 1).flip(2, 3).contiguous()


def _like(x: Tensor, channels: int) -> Tensor:
    shape = len(x), channels, *x.shape[2:]
    return torch.empty(shape, dtype=x.dtype, memory_format=torch.channels_last)


def _pixels(x: Tensor) -> Tensor:
    return x.permute(0, 2, 3, 1)


def _bordered(x: Tensor) -> Tensor:
    return pad(x, (1, 1, 1, 1))


def _call(kernel: Any, *tensors: Tensor) -> None:
    kernel(*(tensor.detach().contiguous().numpy() for tensor in tensors), WIDTH)
