"""Between the physics' [..., height, width] and the convolutions' [batch, channel, height, width]."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from n2i.errors import InputError
from n2i.networks.dense import Conv2d


def stack(*planes: Tensor, multiple: int = 1) -> Tensor:
    """Planes as channels, padded at the far sides to a multiple of `multiple`.

    Channels are innermost in memory, where convolutions on a CPU run up to three times as fast.
    """
    height, width = planes[0].shape[-2:]
    x = torch.stack([plane.reshape(-1, height, width) for plane in planes], -1)
    if height % multiple or width % multiple:
        x = pad(x, (0, 0, 0, -width % multiple, 0, -height % multiple))
    return x.permute(0, 3, 1, 2)


def unstack(x: Tensor, like: Tensor) -> Tensor:
    """The one channel of `x`, with the shape and precision of `like`."""
    return x[:, 0, : like.shape[-2], : like.shape[-1]].reshape(like.shape).to(like.dtype)


def conv(inputs: int, outputs: int) -> nn.Conv2d:
    return Conv2d(inputs, outputs)


def zeroed(layer: nn.Conv2d) -> nn.Conv2d:
    """A last layer that starts at zero, so that a residual network starts as the identity."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def check_sizes(**sizes: tuple[int, int]) -> None:
    """Refuse a size outside 1 to its limit, before the weights are allocated."""
    for name, (size, limit) in sizes.items():
        if not 1 <= size <= limit:
            raise InputError(f"The network's {name} is {size}. Give a number from 1 to {limit}.")
