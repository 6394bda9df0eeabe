"""How sharp a volume's edges are, against the sharpest that the means over its voxels can be.

Across a flat step, the differences between such means spread with a known variance. A blur adds its own
variance to that, and an overshoot takes some away. Thin walls and texture say nothing, and are left out.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter

from n2i.evaluation.stored import Array

REACH = 2  # differences on each side of an edge's largest, that belong to it
STRONG = 0.4  # of the 99th percentile of the steps' heights
FACING = 0.7  # the least squared cosine between an edge's normal and the line that crosses it
FLAT, RINGING = 0.08, 1.6  # of a step's height: the most for a difference beside it, and for the sum of all
LEAST_EDGES = 200
INTERPOLATION_BLUR = 1 / 6  # the variance that a cone's projector adds between voxels, and no detector does


def edge_blur(volume: Array) -> float:
    """The variance of the blur of its strong edges, in voxels squared. Zero if it has too few of them."""
    if min(volume.shape[1:]) < 2 * REACH + 4:
        return 0.0
    smooth = gaussian_filter(volume, 1)
    slopes = np.stack([np.diff(smooth, axis=a, append=smooth.take([-1], a)) ** 2 for a in range(3)])
    facing = slopes / slopes.sum(0).clip(np.finfo(volume.dtype).tiny)
    blurs = np.concatenate([_along_rows(volume, facing[2]), _along_rows(volume.mT, facing[1].mT)])
    return float(np.median(blurs)) if len(blurs) >= LEAST_EDGES else 0.0


def _along_rows(volume: Array, facing: Array) -> Array:
    profiles = sliding_window_view(np.diff(volume), 2 * REACH + 3, -1)
    heights, facing = profiles[..., 1:-1].sum(-1), facing[..., REACH + 1 : -REACH - 2]
    strong = (np.abs(heights) > STRONG * np.quantile(np.abs(heights), 0.99)) & (facing > FACING)
    profiles, facing = profiles[strong] / heights[strong][:, None], facing[strong]
    sizes, offsets = np.abs(profiles), np.arange(-REACH, REACH + 1)
    steps = (sizes.argmax(1) == REACH + 1) & (sizes[:, [0, -1]].max(1) < FLAT) & (sizes.sum(1) < RINGING)
    spread = profiles[:, 1:-1] @ offsets**2 - (profiles[:, 1:-1] @ offsets) ** 2
    # The difference spreads it by a twelfth along the line, and the voxel by a twelfth along the normal.
    return ((spread - 1 / 12) * facing - 1 / 12)[steps]
