"""Made-up specks in training patches.

A network that meets only empty air learns to empty it, and then erases a real speck however far it stands
above the noise. FBP is linear, so a speck can be added to the target, and its blurred image to the input.
"""

import numpy as np
import torch
from scipy.ndimage import correlate1d
from torch import Tensor

DIAMETERS = (1.2, 8.0)  # voxels
CONTRASTS = (0.1, 0.6)  # of the material's value
BRIGHT_SHARE = 0.8  # the others are pores
LEAKS = (0.04, 0.13, 0.13)  # what projecting and FBP move into each neighbour, along each axis


def specks(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> Tensor:
    """[2, slice, row, column]: as FBP shows them, and as they are, in a material whose value is 1."""
    result = np.zeros((2, *shape), np.float32)
    for _ in range(count):
        diameter, contrast = (np.exp(rng.uniform(*np.log(span))) for span in (DIAMETERS, CONTRASTS))
        middle, reach = rng.random(3) * shape - 0.5, diameter / 2 + 0.5
        box = [
            slice(max(0, int(at - reach)), min(n, int(at + reach) + 1))
            for at, n in zip(middle, shape, strict=True)
        ]
        distance = np.sqrt(sum((axis - at) ** 2 for axis, at in zip(np.ogrid[box], middle, strict=True)))
        sign = 1 if rng.random() < BRIGHT_SHARE else -1
        result[:, *box] += sign * contrast * (reach - distance).clip(0, 1)
    for axis, leak in enumerate(LEAKS):
        result[0] = correlate1d(result[0], [leak, 1 - 2 * leak, leak], axis)
    return torch.from_numpy(result)


def material_value(f: Tensor) -> Tensor:
    """The mean of what is not air: each voxel counts by its own size."""
    return f.square().sum() / f.abs().sum().clamp_min(torch.finfo(f.dtype).tiny)
