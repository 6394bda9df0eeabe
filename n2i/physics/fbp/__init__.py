"""Filtered backprojection: one method for each kind of orbit, and the filter that they share."""

from typing import Any, Protocol

import torch
from torch import Tensor

from n2i.physics.backends import Kernels
from n2i.physics.fbp.circular import RampFBP
from n2i.physics.fbp.filtering import FILTERS, FBPSettings, Weighting, ramp_filter
from n2i.physics.fbp.iterated import IteratedFBP
from n2i.physics.fbp.orbit import OrbitFBP
from n2i.physics.geometry import Geometry, VectorBeam

__all__ = ["FILTERS", "FBPMethod", "FBPSettings", "RampFBP", "Weighting", "method_for", "ramp_filter"]


class FBPMethod(Protocol):
    """For the geometries of its kind."""

    def share(self, y: Tensor, geometry: Any, views: range, settings: FBPSettings) -> Tensor:
        """What the `views` of the scan, which y holds, add to its FBP. It is differentiable."""

    def peak(
        self, geometry: Any, views: int, batch: int, device: torch.device, settings: FBPSettings
    ) -> float:
        """The most float32 values that a share of so many views holds at once, its result included."""


def method_for(geometry: Geometry, kernels: Kernels) -> FBPMethod:
    if isinstance(geometry, VectorBeam):
        return OrbitFBP(kernels) if geometry.has_local_fbp else IteratedFBP(kernels)
    return getattr(kernels, "fbp", RampFBP(kernels))
