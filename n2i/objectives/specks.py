"""Made-up specks in training patches.

A network that meets only empty air learns to empty it, and then erases a real speck however far it stands
above the noise. FBP is linear, so a speck can be added to the target, and its blurred image to the input.
Most go where the volume is plain. In a texture they would only drown what there is to learn.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import correlate1d
from torch import Tensor

DIAMETERS = (1.2, 8.0)  # voxels
WIDEST_CUT = 10.0  # voxels: of a speck in a thin patch
CONTRASTS = (0.1, 0.6)  # of the material's value
BRIGHT_SHARE = 0.8  # the others are pores
ANYWHERE = 16  # specks of a patch, at most, whose place need not be plain
LEAKS = (0.04, 0.13, 0.13)  # what projecting and FBP move into each neighbour, along each axis


def specks(plain: NDArray[np.bool_], count: int, rng: np.random.Generator) -> Tensor:
    """[2, slice, row, column]: as FBP shows them, and as they are, in a material whose value is 1.

    `plain` is a mask of the patch, and `count` is for one that is plain throughout.
    """
    if len(plain) < DIAMETERS[1]:  # a few slices cut more of the large ones
        diameters = _log_uniform(DIAMETERS[0], WIDEST_CUT, count, rng)
    else:  # small ones are erased first
        diameters = 1 / rng.uniform(1 / DIAMETERS[1], 1 / DIAMETERS[0], count)
    contrasts = _log_uniform(*CONTRASTS, count, rng)
    contrasts[rng.random(count) >= BRIGHT_SHARE] *= -1
    places, sharp = rng.random((count, 3)) * plain.shape, np.zeros(plain.shape, np.float32)
    kept = plain[*places.astype(int).T] | (np.arange(count) < ANYWHERE)
    _add_balls(sharp, places[kept] - 0.5, diameters[kept] / 2, contrasts[kept])
    result = np.stack([sharp, sharp])
    for axis, leak in enumerate(LEAKS):
        result[0] = correlate1d(result[0], [leak, 1 - 2 * leak, leak], axis)
    return torch.from_numpy(result)


def _log_uniform(low: float, high: float, count: int, rng: np.random.Generator) -> NDArray[Any]:
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def _add_balls(
    volume: NDArray[np.float32], middles: NDArray[Any], radii: NDArray[Any], values: NDArray[Any]
) -> None:
    """Those that need boxes of one size are drawn at once."""
    sides = np.ceil(2 * radii + 1).astype(int)
    for side in np.unique(sides):
        own = sides == side
        corners = np.ceil(middles[own] - side / 2).astype(int)
        places = corners[:, None] + np.indices([side] * 3).reshape(3, -1).T
        cover = (radii[own, None] + 0.5 - np.linalg.norm(places - middles[own, None], axis=-1)).clip(0, 1)
        hit = (cover > 0) & ((places >= 0) & (places < volume.shape)).all(-1)
        np.add.at(volume, tuple(places[hit].T), (values[own, None] * cover)[hit].astype(np.float32))


def material_value(f: Tensor) -> Tensor:
    """The mean of what is not air: each voxel counts by its own size."""
    return f.square().sum() / f.abs().sum().clamp_min(torch.finfo(f.dtype).tiny)
