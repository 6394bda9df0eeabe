"""Made-up specks in training patches.

A network that meets only empty air learns to empty it, and then erases a real speck however far it stands
above the noise. FBP is linear, so a speck can be added to the target, and its blurred image to the input.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import correlate1d
from torch import Tensor

DIAMETERS = (1.2, 8.0)  # voxels
CONTRASTS = (0.1, 0.6)  # of the material's value
BRIGHT_SHARE = 0.8  # the others are pores
LEAKS = (0.04, 0.13, 0.13)  # what projecting and FBP move into each neighbour, along each axis


def specks(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> Tensor:
    """[2, slice, row, column]: as FBP shows them, and as they are, in a material whose value is 1."""
    diameters = 1 / rng.uniform(1 / DIAMETERS[1], 1 / DIAMETERS[0], count)  # small ones are erased first
    contrasts = np.exp(rng.uniform(np.log(CONTRASTS[0]), np.log(CONTRASTS[1]), count))
    contrasts[rng.random(count) >= BRIGHT_SHARE] *= -1
    middles, sharp = rng.random((count, 3)) * shape - 0.5, np.zeros(shape, np.float32)
    _add_balls(sharp, middles, diameters / 2, contrasts)
    result = np.stack([sharp, sharp])
    for axis, leak in enumerate(LEAKS):
        result[0] = correlate1d(result[0], [leak, 1 - 2 * leak, leak], axis)
    return torch.from_numpy(result)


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
