"""A comparison method: held-out views, and a rotated copy of the result as a second example."""

import math

from torch import Tensor
from torch.nn.functional import mse_loss

from n2i.errors import InputError
from n2i.objectives.base import Batch, Objective, Reconstructor
from n2i.objectives.synthetic import fresh_noise, rotated


class Equivariance2Inverse(Objective):
    """Fit held-out views, and recover a rotated copy from a new scan of it (Schut et al., arXiv 2510.23317).

        f = R(g[seen]),    loss = mean (A[held] f - g[held])² + λ · mean (R(A T f + η) - T f)²

    T rotates by a random angle and η is new noise. The second term teaches what a limited range of angles
    leaves unmeasured. A step runs the network twice. Inference runs it once, on all views.

    Checked against the LION library's version, which cites the paper and its authors' code; not against
    either of those. Departures: it holds out the batch's split, where the original holds out one view
    (the split 511:1 does that for 512 views); and η is white, with a σ estimated from each scan, where the
    original measures it in the background and can blur it as the detector does.

    Args:
        equivariance: λ, with line integrals measured in half image widths. The paper tunes it for each
            data set. The default is not tuned: at 248², it makes both terms feel fine detail about equally.

    >>> import n2i, torch
    >>> from n2i.physics.splits import Splitting
    >>> sizes = dict(detectors=24, detector_spacing=1, image_size=16, pixel_size=1)
    >>> A = n2i.RayTransform(n2i.ParallelBeam(angles=torch.arange(8) * torch.pi / 8, **sizes))
    >>> batch = Batch(A(torch.rand(1, 16, 16)), A, Splitting(7, 1).splits(8)[0], torch.Generator())
    >>> Equivariance2Inverse()(n2i.networks.UNet(channels=4, depth=2), batch).backward()
    """

    def __init__(self, equivariance: float = 0.01) -> None:
        if not 0 <= equivariance < math.inf:
            raise InputError(
                f"Equivariance2Inverse's equivariance is {equivariance}. Give a weight of zero or more."
            )
        self.equivariance = equivariance

    def __call__(self, reconstruct: Reconstructor, batch: Batch) -> Tensor:
        A, y = batch.transform, batch.sinogram
        seen, held = batch.split
        f = reconstruct(y[..., seen, :], A[seen])
        misfit = mse_loss(A[held](f), y[..., held, :]) / A.geometry.half_width**2
        x = rotated(f, batch)
        return misfit + self.equivariance * mse_loss(reconstruct(A(x) + fresh_noise(batch), A), x)
