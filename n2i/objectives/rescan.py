"""The objective of our best recipe."""

import math

from torch import Tensor
from torch.nn.functional import mse_loss

from n2i.errors import InputError
from n2i.objectives.base import Batch, Objective, Reconstructor
from n2i.objectives.held_out import HeldOutViews, view_error
from n2i.objectives.synthetic import fresh_noise, rotated, uniform

SHRINK = (1.2, 1.8)


class Rescan(Objective):
    """The error on held-out views, and the error on a made-up scan of the network's own image, shrunk.

        f = R(g[seen]),    x = T f,    loss = HeldOutViews + weight · mean (R(A x + η) - x)²

    T rotates f and shrinks it, η is fresh noise like the scan's, and no gradient passes through x. Held-out
    views are a true but noisy teacher, and a small data set holds little else. The second term is a quiet
    one with endless new noise, from all views. Shrinking makes f's edges as sharp as real ones, so that the
    network is not taught its own blur. It is kin to equivariant imaging (Chen et al., arXiv 2103.14756).

    Args:
        weight: Of the second term.
    """

    def __init__(self, weight: float = 2.0) -> None:
        if not 0 <= weight < math.inf:
            raise InputError(f"Rescan's weight is {weight}. Give a weight of zero or more.")
        self.weight = weight

    def __call__(self, reconstruct: Reconstructor, batch: Batch) -> Tensor:
        A, y = batch.transform, batch.sinogram
        seen, held = batch.split
        f = reconstruct(y[..., seen, :], A[seen])
        x = rotated(f.detach(), batch, uniform(*SHRINK, batch), "bicubic").relu()
        again = reconstruct(A(x) + fresh_noise(batch), A)
        return view_error(f, y[..., held, :], A[held]) + self.weight * mse_loss(again, x)

    def validation_loss(self, reconstruct: Reconstructor, batch: Batch) -> Tensor:
        return HeldOutViews()(reconstruct, batch)
