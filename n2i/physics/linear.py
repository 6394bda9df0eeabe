"""Making a pair of plain functions, a linear map and its transpose, differentiable."""

from collections.abc import Callable
from contextlib import nullcontext
from inspect import signature
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Linear(NamedTuple):
    """Both functions take contiguous tensors [batch, ...] with `axes` further axes, and know no autograd.

    Called, it takes any leading axes. It works to any order of derivative, and under `torch.func`.
    """

    apply: Callable[[Tensor], Tensor]
    transpose: Callable[[Tensor], Tensor]
    axes: int

    def __call__(self, x: Tensor) -> Tensor:
        return _Function.apply(x, self.apply, self.transpose, self.axes)

    @property
    def T(self) -> "Linear":
        return Linear(self.transpose, self.apply, self.axes)


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, apply: Any, transpose: Any, axes: int) -> Tensor:
        has_autocast = torch.amp.is_autocast_available(x.device.type)
        with torch.autocast(x.device.type, enabled=False) if has_autocast else nullcontext():
            y = apply(x.detach().reshape(x.shape[:-axes].numel(), *x.shape[-axes:]).contiguous())
        # Detached from the back end's tensor, so that callers may change it in place.
        return y.reshape(*x.shape[:-axes], *y.shape[1:]).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.linear = Linear(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:  # type: ignore[override]
        return ctx.linear.T(gradient), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:  # type: ignore[override]
        return ctx.linear(tangent)

    @staticmethod
    def vmap(_: Any, dims: tuple[Any, ...], x: Tensor, *linear: Any) -> tuple[Tensor, int]:  # type: ignore[override]
        return Linear(*linear)(x.movedim(dims[0], 0)), 0


# torch asks for it at each call, and making it takes as long as projecting a small image.
_Function.forward.__signature__ = signature(_Function.forward)  # type: ignore[attr-defined]
