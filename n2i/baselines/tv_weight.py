"""Choosing TV's α from the scan alone."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from n2i.baselines.chambolle_pock import Preconditioned
from n2i.errors import InputError
from n2i.physics.fbp import ramp_filter
from n2i.physics.geometry import Geometry, Views
from n2i.physics.transform import RayTransform, checked

MAX_OCTAVES = 7  # searched on either side of the first guess
TOLERANCE = 1e-3  # enough to rank values of α that are an octave apart
MAX_ITERATIONS = 60


@torch.no_grad()
def choose_alpha(
    y: Tensor,
    A: RayTransform,
    held: Views | Tensor,
    slice_spacing: float | None = None,
    *,
    watched: Tensor | float = 1.0,
) -> float:
    """The α with which TV best predicts views that it has not seen, by mean(r · ramp(r)) of their residual.

    It walks by factors of two from a guess made from the noise level, which takes three to five solves.

    Args:
        y: [..., view, detector]. All slices get the one α.
        A: Its ray transform.
        held: The views to hold out, such as `slice(0, None, 5)`. The α returned is for all views.
        slice_spacing: As `TV` takes it.
        watched: A mask [row, column] of the pixels that must converge. Those that few rays cross are slow.
    """
    y = checked(y, A.geometry.sinogram_shape, "sinogram")
    is_held = np.zeros(A.geometry.views, bool)
    is_held[held.cpu().numpy() if isinstance(held, Tensor) else held] = True
    if is_held.all() or not is_held.any():
        raise InputError(f"{is_held.sum()} of {len(is_held)} views are held out. Hold out some, but not all.")
    if not y.isfinite().all():
        raise InputError("The sinogram holds NaN or infinite values. Replace them before TV.")
    seen, unseen = np.flatnonzero(~is_held), np.flatnonzero(is_held)
    solver, guess = Preconditioned(y[..., seen, :], A[seen], slice_spacing), _guess(y, A[seen].geometry)

    def error(octave: int) -> float:
        f, _ = solver.solve(guess * 2.0**octave, TOLERANCE, MAX_ITERATIONS, watched)
        residual = A[unseen](f) - y[..., unseen, :]
        return float((residual * ramp_filter(residual)).mean())

    octave = lowest_octave(error)
    # The noise that the penalty must outweigh grows with the root of the number of views.
    return guess * 2.0**octave * math.sqrt(len(is_held) / len(seen))


def lowest_octave(error: Callable[[int], float], reach: int = MAX_OCTAVES) -> float:
    """Walks downhill from 0 in whole steps, and places the least error between the last three."""
    error, best = cache(error), 0
    direction = -1 if error(0) > error(-1) else 1
    while abs(best) < reach and error(best + direction) < error(best):
        best += direction
    return best + _vertex(error(best - 1), error(best), error(best + 1))


def _guess(y: Tensor, geometry: Geometry) -> float:
    """About half the standard deviation of the backprojected noise."""
    noise = float(y.diff(n=2).square().mean().sqrt()) / math.sqrt(6)
    rays_per_pixel = geometry.views * geometry.pixel_size / geometry.axis_spacing
    return (noise if noise > 0 else 1.0) * geometry.pixel_size * math.sqrt(rays_per_pixel) / 2


def _vertex(before: float, middle: float, after: float) -> float:
    """Where the parabola through three values at -1, 0 and 1 is lowest."""
    curvature = before - 2 * middle + after
    return min(max((before - after) / (2 * curvature), -1.0), 1.0) if curvature > 0 else 0.0
