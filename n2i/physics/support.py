"""What a scan can say something about: the circle that it sweeps, and the frequencies that it samples."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from n2i.physics.geometry import Geometry


def scanned_circle(geometry: Geometry) -> Tensor:
    """A mask [row, column] of the pixels inside the detector's sweep and the inscribed circle."""
    return torch.as_tensor(geometry.scanned)


def band_limit(x: Tensor) -> Tensor:
    """Take out the pixel-scale chequer pattern, which rays at most angles cannot see.

    Subtracts the part that is high in frequency along both axes, a gain of 1 - sin²(πu) sin²(πv).
    """
    padded = pad(x.reshape(-1, 1, *x.shape[-2:]), (1, 1, 1, 1), mode="replicate")
    return x - padded.diff(2, -1).diff(2, -2).reshape(x.shape) / 16
