"""What stands in for FBP where the views turn about no axis: a few preconditioned iterations.

They solve AᵀSA f = AᵀS g, where S filters each view with a radial ramp: the exact filter for views from all
over a sphere. Chebyshev's iteration has fixed coefficients, so the result is linear in g, as an FBP is.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor

from n2i.physics.backends import Kernels, projector
from n2i.physics.fbp.filtering import GPU_FFT_COPIES, FBPSettings, window
from n2i.physics.geometry import VectorBeam
from n2i.physics.resident import resident

ITERATIONS, CONDITION = 12, 25.0  # what the views measure a 25th as well as the best is then within 2%
NORM_TOLERANCE, NORM_MARGIN = 0.05, 1.1
# Cycles per voxel past which the ramp is level: for each view per voxel across, and at most.
KNEE, HIGHEST_KNEE = 0.3, 0.25


class IteratedFBP(NamedTuple):
    """Whatever the slices, it solves for the whole grid."""

    kernels: Kernels

    def share(self, y: Tensor, geometry: VectorBeam, views: range, settings: FBPSettings) -> Tensor:
        whole = _solved(geometry)
        A = projector(self.kernels, whole)
        largest = _largest_eigenvalue(self.kernels, whole, y.device)  # type: ignore[arg-type]
        middle, half = largest * (1 + 1 / CONDITION) / 2, largest * (1 - 1 / CONDITION) / 2
        some = projector(self.kernels, whole[views.start : views.stop : views.step])
        residual = some.T(_filtered(y, whole, settings.filter, settings.cutoff))
        f = step = residual / middle
        ratio = half / middle
        for _ in range(ITERATIONS - 1):
            residual = residual - A.T(_filtered(A(step), whole))
            ratio, last = 1 / (2 * middle / half - ratio), ratio
            step = ratio * last * step + 2 * ratio / half * residual
            f = f + step
        return f.narrow(-3, geometry.slices.start - whole.slices.start, len(geometry.slices))

    def peak(
        self, geometry: VectorBeam, views: int, batch: int, device: torch.device, settings: FBPSettings
    ) -> float:
        """Most are the Lanczos vectors of the norm."""
        whole = _solved(geometry)
        arrays = 16 * math.prod(whole.image_shape) + 2 * GPU_FFT_COPIES * math.prod(whole.sinogram_shape)
        return batch * arrays + self.kernels.workspace("transpose", whole, whole.views, batch)


def _solved(geometry: VectorBeam) -> VectorBeam:
    every, own = geometry.all_slices, geometry.slices
    return geometry.part(range(min(every.start, own.start), max(every.stop, own.stop)), range(geometry.rows))


def _filtered(y: Tensor, geometry: VectorBeam, filter: str = "ram-lak", cutoff: float = 1.0) -> Tensor:
    lengths = 2 * next_fast_len(geometry.rows), 2 * next_fast_len(geometry.detectors, real=True)
    response = resident(_response, geometry, lengths, filter, cutoff, like=y)
    spectrum = torch.fft.rfftn(y, lengths, (-3, -1)) * response
    return torch.fft.irfftn(spectrum, lengths, (-3, -1))[..., : geometry.rows, :, : geometry.detectors]


def _response(
    geometry: VectorBeam, lengths: tuple[int, int], filter: str, cutoff: float
) -> NDArray[np.float64]:
    """Over a voxel's squared width, so that no unit of length can overflow float32."""
    down, across = np.abs(np.fft.fftfreq(lengths[0]))[:, None, None], np.fft.rfftfreq(lengths[1])
    pitches = np.median(np.linalg.norm(geometry.vectors[:, 6:].reshape(-1, 2, 3), axis=2), 0)
    width, height = pitches / geometry.magnification / geometry.pixel_size
    size = max(geometry.image_shape)
    knee = min(HIGHEST_KNEE, KNEE * geometry.views / size)
    ramp = np.hypot(down / height, across / width).clip(0.25 / size).clip(max=knee)
    return (
        ramp * window(2 * down, filter, cutoff) * window(2 * across, filter, cutoff) / geometry.pixel_size**2
    )


@lru_cache(maxsize=32)
def _largest_eigenvalue(kernels: Kernels, geometry: VectorBeam, device: torch.device) -> float:
    """With a margin, since the iteration diverges past it."""
    from scipy.sparse.linalg import LinearOperator, eigsh  # slow to import, and no other orbit needs it

    A, size = projector(kernels, geometry), math.prod(geometry.image_shape)

    def normal(f: NDArray[np.float32]) -> NDArray[np.float32]:
        volume = torch.tensor(f, dtype=torch.float32, device=device).view(geometry.image_shape)
        return A.T(_filtered(A(volume), geometry)).cpu().numpy().ravel()

    start = 1 + np.random.default_rng(0).standard_normal(size, np.float32)
    if size < 10 or not normal(start).any():
        return NORM_MARGIN * float(normal(np.ones(size, np.float32)).sum()) or 1.0
    matrix = LinearOperator((size, size), normal, dtype=np.float32)
    return NORM_MARGIN * float(eigsh(matrix, 1, which="LA", v0=start, ncv=8, tol=NORM_TOLERANCE)[0][0])
