"""The error on held-out views, carried by patches."""

from torch import Tensor

from n2i.objectives.base import Batch, Reconstructor
from n2i.objectives.faults import explainable, trusted_part
from n2i.objectives.held_out import HeldOutViews
from n2i.objectives.slabs import middle, post_processing, projected
from n2i.objectives.targets import PatchBatch, Targets
from n2i.physics.transform import RayTransform


class HeldOutPatches(HeldOutViews):
    """HeldOutViews at a cost that does not grow with the scan.

        T = f₀ + FBP[held] (g[held] - A[held] f₀),    loss = mean (R(g[seen]) - T)²  over a patch

    f₀ is a result of the network as it was a while ago. At f₀ this has the gradient of HeldOutViews, up to a
    factor, and so none of the blur and streaks of Noise2Inverse's target: A[held] f₀ has them too, and they
    cancel. Between two refreshes of T a step needs no projector. On whole sinograms, it is HeldOutViews.

    Where a minority of the views is held out, f₀ is made from all of them. R(g[seen]) errs most in just the
    directions that are held out, which their FBP counts several times: T would have a skin at each edge.

    Args:
        specks: Made-up ones in each patch, so that the network does not learn that air is empty.
    """

    def __init__(self, specks: int = 0) -> None:
        self.specks = specks

    def __call__(self, reconstruct: Reconstructor, batch: Batch | PatchBatch) -> Tensor:
        if isinstance(batch, Batch):
            return super().__call__(reconstruct, batch)
        return self.on_patches(post_processing(reconstruct).refine(batch.inputs), batch.target, batch.weight)

    def make_callback(self) -> Targets:
        return Targets(self.target, self.specks)

    def target(
        self, f: Tensor, y: Tensor, A: RayTransform, columns: range | None = None, weights: Tensor | float = 1
    ) -> Tensor:
        """T, from slices f₀ [slice, row, column] and the held-out views of the rows that they need.

        If only some `columns` were measured, it is cut to the square that those can be trusted in.
        """
        residual = explainable((y - projected(f, A)) * weights, columns)
        inner = trusted_part(A, len(y), columns)
        return middle(f, inner.geometry.image_size) + inner.fbp(residual, tall=True)

    def on_patches(self, result: Tensor, target: Tensor, weight: Tensor) -> Tensor:
        return ((result - target) * weight).square().mean()
