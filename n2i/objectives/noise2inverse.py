"""The paper's objective."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import mse_loss

from n2i.objectives.base import Batch, Objective, Reconstructor, split_average
from n2i.objectives.slabs import post_processing
from n2i.objectives.targets import PatchBatch, Targets
from n2i.physics.splits import Split
from n2i.physics.transform import RayTransform


class Noise2Inverse(Objective):
    """Predict the FBP of the held-out views from the others (Hendriksen et al., arXiv 2001.11801).

        loss = mean (R(g[seen]) - FBP(g[held]))²

    The two sides' noise is independent, so only the object can be learned; but so are the blur and the
    streaks of an FBP from few views. Inference averages over the splits. On volumes it trains on patches of
    the two FBPs.
    """

    def __call__(self, reconstruct: Reconstructor, batch: Batch | PatchBatch) -> Tensor:
        if isinstance(batch, PatchBatch):
            error = post_processing(reconstruct).refine(batch.inputs) - batch.target
            return (error * batch.weight).square().mean()
        A, y = batch.transform, batch.sinogram
        seen, held = batch.split
        return mse_loss(reconstruct(y[..., seen, :], A[seen]), A[held].fbp(y[..., held, :]))

    def make_callback(self) -> Targets:
        return Targets(self.target, specks=0)

    def target(self, f: Tensor, y: Tensor, A: RayTransform, **faults: object) -> Tensor:
        """Of a block's patches, from its held-out views. The network's own result f has no part in it."""
        return A.fbp(y, tall=True)

    def infer(
        self, reconstruct: Reconstructor, y: Tensor, A: RayTransform, splits: Sequence[Split]
    ) -> Tensor:
        return split_average(reconstruct, y, A, splits)
