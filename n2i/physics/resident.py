"""Keeping a geometry's tables on the device: each copy from the host would make the host wait for it."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# A step of training uses a few tables for each side of each split, in each of eight symmetries.
TABLES = 512
LARGE_TABLES, LARGE = 8, 2**16  # fewer are kept of those with more values than this


def resident(make: Callable[..., NDArray[Any]], *arguments: Hashable, like: Tensor) -> Tensor:
    """`make(*arguments)` on the device of `like`, with its precision for floats. Never write to it."""
    # torch reuses freed memory in the order of the stream that took it, so no other stream may share it.
    stream = torch.cuda.current_stream(like.device).cuda_stream if like.is_cuda else None
    key = make, arguments, like.dtype, like.device, stream
    table = _if_small(*key)
    return _if_large(*key) if table is None else table


@lru_cache(maxsize=TABLES)
def _if_small(*key: Any) -> Tensor | None:
    table = _if_large(*key)
    return table if table.numel() <= LARGE else None


@lru_cache(maxsize=LARGE_TABLES)
def _if_large(
    make: Callable[..., NDArray[Any]],
    arguments: tuple[Hashable, ...],
    dtype: torch.dtype,
    device: torch.device,
    stream: int | None,
) -> Tensor:
    with torch.inference_mode(False):  # or a table first used in validation could not be used in training
        table = torch.from_numpy(np.array(make(*arguments)))
        return (table.to(dtype) if table.is_floating_point() else table).to(device)  # rounded before it moves
