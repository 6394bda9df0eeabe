"""The error on held-out views, carried by patches."""

import torch
from torch import Tensor

from n2i.objectives.held_out import HeldOutViews
from n2i.physics.geometry import ConeBeam
from n2i.physics.support import scanned_circle
from n2i.physics.transform import RayTransform


class HeldOutPatches(HeldOutViews):
    """HeldOutViews at a cost that does not grow with the scan.

        T = f₀ + FBP[held] (g[held] - A[held] f₀),    loss = mean (R(g[seen]) - T)²  over a patch

    f₀ is R(g[seen]) as it was a while ago. At f₀ this has the gradient of HeldOutViews, up to a factor, and
    so none of the blur and streaks of Noise2Inverse's target: A[held] f₀ has them too, and they cancel.
    Between two renewals of T a step needs no projector. On whole sinograms, it is HeldOutViews itself.

    Args:
        specks: Made-up ones in each patch, so that the network does not learn that air is empty.
    """

    def __init__(self, specks: int = 0) -> None:
        self.specks = specks

    def target(self, f: Tensor, y: Tensor, A: RayTransform) -> Tensor:
        """T, from slices f₀ [slice, row, column] and the held-out views of the rows that they need."""
        return f + A.fbp(y - projected(f, A), tall=True)

    def on_patches(self, result: Tensor, target: Tensor, weight: Tensor) -> Tensor:
        return ((result - target) * weight).square().mean()


def projected(f: Tensor, A: RayTransform) -> Tensor:
    """A f within the scanned circle. A cone's rays leave a slab, so there its end slices are continued.

    What they miss by lies outside the slab, where FDK puts it back.
    """
    f, geometry = f * scanned_circle(A.geometry).to(f), A.geometry
    if not isinstance(geometry, ConeBeam):
        return A(f)
    crossed = geometry.crossed(range(geometry.rows))
    nearest = (torch.tensor(crossed, device=f.device) - geometry.slices.start).clamp(0, len(f) - 1)
    return A.replace(geometry=geometry.replace(slices=crossed))(f[nearest])
