"""The FBPs that a block's targets need, at less than their cost one by one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import interpolate

from n2i.physics.angles import angle_order
from n2i.physics.transform import RayTransform
from n2i.ticks import ticking

LEAST_VIEWS, LONGEST_PERIOD = 12, 20  # in a class of views; and the most classes
COARSER = 4


def subset_fbps(y: Tensor, A: RayTransform, subsets: Sequence[NDArray[np.int64]]) -> list[Tensor]:
    """The FBP of each subset of the views. It has nothing of the other views, not even by rounding.

    On a circle, subsets that repeat every p views are made of the same p classes. Each class is backprojected
    once, and counts by the gaps beside it. With equal weights the gaps would leave far stronger streaks.
    """
    order = angle_order(A.geometry)
    member = np.array([np.isin(order, subset) for subset in subsets])
    periods = range(1, min(LONGEST_PERIOD, len(order) // LEAST_VIEWS) + 1)
    period = next((p for p in periods if np.array_equal(member[:, p:], member[:, :-p])), None)
    if not (period and len(subsets) > 1 and A.geometry.stacked(len(y)).planar_rows):
        return [A[subset].fbp(y[:, subset], tall=True) for subset in ticking(subsets)]
    shares, results = np.zeros((len(subsets), period)), dict[int, Tensor]()
    for own, classes in zip(shares, map(np.flatnonzero, member[:, :period]), strict=True):
        gaps = np.diff(classes, append=classes[0] + period)
        own[classes] = (gaps + np.roll(gaps, 1)) / (2 * period)
    for kind in ticking(np.flatnonzero(shares.any(0))):
        image = A[order[kind::period]].fbp(y[:, order[kind::period]], tall=True)
        for k in np.flatnonzero(shares[:, kind]).tolist():
            share = float(shares[k, kind])
            results[k] = results[k].add_(image, alpha=share) if k in results else share * image
    return [results[k] for k in range(len(subsets))]


def coarse_fbp(y: Tensor, A: RayTransform) -> Tensor:
    """Only the broad shapes. They are free of streaks, which would project as a false detail."""
    size, small = A.geometry.image_size, -(-A.geometry.image_size // COARSER)
    geometry = A.geometry.replace(image_size=small, pixel_size=A.geometry.pixel_size * size / small)
    f = A.replace(geometry=geometry).fbp(y, "hann", 1 / COARSER, tall=True)
    return interpolate(f[None], (size, size), mode="bilinear")[0]
