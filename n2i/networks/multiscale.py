"""A primal-dual network that spends its arithmetic where a CPU gets the most for it."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle

from n2i.networks.planes import check_sizes, conv, stack, unstack, zeroed
from n2i.physics.transform import RayTransform

SMOOTHING_PASSES = 4  # of [1, 2, 1] / 4 along both axes: nearly a Gaussian of σ = √2 pixels
RESIDUAL_GAIN = 3  # brings the residual to about the image's size


class MultiscalePrimalDual(nn.Module):
    """f = a smoothed FBP(g); then for each iteration f += Λ(f, FBP(g - A f)), with Λ a small U-Net.

    The dual step is the plain residual: a sinogram has more values than its image, and convolving it costs
    more than it gains. Each Λ works at half resolution and below, and hands its features to the next.
    From an unsmoothed start, the network would have to learn to cancel the noise to the last digit, also in
    the patterns that held-out views hardly see.

    Args:
        channels: At half resolution. Each coarser level has half as many again.
        depth: The number of levels.
        iterations: Each has its own Λ.
    """

    def __init__(self, channels: int = 32, depth: int = 3, iterations: int = 3) -> None:
        super().__init__()
        check_sizes(channels=(channels, 256), depth=(depth, 6), iterations=(iterations, 20))
        self.primal = nn.ModuleList(_Primal(channels, depth) for _ in range(iterations))
        self.channels, self.depth, self.iterations = channels, depth, iterations
        self.multiple = 2**depth

    def forward(self, y: Tensor, A: RayTransform) -> Tensor:
        """y [..., view, detector] to an image [..., row, column]."""
        fbp = A.fbp(y)
        f, features = smoothed(fbp), None
        for primal in self.primal:
            residual = fbp - f if features is None else A.fbp(y - A(f))
            step, features = primal(stack(f, RESIDUAL_GAIN * residual, multiple=self.multiple), features)
            f = f + unstack(step, f)
        return f


def smoothed(f: Tensor) -> Tensor:
    x = pad(f.reshape(-1, *f.shape[-2:]), (SMOOTHING_PASSES,) * 4, mode="replicate")
    for _ in range(2 * SMOOTHING_PASSES):
        x = ((x[..., :-2] + 2 * x[..., 1:-1] + x[..., 2:]) / 4).mT
    return x.reshape(f.shape)


class _Primal(nn.Module):
    def __init__(self, channels: int, depth: int) -> None:
        super().__init__()
        widths = [channels + level * channels // 2 for level in range(depth)]
        self.first = nn.Conv2d(2, channels, 4, stride=2, padding=1)
        self.encode = nn.ModuleList(_Residual(width) for width in widths)
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2) for a, b in pairwise(widths))
        self.up = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, stride=2) for a, b in pairwise(widths))
        self.decode = nn.ModuleList(_Residual(width) for width in widths[:-1])
        self.last = zeroed(conv(channels, 4))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, planes: Tensor, features: Tensor | None) -> tuple[Tensor, Tensor]:
        x = self.first(planes)
        x = self._level(0, x if features is None else x + features)
        return pixel_shuffle(self.last(x), 2), x

    def _level(self, level: int, x: Tensor) -> Tensor:
        x = self.encode[level](x)
        if level == len(self.down):
            return x
        return self.decode[level](x + self.up[level](self._level(level + 1, self.down[level](x))))


class _Residual(nn.Sequential):
    def __init__(self, channels: int) -> None:
        super().__init__(conv(channels, channels), nn.ReLU(inplace=True), conv(channels, channels))

    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(input)
