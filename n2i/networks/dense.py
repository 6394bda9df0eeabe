"""Convolutions of 3×3 and 3×3×3 between many channels, which are most of a network's work.

oneDNN multiplies out every term, and with AVX2 or AVX-512 Winograd's kernels take about half of its time.
Their results differ by rounding, about 1e-5 of the largest. Elsewhere, torch's code runs.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, conv3d, pad, prelu

from n2i.networks import dense_kernels as kernels

CAPABILITY = torch.backends.cpu.get_cpu_capability()
HAS_ONEDNN = torch.backends.mkldnn.is_available()  # type: ignore[no-untyped-call]
LANES = (0,) * (16 if CAPABILITY == "AVX512" else 8)
MAX_CHANNELS = 256  # past it, the weights' coefficients outgrow the cache
LARGE_PLANE = 2**13  # pixels, from which they gain in training on AVX-512 too
_ALONG_A_LINE = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]])
TO_COEFFICIENTS = torch.kron(_ALONG_A_LINE, _ALONG_A_LINE) / 24**2  # of a 3×3 kernel


class Conv2d(nn.Conv2d):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, input: Tensor) -> Tensor:
        if _applies(input, self):
            return Winograd.apply(input, None, self.weight, self.bias)
        return super().forward(input)


class Conv3d(nn.Conv3d):
    """It has no bias."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1, bias=False)
        self.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    def forward(self, input: Tensor) -> Tensor:
        if input.shape[-3] == 2 and torch.is_autocast_enabled("cpu"):
            # At just this depth, oneDNN's bfloat16 gradient of the weights is wrong or NaN (torch 2.13).
            return super().forward(pad(input, (0, 0, 0, 0, 0, 1)))[..., :2, :, :]
        if _applies(input, self):
            return Winograd.apply(input, None, self.weight, self.bias)
        if input.ndim == 5 and is_plain(input) and HAS_ONEDNN and not torch.is_grad_enabled():
            # For a thin slab, torch itself would choose code that is ten times as slow.
            ones = 1, 1, 1
            return torch.mkldnn_convolution(input, self.weight, None, ones, ones, ones, 1)
        return super().forward(input)


def is_plain(x: Tensor) -> bool:
    """Whether Numba's float32 kernels can stand in for torch's."""
    on_cpu = x.device.type == "cpu" and x.dtype == torch.float32
    return on_cpu and not torch.is_autocast_enabled("cpu") and not torch.compiler.is_compiling()


def by_autograd(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """A kernel's backward pass by torch's own code, for `create_graph=True`."""
    x, slopes, weight, bias = saved = ctx.saved_tensors
    convolve = conv3d if x.ndim == 5 else conv2d
    result = convolve(x if slopes is None else prelu(x, slopes), weight, bias, padding=1)
    wanted = [x for x, needed in zip(saved, ctx.needs_input_grad, strict=True) if needed]
    found = iter(torch.autograd.grad(result, wanted, gradient, create_graph=True))
    return tuple(next(found) if needed else None for needed in ctx.needs_input_grad)


def _is_faster() -> bool:
    """On the small patches of training, oneDNN with AVX-512 is level."""
    return CAPABILITY == "AVX2" or (CAPABILITY == "AVX512" and not torch.is_grad_enabled())


def _applies(x: Tensor, layer: Conv2d | Conv3d) -> bool:
    if not is_plain(x):
        return False
    fits = all(count % len(LANES) == 0 and count <= MAX_CHANNELS for count in layer.weight.shape[:2])
    batched = x.ndim == layer.weight.ndim and x.shape[1] == layer.in_channels
    is_large = x.ndim == 4 and x.shape[2] * x.shape[3] >= LARGE_PLANE
    return fits and batched and (_is_faster() or (is_large and CAPABILITY == "AVX512"))


class Winograd(torch.autograd.Function):
    """The convolution of x, or of its PReLU if there are slopes. Only one of planes may have a bias."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, slopes, weight, bias)
        result = like(x, len(weight))
        offsets = x.new_zeros(len(weight)) if bias is None else bias
        given = arrays(_pixels(x), slopes, _coefficients(weight), offsets, _pixels(result))
        kernels.convolve(*given, torch.get_num_threads(), LANES)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return by_autograd(ctx, gradient)
        x, slopes, weight, bias = ctx.saved_tensors
        (outputs, inputs), taps, threads = weight.shape[:2], 3 if x.ndim == 5 else 1, torch.get_num_threads()
        gradient, space = gradient.contiguous(memory_format=_layout(x)), [*range(2, x.ndim)]
        to_x, rows = like(x, inputs), max(inputs, outputs) + 32  # so that threads share no cache line
        to_slopes, to_bias = x.new_zeros(2, threads, rows)
        sums = x.new_zeros(threads, 36, _padded(taps * outputs, kernels.ROWS), _padded(inputs))
        transposed = _coefficients(weight.transpose(0, 1).flip(space))
        given = _pixels(x), slopes, transposed, _pixels(gradient), _pixels(to_x), to_slopes, sums, to_bias
        kernels.backward(*arrays(*given), LANES)
        total = TO_COEFFICIENTS.T @ sums[:, :, : taps * outputs, :inputs].sum(0).flatten(1)
        total = total.view(3, 3, taps, outputs, inputs).permute(3, 4, 2, 0, 1).squeeze(2).flip(space)
        return (
            to_x,
            None if slopes is None else to_slopes.sum(0)[:inputs],
            total.contiguous(memory_format=_layout(x)),
            None if bias is None else to_bias.sum(0)[:outputs],
        )


def like(x: Tensor, channels: int) -> Tensor:
    """An empty tensor with so many channels, which are innermost."""
    return torch.empty(len(x), channels, *x.shape[2:], dtype=x.dtype, memory_format=_layout(x))


def arrays(*tensors: Tensor | None) -> list[Any]:
    return [None if x is None else x.detach().contiguous().numpy() for x in tensors]


def _coefficients(weight: Tensor) -> Tensor:
    outputs = _padded(len(weight))
    padded = pad(_pixels(weight).permute(2, 3, 1, 4, 0), (0, outputs - len(weight)))
    return (TO_COEFFICIENTS @ padded.reshape(9, -1)).view(36, -1, outputs)


def _layout(x: Tensor) -> torch.memory_format:
    return torch.channels_last_3d if x.ndim == 5 else torch.channels_last


def _pixels(x: Tensor) -> Tensor:
    """As the kernels index it: [batch, depth, row, column, channel]."""
    return (x if x.ndim == 5 else x[:, :, None]).movedim(1, -1)


def _padded(count: int, multiple: int = 2 * len(LANES)) -> int:
    return count + -count % multiple
