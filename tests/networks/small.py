"""Networks and scans small enough to try in every combination."""

import math
from functools import partial

import numpy as np
import torch

from n2i.networks import LearnedPrimalDual, MultiscalePrimalDual, PerSplitPrimalDual, UNet
from n2i.physics.geometry import FanBeam, ParallelBeam
from tests.physics.cases import noise

NETWORKS = {
    "unet": partial(UNet, 3, 3),
    "lpd": partial(LearnedPrimalDual, 3, 2, 2),
    "lpd-adjoint": partial(LearnedPrimalDual, 3, 1, 2, backprojection="adjoint"),
    "per-split-dual": partial(PerSplitPrimalDual, "dual", 3, 3, 1, 2),
    "per-split-primal": partial(PerSplitPrimalDual, "primal", 3, 3, 1, 2),
    "multiscale": partial(MultiscalePrimalDual, 4, 2, 2),
}


def fan(size=16, views=24, **changes):
    angles = (np.arange(views) + 0.5) * 2 * math.pi / views
    grid = {"detectors": 2 * size, "detector_spacing": 2.5 / size, "image_size": size, "pixel_size": 2 / size}
    return FanBeam(angles=angles, source_distance=3, detector_distance=1, **grid).replace(**changes)


def parallel(size=16, views=24, **changes):
    grid = {"detectors": 2 * size, "detector_spacing": 1.5 / size, "image_size": size, "pixel_size": 2 / size}
    return ParallelBeam(angles=np.arange(views) * math.pi / views, **grid).replace(**changes)


GEOMETRIES = {
    "fan": fan(),
    "parallel": parallel(15, 22),
    "uneven-off-centre": fan(angles=np.random.default_rng(0).uniform(0, 2 * math.pi, 19), center=17.3),
}


def disc(size):
    """A sharp, off-centre disc that stays inside the image however it is turned."""
    row, column = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    return torch.tensor(np.hypot(row - 0.2, column + 0.1) < 0.5, dtype=torch.float32)


def stirred(network):
    """With every weight random. A new network's last layers are zero, which would hide all the others."""
    with torch.no_grad():
        for seed, parameter in enumerate(network.parameters()):
            parameter.copy_(0.1 * noise(*parameter.shape, seed=seed) + 0.02)
    return network
