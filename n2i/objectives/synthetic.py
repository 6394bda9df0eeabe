"""New images and new noise, for the objectives that make up scans of their own.

Each draw is shared by the whole batch, so a step is the same however its slices are dealt to processes.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from n2i.objectives.base import Batch
from n2i.physics.noise import estimate_sigma


def fresh_noise(batch: Batch) -> Tensor:
    """New white noise, as strong as that in each of the batch's scans."""
    y = batch.sinogram
    return estimate_sigma(y) * torch.randn(y.shape[1:], generator=batch.generator).to(y)


def uniform(low: float, high: float, batch: Batch) -> float:
    return low + (high - low) * float(torch.rand((), generator=batch.generator))


def rotated(images: Tensor, batch: Batch, shrink: float = 1.0, mode: str = "bilinear") -> Tensor:
    """Images [..., row, column] rotated by a random angle, and made `shrink` times smaller."""
    angle = uniform(0, 2 * math.pi, batch)
    cos, sin = shrink * math.cos(angle), shrink * math.sin(angle)
    with torch.autocast(images.device.type, enabled=False):
        matrix = images.new_tensor([[[cos, -sin, 0], [sin, cos, 0]]])
        planes = images.reshape(1, -1, *images.shape[-2:])
        grid = affine_grid(matrix, list(planes.shape), align_corners=False)
        return grid_sample(planes, grid, mode, align_corners=False).reshape(images.shape)
