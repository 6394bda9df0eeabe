"""Filtered backprojection. In a cone it is FDK."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from n2i.passes import Apply, Engine, LazyArray, LazyScan
from n2i.passes.engine import Method
from n2i.volumes.fitting import Fitted, Fitter, Task
from n2i.volumes.options import Options

REACH = 4  # of the Gaussian, in σ


def fbp(scan: LazyScan, engine: Engine, filter: str = "ram-lak") -> LazyArray:
    if scan.tall and filter == "ram-lak":
        return scan.fbp()
    return scan.A.fbp(scan.y, filter=filter, tall=scan.tall)


def smoothed_fbp(scan: LazyScan, engine: Engine, filter: str, sigmas: Sequence[float]) -> LazyArray:
    """`sigmas` are in voxels: within a slice, and along the axis if that differs."""

    def smooth(slab: Tensor) -> Tensor:
        widths = sigmas[-1], sigmas[0], sigmas[0]
        return torch.from_numpy(gaussian_filter(slab.cpu().numpy(), widths, mode="nearest", truncate=REACH))

    halo = math.ceil(REACH * sigmas[-1])
    return Apply(smooth, fbp(scan.widened(halo), engine, filter), halo=halo, copies=1)


def fbp_as_asked(options: Options) -> Method:
    if options.sigmas:
        return partial(smoothed_fbp, filter=options.filter, sigmas=options.sigmas)
    return fbp if options.filter == "ram-lak" else partial(fbp, filter=options.filter)


class FBPFitter(Fitter):
    def fit(self, task: Task) -> Fitted:
        return Fitted(fbp_as_asked(self.options), {})


METHOD = FBPFitter
