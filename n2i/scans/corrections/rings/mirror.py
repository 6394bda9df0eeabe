"""A tube or a wire on the axis is the same in every view, as a stripe is. But it is so on both sides."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


def mirrored(profile: NDArray[Any], axis: float, order: int = 1) -> NDArray[Any]:
    """What lies opposite each column, by a spline of this order. Zero where that is off the detector."""
    return np.asarray(ndimage.map_coordinates(profile, [2 * axis - np.arange(len(profile))], order=order))
