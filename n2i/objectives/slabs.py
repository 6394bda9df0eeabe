"""Comparing a slab of slices with its views, whose rays may leave it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from n2i.errors import InputError
from n2i.networks.base import PostProcessing
from n2i.objectives.base import Batch
from n2i.objectives.faults import explainable
from n2i.objectives.held_out import residual_error
from n2i.physics.geometry import VolumeGeometry
from n2i.physics.support import scanned_circle
from n2i.physics.transform import RayTransform, quickest


def slab_error(
    model: Any, batch: Batch, columns: range | None = None, weights: Tensor | float = 1.0
) -> Tensor:
    """The error on the held-out views of one slab [1, detector row, view, column], over its noise."""
    [y], A, (seen, held) = batch.sinogram, quickest(batch.transform, batch.sinogram.device), batch.split
    stages = post_processing(model).inputs(y[:, seen], A[seen])
    error = volume_error(model.network.refine(stages[-1]), y[:, held], A[held], columns, weights)
    return error / noise_level(stages[0][0]) ** 2


def volume_error(
    f: Tensor, y: Tensor, A: RayTransform, columns: range | None = None, weights: Tensor | float = 1.0
) -> Tensor:
    """The ramp-weighted error of a slab against views, as far as a volume could explain them."""
    with torch.autocast(f.device.type, enabled=False):
        residual = _within_slab((projected(f, A) - y) * weights, A.geometry.stacked(len(y)))
        return residual_error(explainable(residual, columns), A.geometry)


def post_processing(model: Any) -> PostProcessing:
    if not isinstance(model.network, PostProcessing):
        raise InputError(
            "Patches train a volume network, such as VolumeUNet. Use one, or data without patches."
        )
    return model.network


def projected(f: Tensor, A: RayTransform) -> Tensor:
    """A f within the scanned circle. A cone's rays leave a slab, so there its end slices are continued.

    What they miss by lies outside the slab, where FDK puts it back.
    """
    f, geometry = f * scanned_circle(A.geometry).to(f), A.geometry.stacked(len(f))
    crossed = geometry.crossed(range(geometry.rows))
    nearest = (torch.tensor(crossed, device=f.device) - geometry.slices.start).clamp(0, len(f) - 1)
    return A.replace(geometry=geometry.replace(slices=crossed))(f[nearest])


def middle(f: Tensor, size: int) -> Tensor:
    """The square of that side about the axis."""
    start = (max(f.shape[-2:]) - size) // 2
    return f[..., start : f.shape[-2] - start, start : f.shape[-1] - start]


def noise_level(fbp: Tensor) -> Tensor:
    """About the σ of the noise. Dividing by it makes every scan count alike, whatever its units."""
    margin = fbp.shape[-1] // 6
    inner = slice(margin, -margin or None)
    level = fbp[:, inner, inner].diff().cpu().double().square().mean().sqrt()
    return level.where(level > 0, 1.0).to(fbp)


def _within_slab(residual: Tensor, geometry: VolumeGeometry) -> Tensor:
    """Of the rays that stay within the slab, or else of those that leave it least. Others are cut or zero."""
    beyond = geometry.overshoots()
    kept = beyond == beyond.min()
    rows, views = (np.flatnonzero(kept.any(axis)) for axis in (1, 0))
    box = slice(rows[0], rows[-1] + 1), slice(None) if kept.shape[1] == 1 else slice(views[0], views[-1] + 1)
    return residual[box] * torch.from_numpy(kept[box][..., None]).to(residual.device)
