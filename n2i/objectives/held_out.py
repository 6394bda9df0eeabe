"""The error on held-out views, which has no bias."""

import math

from torch import Tensor

from n2i.objectives.base import Batch, Objective, Reconstructor
from n2i.physics.coverage import column_shares, is_offset
from n2i.physics.fbp import ramp_filter
from n2i.physics.geometry import Geometry
from n2i.physics.transform import RayTransform


class HeldOutViews(Objective):
    """Predict the held-out views themselves, and weight the error by the ramp filter.

        r = A[held] R(g[seen]) - g[held],    loss = mean(r · ramp(r))

    Its expectation over the held-out noise is the noise-free loss plus a constant, and the true image
    minimises that. The ramp makes it as well conditioned as an error in the image, which it approximates.
    """

    def __call__(self, reconstruct: Reconstructor, batch: Batch) -> Tensor:
        A, y = batch.transform, batch.sinogram
        seen, held = batch.split
        return view_error(reconstruct(y[..., seen, :], A[seen]), y[..., held, :], A[held])


def view_error(image: Tensor, y: Tensor, A: RayTransform) -> Tensor:
    """The ramp-weighted error of an image against views, scaled like the image's mean squared error."""
    return residual_error(A(image) - y, A.geometry)


def residual_error(r: Tensor, geometry: Geometry) -> Tensor:
    if is_offset(geometry):  # lines measured twice count once, and the short side's edge is no step
        r = r * r.new_tensor(2 * column_shares(geometry)).sqrt()
    return (r * ramp_filter(r)).mean() * math.pi * geometry.detectors / (2 * geometry.half_width) ** 2
