"""A comparison method: add noise, and learn to take away twice as much."""

import math

from torch import Tensor

from n2i.errors import InputError
from n2i.objectives.base import Batch, Objective, Reconstructor
from n2i.objectives.synthetic import fresh_noise


class Noisier2Inverse(Objective):
    """Reconstruct from noisier data, against an extrapolated target (Gruber et al., arXiv 2503.19468).

        z = g + η,    r = A R(z) - (2g - z),    loss = mean r² + sobolev · mean |∇r|²

    If η is Gaussian like the scan's own noise, the noise in 2g - z is independent of z, so the target
    stands in for the clean data. It splits no views. Inference runs once, on g itself; the authors also
    try it on z.

    Checked against the paper's abstract, the first author's code (github.com/Nadja1611/Noisier2Inverse)
    and the LION library's version. Departures: η is white, with a σ estimated from each scan, where the
    paper knows the noise's law and lets it be correlated; and ∇ is forward differences along views and
    detector, added as in the usual H¹ norm, where the author's code takes central ones.

    Args:
        sobolev: The weight of the gradient term. Zero leaves the mean squared error.

    >>> import n2i, torch
    >>> from n2i.physics.splits import Splitting
    >>> sizes = dict(detectors=24, detector_spacing=1, image_size=16, pixel_size=1)
    >>> A = n2i.RayTransform(n2i.ParallelBeam(angles=torch.arange(8) * torch.pi / 8, **sizes))
    >>> batch = Batch(A(torch.rand(1, 16, 16)), A, Splitting(3, 1).splits(8)[0], torch.Generator())
    >>> Noisier2Inverse()(n2i.networks.UNet(channels=4, depth=2), batch).backward()
    """

    def __init__(self, sobolev: float = 1.0) -> None:
        if not 0 <= sobolev < math.inf:
            raise InputError(f"Noisier2Inverse's sobolev is {sobolev}. Give a weight of zero or more.")
        self.sobolev = sobolev

    def __call__(self, reconstruct: Reconstructor, batch: Batch) -> Tensor:
        A, y = batch.transform, batch.sinogram
        z = y + fresh_noise(batch)
        r = A(reconstruct(z, A)) - (2 * y - z)
        return r.square().mean() + self.sobolev * sum(r.diff(dim=axis).square().mean() for axis in (-2, -1))
