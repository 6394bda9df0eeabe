"""Transposing the last two axes of real or complex tensors, at which torch is slow."""

import numpy as np
import torch
from numba import prange
from torch import Tensor

from n2i.physics.backends.numba.joseph import Array, Width
from n2i.physics.backends.numba.lanes import inlined, load_from, store_at, zipped
from n2i.physics.backends.numba.threads import Kernel

BLOCK = 4  # rows and columns that are turned in registers
STRIP = 16  # columns that are gone down together: whole lines of the cache
Pair = tuple[int, int]


def turned(source: Tensor) -> Tensor:
    """`source.mT.contiguous()`, of three axes."""
    target = source.new_empty(source.mT.shape)
    turn_into(target, source)
    return target


def turn_into(target: Tensor, source: Tensor) -> None:
    """`target[:] = source.mT`, of three axes."""
    if min(source.shape[1:]) < BLOCK or target.stride(-1) != 1 or source.stride(-1) != 1:
        target.copy_(source.mT)
    else:
        _turn(*flat(target), *flat(source), tuple(source.shape), (0,) * BLOCK * (1 + source.is_complex()))


def flat(array: Tensor) -> tuple[Array, Pair]:
    """Its memory as real numbers, so that one compiled kernel serves every layout."""
    length = 1 + sum((size - 1) * stride for size, stride in zip(array.shape, array.stride(), strict=True))
    memory, parts = array.as_strided([length], [1]), 1 + array.is_complex()
    memory = torch.view_as_real(memory).flatten() if array.is_complex() else memory
    return memory.numpy(), (parts * array.stride(0), parts * array.stride(1))


@Kernel
def _turn(target: Array, to: Pair, source: Array, by: Pair, shape: tuple[int, ...], width: Width) -> None:
    """The last blocks overlap those before them."""
    planes, rows, columns = shape
    for plane in prange(planes):
        for left in range(0, columns, STRIP):
            for row in range(0, rows, BLOCK):
                for column in range(left, min(columns, left + STRIP), BLOCK):
                    i, j, parts = min(row, rows - BLOCK), min(column, columns - BLOCK), len(width) // BLOCK
                    given = np.int64(plane) * by[0] + i * by[1] + parts * j, by[1]
                    wanted = np.int64(plane) * to[0] + j * to[1] + parts * i, to[1]
                    _turn_block(target, wanted, source, given, width)


@inlined
def _turn_block(target: Array, wanted: Pair, source: Array, given: Pair, width: Width) -> None:
    """Each place is a first element and a row's length."""
    at, step = given
    even = zipped(load_from(source, at, width), load_from(source, at + 2 * step, width))
    odd = zipped(load_from(source, at + step, width), load_from(source, at + 3 * step, width))
    at, step = wanted
    for half in range(2):
        first, second = zipped(even[half], odd[half])
        store_at(target, at + 2 * half * step, first)
        store_at(target, at + (2 * half + 1) * step, second)
