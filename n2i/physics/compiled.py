"""The ray transform as one custom operator, which `torch.compile` keeps in its graph and does not look into.

An operator takes only tensors and plain values. The transform goes in as a tensor that holds its number, so
one graph serves all geometries of the same sizes, as the splits of a scan are.
"""

from ast import literal_eval
from collections.abc import Callable
from functools import wraps
from itertools import count
from typing import Any, TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from n2i.physics.geometry import Geometry

Method = TypeVar("Method", bound=Callable[..., Any])


class _Number(np.ndarray):
    """A tensor's memory, so it lasts for as long as a backward pass may ask for its transform."""

    build: Callable[[], Any]


_numbers, _alive = count(), WeakValueDictionary[int, _Number]()


class Handle:
    """All that a graph needs of the transform that `build` makes."""

    def __init__(self, build: Callable[[], Any], geometry: Geometry) -> None:
        number = np.array([next(_numbers)]).view(_Number)
        number.build, _alive[int(number[0])] = build, number
        self.tensor, self.shapes = torch.from_numpy(number), (geometry.image_shape, geometry.sinogram_shape)
        self._arguments = build, geometry

    def __reduce__(self) -> tuple[Any, ...]:
        return Handle, self._arguments


def operator(method: Method) -> Method:
    """For a linear method of the transform's: `__call__` takes images, and the others take sinograms."""
    name = method.__name__

    @wraps(method)
    def wrapper(A: Any, *arguments: Any, **keywords: Any) -> Any:
        if not torch.compiler.is_compiling():
            return method(A, *arguments, **keywords)
        given, made = A.handle.shapes[:: 1 if name == "__call__" else -1]
        x = arguments[0] if arguments else None
        if not isinstance(x, Tensor) or x.shape[-len(given) :] != given:  # the method will say what is wrong
            return torch.compiler.disable(method)(A, *arguments, **keywords)
        x = x if x.dtype == torch.float64 else x.float()
        return _apply(x, A.handle.tensor, repr((name, arguments[1:], keywords)), given, made, False)

    return cast(Method, wrapper)


def untraced(method: Method) -> Method:
    """For a method that works on the geometry, in NumPy. It ends a graph."""

    @wraps(method)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        return (torch.compiler.disable(method) if torch.compiler.is_compiling() else method)(
            *arguments, **keywords
        )

    return cast(Method, wrapper)


@torch.library.custom_op("n2i::ray_transform", mutates_args=())
def _apply(
    x: Tensor, handle: Tensor, call: str, given: list[int], made: list[int], transposed: bool
) -> Tensor:
    A, (name, arguments, keywords) = _alive[int(handle)].build(), literal_eval(call)
    if not transposed:
        return getattr(A, name)(x, *arguments, **keywords).contiguous()
    if name != "fbp":
        return (A.T(x) if name == "__call__" else A(x)).contiguous()
    # FBP's transpose is autograd's, which is off inside an operator. torch has no public switch for that.
    with (
        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.AutogradFunctionality, False),
        torch.enable_grad(),
    ):
        y = x.new_zeros(*x.shape[: -len(given)], *made, requires_grad=True)
        return torch.autograd.grad(A.fbp(y, *arguments, **keywords), y, x)[0].contiguous()


@_apply.register_fake
def _shape(
    x: Tensor, handle: Tensor, call: str, given: list[int], made: list[int], transposed: bool
) -> Tensor:
    return x.new_empty(*x.shape[: -len(given)], *made)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, handle, call, given, made, transposed = inputs
    ctx.save_for_backward(handle)
    ctx.transpose = call, made, given, not transposed


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return _apply(gradient, *ctx.saved_tensors, *ctx.transpose), *[None] * 5


_apply.register_autograd(_backward, setup_context=_remember)
