"""Transposing complex numbers, between the tables' lanes and the FFTs' lines. torch is slow at that."""

import numpy as np
import torch
from numba import prange
from torch import Tensor

from n2i.physics.backends.numba.joseph import Array
from n2i.physics.backends.numba.lanes import inlined, load_from, store_at, zipped
from n2i.physics.backends.numba.threads import Kernel

BLOCK = 4  # rows and columns that are turned in registers
WIDTH = (0,) * 2 * BLOCK
Strides = tuple[int, int]


def lines_of(table: Tensor) -> Tensor:
    """[plane, frequency, line] as contiguous [plane, line, frequency]."""
    lines = table.new_empty(table.mT.shape)
    put_lines(lines, table)
    return lines


def put_lines(table: Tensor, lines: Tensor) -> None:
    """table[:] = lines.mT"""
    planes, rows, columns = lines.shape
    if min(rows, columns) < BLOCK or table.stride(-1) != 1 or lines.stride(-1) != 1:
        table.copy_(lines.mT)
    else:
        _turn(*_flat(table), *_flat(lines), planes, rows, columns)


def _flat(array: Tensor) -> tuple[Array, Strides]:
    """Its memory as real numbers, so that one compiled kernel serves every layout."""
    length = 1 + sum((size - 1) * stride for size, stride in zip(array.shape, array.stride(), strict=True))
    memory = torch.view_as_real(array.as_strided([length], [1])).flatten().numpy()
    return memory, (2 * array.stride(0), 2 * array.stride(1))


@Kernel
def _turn(
    target: Array, to: Strides, source: Array, by: Strides, planes: int, rows: int, columns: int
) -> None:
    """The last blocks overlap those before them."""
    for plane in prange(planes):
        if rows > columns:  # the short way first, so that both arrays are gone through once
            for row in range(0, rows, BLOCK):
                for column in range(0, columns, BLOCK):
                    corner = min(row, rows - BLOCK), min(column, columns - BLOCK)
                    _turn_block(target, to, source, by, np.int64(plane), corner)
        else:
            for column in range(0, columns, BLOCK):
                for row in range(0, rows, BLOCK):
                    corner = min(row, rows - BLOCK), min(column, columns - BLOCK)
                    _turn_block(target, to, source, by, np.int64(plane), corner)


@inlined
def _turn_block(target: Array, to: Strides, source: Array, by: Strides, plane: int, corner: Strides) -> None:
    at = plane * by[0] + corner[0] * by[1] + 2 * corner[1]
    even = zipped(load_from(source, at, WIDTH), load_from(source, at + 2 * by[1], WIDTH))
    odd = zipped(load_from(source, at + by[1], WIDTH), load_from(source, at + 3 * by[1], WIDTH))
    at = plane * to[0] + corner[1] * to[1] + 2 * corner[0]
    for half in range(2):
        first, second = zipped(even[half], odd[half])
        store_at(target, at + 2 * half * to[1], first)
        store_at(target, at + (2 * half + 1) * to[1], second)
