"""Convolutions of 3×3 and 3×3×3 whose weight gradient has a CPU kernel of its own.

With AVX2 and channels innermost, oneDNN finds that gradient at a quarter of the speed of the convolution
itself, so it takes most of a training step. With AVX-512 it has no such gap, and torch's code runs.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from numba import njit, prange
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from n2i.physics.backends.numba.joseph import Array, Width
from n2i.physics.backends.numba.lanes import accumulate, load, spread
from n2i.physics.backends.numba.threads import Kernel

LANES = (0,) * 8
BLOCK = 64  # pixels whose values stay in the first cache while every pair of channels meets them
MAX_CHANNELS = 256  # past it, oneDNN is as fast


class Conv2d(nn.Conv2d):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, input: Tensor) -> Tensor:
        return _Conv.apply(input, self.weight, self.bias) if _applies(input, self) else super().forward(input)


class Conv3d(nn.Conv3d):
    """It has no bias."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1, bias=False)
        self.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def forward(self, input: Tensor) -> Tensor:
        return _Conv.apply(input, self.weight, self.bias) if _applies(input, self) else super().forward(input)


def is_plain(x: Tensor) -> bool:
    """Whether Numba's float32 kernels can stand in for torch's."""
    on_cpu = x.device.type == "cpu" and x.dtype == torch.float32
    return on_cpu and not torch.is_autocast_enabled("cpu") and not torch.compiler.is_compiling()


@cache
def _is_faster() -> bool:
    return torch.backends.cpu.get_cpu_capability() == "AVX2"


def _applies(x: Tensor, layer: Conv2d | Conv3d) -> bool:
    outputs, inputs = layer.weight.shape[:2]
    fits = outputs % (2 * len(LANES)) == 0 and inputs % 2 == 0 and max(inputs, outputs) <= MAX_CHANNELS
    return fits and torch.is_grad_enabled() and is_plain(x) and _is_faster()


class _Conv(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        return torch.convolution(x, weight, bias, *_settings(x))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, Tensor | None]:
        x, weight = ctx.saved_tensors
        wanted = [ctx.needs_input_grad[0], False, False]
        to_x = torch.ops.aten.convolution_backward(gradient, x, weight, None, *_settings(x), wanted)[0]
        gradient = gradient.movedim(1, -1).contiguous()
        to_bias = gradient.flatten(0, -2).sum(0) if ctx.needs_input_grad[2] else None
        return to_x, _weight_gradient(x.movedim(1, -1), gradient), to_bias


def _settings(x: Tensor) -> tuple[Any, ...]:
    ones = [1] * (x.ndim - 2)
    return ones, ones, ones, False, [0] * len(ones), 1


def _weight_gradient(x: Tensor, gradient: Tensor) -> Tensor:
    """From the input and the output's gradient, both [batch, ..., channel]."""
    axes, width = x.ndim - 2, x.shape[-2]
    padded = pad(x.detach(), (0, 0, *(1, 1) * axes)).contiguous()
    lines = _lines(tuple(x.shape[:-2]))
    sums = x.new_zeros(torch.get_num_threads(), len(lines), 3, x.shape[-1], gradient.shape[-1])
    tensors = padded.view(-1, width + 2, x.shape[-1]), gradient.view(-1, width, gradient.shape[-1]), sums
    _correlate(*(tensor.numpy() for tensor in tensors), lines, LANES)
    total = sums.sum(0).view(*(3,) * axes, *sums.shape[-2:])
    return total.movedim(-1, 0).contiguous().movedim(-1, 1)


@lru_cache(maxsize=32)
def _lines(shape: tuple[int, ...]) -> Array:
    """[line of the kernel, line of the output]: the line of the padded input that joins them."""
    padded = (shape[0], *(size + 2 for size in shape[1:]))
    numbers = np.arange(np.prod(padded)).reshape(padded)
    windows = np.lib.stride_tricks.sliding_window_view(numbers, shape)
    return np.ascontiguousarray(windows.reshape(3 ** (len(shape) - 1), -1))


@Kernel
def _correlate(x: Array, gradient: Array, sums: Array, lines: Array, lanes: Width) -> None:
    """sums [thread, line of the kernel, 3, input, output] += x ⋆ gradient, both [line, pixel, channel]."""
    count, width = gradient.shape[:2]
    together, pieces = max(1, BLOCK // width), -(-width // BLOCK)
    for part in prange(len(sums)):
        begin, end = np.int64(part) * count // len(sums), (np.int64(part) + 1) * count // len(sums)
        for first in range(begin, end, together):
            stop = min(end, first + together)
            for piece in range(pieces):
                left, right = piece * width // pieces, (piece + 1) * width // pieces
                for tap in range(len(lines)):
                    _block(
                        x, gradient[first:stop], sums[part, tap], lines[tap, first:stop], left, right, lanes
                    )


@njit(error_model="numpy")
def _block(x: Array, gradient: Array, sums: Array, lines: Array, left: int, right: int, lanes: Width) -> None:
    """Twelve sums stay in registers: three taps along a line, two inputs, and two vectors of outputs."""
    width, inputs, groups, values = gradient.shape[1], x.shape[2], sums.shape[2] // len(lanes), x.reshape(-1)
    stride = sums.shape[1]  # if LLVM knew that it is `inputs`, it would carry loads over and spill the sums
    for group in range(0, groups, 2):
        for channel in range(0, inputs, 2):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = spread(0, x, lanes)
            for line in range(len(lines)):
                at = (lines[line] * (width + 2) + left) * inputs + channel
                pixel = (line * width + left) * groups + group
                for _ in range(right - left):
                    low, high = load(gradient, pixel, lanes), load(gradient, pixel + 1, lanes)
                    v = spread(values[np.uint64(at)], x, lanes)
                    a0, a1 = a0 + v * low, a1 + v * high
                    v = spread(values[np.uint64(at + 1)], x, lanes)
                    a2, a3 = a2 + v * low, a3 + v * high
                    v = spread(values[np.uint64(at + inputs)], x, lanes)
                    b0, b1 = b0 + v * low, b1 + v * high
                    v = spread(values[np.uint64(at + inputs + 1)], x, lanes)
                    b2, b3 = b2 + v * low, b3 + v * high
                    v = spread(values[np.uint64(at + 2 * inputs)], x, lanes)
                    c0, c1 = c0 + v * low, c1 + v * high
                    v = spread(values[np.uint64(at + 2 * inputs + 1)], x, lanes)
                    c2, c3 = c2 + v * low, c3 + v * high
                    at, pixel = at + stride, pixel + groups
            place = channel * groups + group
            _add(sums, place, groups, a0, a1, a2, a3)
            _add(sums, place + inputs * groups, groups, b0, b1, b2, b3)
            _add(sums, place + 2 * inputs * groups, groups, c0, c1, c2, c3)


@njit(inline="always")
def _add(sums: Array, place: int, groups: int, low: Any, high: Any, next_low: Any, next_high: Any) -> None:
    accumulate(sums, place, low)
    accumulate(sums, place + 1, high)
    accumulate(sums, place + groups, next_low)
    accumulate(sums, place + groups + 1, next_high)
