"""Continuing views past the detector's ends, for an object that is wider than the detector."""

import math

import torch
from torch import Tensor

EDGE_COLUMNS = 3  # averaged to find the level from which a view is continued


def continued(y: Tensor, before: int, after: int) -> Tensor:
    """[..., column] with more columns at its ends, in which each view fades from its edge's level to zero."""
    left, right = y[..., :EDGE_COLUMNS].mean(-1, keepdim=True), y[..., -EDGE_COLUMNS:].mean(-1, keepdim=True)
    return torch.cat([left * _fade(y, before).flip(0), y, right * _fade(y, after)], -1)


def _fade(like: Tensor, columns: int) -> Tensor:
    return torch.linspace(0, math.pi / 2, columns + 2, dtype=like.dtype, device=like.device)[1:-1].cos() ** 2
