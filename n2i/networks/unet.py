"""The paper's post-processing U-Net."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d

from n2i.networks.planes import check_sizes, conv, stack, unstack, zeroed
from n2i.physics.transform import RayTransform


class UNet(nn.Module):
    """ReLU(f + α · net(f)) of f = FBP(y), with α learned (Ronneberger et al., 2015; Jin et al., 2017).

    Args:
        channels: At the finest level. They double at each coarser one.
        depth: The number of levels.
        final_relu: End with the ReLU, in training too.
    """

    def __init__(self, channels: int = 64, depth: int = 4, final_relu: bool = True) -> None:
        super().__init__()
        check_sizes(depth=(depth, 8))
        check_sizes(channels=(channels, 4096 >> (depth - 1)))
        widths = [channels * 2**level for level in range(depth)]
        self.down = nn.ModuleList(_block(a, b) for a, b in pairwise([1, *widths]))
        self.up = nn.ModuleList(nn.ConvTranspose2d(a, b, 2, stride=2) for a, b in pairwise(widths[::-1]))
        self.merge = nn.ModuleList(_block(a, b) for a, b in pairwise(widths[::-1]))
        self.last = zeroed(conv(channels, 1))
        self.alpha = nn.Parameter(torch.ones(()))
        self.channels, self.depth, self.final_relu = channels, depth, final_relu

    def forward(self, y: Tensor, A: RayTransform) -> Tensor:
        """y [..., view, detector] to an image [..., row, column]."""
        f = A.fbp(y)
        x, skips = stack(f, multiple=2 ** len(self.up)), list[Tensor]()
        for block in self.down:
            x = block(max_pool2d(x, 2) if skips else x)
            skips.append(x)
        for up, merge, skip in zip(self.up, self.merge, reversed(skips[:-1]), strict=True):
            x = merge(torch.cat([skip, up(x)], 1))
        f = f + self.alpha * unstack(self.last(x), f)
        return f.relu() if self.final_relu else f


def _block(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        conv(inputs, outputs), nn.ReLU(inplace=True), conv(outputs, outputs), nn.ReLU(inplace=True)
    )
