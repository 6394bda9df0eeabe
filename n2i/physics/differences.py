"""The differences between neighbouring pixels or voxels that total variation sums."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

AXIS_NORM_SQUARED = 4  # the bound on ‖∇‖² for differences along one axis (Chambolle, 2004)
DENOISING_ITERATIONS = 10
MOMENTA = [k / (k + 3) for k in range(DENOISING_ITERATIONS)]


class Differences:
    """∇, from a batch f to a field [batch, axis, ...]. It looks forward, and is zero at the far edges.

    Args:
        axial: The weight of differences between slices. With None, each item of the batch is one slice.
    """

    def __init__(self, axial: float | None) -> None:
        self.weights = (1.0, 1.0) if axial is None else (axial, 1.0, 1.0)
        self.axes = len(self.weights)
        self.norm_squared = AXIS_NORM_SQUARED * sum(weight**2 for weight in self.weights)

    def zeros(self, f: Tensor) -> Tensor:
        return f.new_zeros(len(f), self.axes, *f.shape[1:])

    def add_gradient(self, p: Tensor, f: Tensor, step: float) -> Tensor:
        """p ← p + step ∇f."""
        for axis, weight in enumerate(self.weights, 1):
            _but_last(p[:, axis - 1], axis).add_(f.diff(dim=axis), alpha=step * weight)
        return p

    def divergence(self, p: Tensor) -> Tensor:
        """−∇ᵀp."""
        f = p[:, -1].add(p[:, -2])
        if self.axes == 3:
            f.add_(p[:, 0], alpha=self.weights[0])
        for axis, weight in enumerate(self.weights, 1):
            f.narrow(axis, 1, f.shape[axis] - 1).sub_(_but_last(p[:, axis - 1], axis), alpha=weight)
        return f

    def denoised(
        self, f: Tensor, weight: Tensor | float, edges: Tensor, floor: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Approach argmin ½‖u − f‖² + weight Σ|∇u| over u ≥ floor, 0 or −∞, from the unit dual field `edges`.

        This is Beck and Teboulle's fast gradient projection (2009). Returns u and the new field. It works in
        the memory of `f` and `edges`.
        """
        is_fused = f.device.type == "cpu" and f.dtype == torch.float32
        u, edges = (self._fused if is_fused else self._plain)(f.div_(weight), edges, floor)
        return u.mul_(weight), edges

    def denoised_slab(
        self, f: Tensor, weight: Tensor | float, edges: Tensor, floor: float = 0.0, volumes: int = 1
    ) -> Tensor:
        """The same for one volume, with the field as the engine stores it: [slice, axis, row, column].

        Returns a new state of that form, in which so many `volumes` precede the field. The first is u.
        """
        state = f.new_empty(len(f), volumes + 3, *f.shape[1:])
        field = state[:, volumes:].copy_(edges).transpose(0, 1)
        [state[:, 0]], [found] = self.denoised(f[None], weight, field[None], floor)
        field.copy_(found)
        return state

    def _plain(self, f: Tensor, edges: Tensor, floor: float) -> tuple[Tensor, Tensor]:
        leading = edges.clone()
        for momentum in MOMENTA:
            u = self.divergence(leading).add_(f).clamp_(min=floor)
            previous, edges = edges, shorten(self.add_gradient(leading, u, 1 / self.norm_squared), 1.0)
            leading = previous.lerp_(edges, 1 + momentum)
        return self.divergence(edges).add_(f).clamp_(min=floor), edges

    def _fused(self, f: Tensor, edges: Tensor, floor: float) -> tuple[Tensor, Tensor]:
        """The same, in one sweep over the memory, and not two hundred."""
        from n2i.physics.backends.numba.denoising import Problem, denoise
        from n2i.physics.backends.numba.turning import flat

        if self.axes == 2:  # the batch, as one volume whose slices do not affect each other
            field = torch.cat([torch.zeros_like(f)[None], edges.transpose(0, 1)])
            volume, field = Differences(0.0)._fused(f[None], field[None], floor)
            return volume[0], edges.copy_(field[0, 1:].transpose(0, 1))
        f, edges = f.contiguous(), edges if edges[0, 0, 0].is_contiguous() else edges.contiguous()
        result, last = torch.empty_like(f), f.new_empty(3 * f[0].numel())
        momenta = np.array([*MOMENTA[:-1], 0])  # so that it ends with the field itself
        for given, field, u in zip(f, edges, result, strict=True):
            memory, strides = flat(field)
            arrays = given.numpy().ravel(), u.numpy().ravel(), memory, last.numpy()
            numbers: Any = *strides, *given.shape, float(self.weights[0]), 1 / self.norm_squared, float(floor)
            denoise(Problem(*arrays, *numbers), momenta)
        return result, edges


def shorten(p: Tensor, radius: float) -> Tensor:
    """Cut each pixel's vector back to `radius`, in place."""
    first, *others = p.split(1, dim=1)
    squares = first.square()
    for part in others:
        squares.addcmul_(part, part)
    return p.mul_(squares.clamp_(min=radius**2).rsqrt_().mul_(radius))


def _but_last(f: Tensor, axis: int) -> Tensor:
    return f.narrow(axis, 0, f.shape[axis] - 1)


def blurred(f: Tensor, variance: float, axes: tuple[int, ...] = (-3, -2, -1)) -> Tensor:
    """A volume under a blur over three voxels along each axis. A negative variance sharpens it."""
    for axis in axes if variance else ():
        f = f.add(f.diff(2, axis, f.narrow(axis, 0, 1), f.narrow(axis, -1, 1)), alpha=variance / 2)
    return f
