"""A comparison method: held-out views, unweighted."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import mse_loss

from n2i.objectives.base import Batch, Objective, Reconstructor, split_average
from n2i.physics.splits import Split
from n2i.physics.transform import RayTransform


class Sparse2Inverse(Objective):
    """Predict the held-out views from the others (Gruber et al., arXiv 2402.16921).

        loss = mean (A[held] R(g[seen]) - g[held])²

    The true image minimises its expectation. But projection damps fine detail, so the loss hardly feels
    it, and training is slow. Inference averages over the splits.

    Checked against the first author's comparison code (github.com/Nadja1611/Noisier2Inverse) and the LION
    library's version; not against the paper's text. There R is an image network on the FBP; here it is
    any reconstructor.

    >>> import n2i, torch
    >>> from n2i.physics.splits import Splitting
    >>> sizes = dict(detectors=24, detector_spacing=1, image_size=16, pixel_size=1)
    >>> A = RayTransform(n2i.ParallelBeam(angles=torch.arange(8) * torch.pi / 8, **sizes))
    >>> batch = Batch(A(torch.rand(1, 16, 16)), A, Splitting(3, 1).splits(8)[0], torch.Generator())
    >>> Sparse2Inverse()(n2i.networks.UNet(channels=4, depth=2), batch).backward()
    """

    def __call__(self, reconstruct: Reconstructor, batch: Batch) -> Tensor:
        A, y = batch.transform, batch.sinogram
        seen, held = batch.split
        return mse_loss(A[held](reconstruct(y[..., seen, :], A[seen])), y[..., held, :])

    def infer(
        self, reconstruct: Reconstructor, y: Tensor, A: RayTransform, splits: Sequence[Split]
    ) -> Tensor:
        return split_average(reconstruct, y, A, splits)
