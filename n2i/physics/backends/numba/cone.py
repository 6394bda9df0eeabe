"""Upright views on the CPU: the tensors are turned so that the axis is innermost, for the kernels' lanes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from n2i.physics.backends.numba import cone_kernels as kernels
from n2i.physics.backends.numba.heights import LINKS, WIDEST, margin
from n2i.physics.backends.numba.joseph import BORDER, Array
from n2i.physics.backends.numba.packing import aligned_zeros
from n2i.physics.backends.numba.turning import turn_into
from n2i.physics.geometry import NEAREST_DEPTH, VolumeGeometry, tables
from n2i.ticks import ticking

VIEWS_TOGETHER = 96  # turned at a time: each batch of them costs a pass over the volume


def project(x: Tensor, geometry: VolumeGeometry) -> Tensor:
    return _run(kernels.project, x, geometry, None, to_volume=False)


def transpose(y: Tensor, geometry: VolumeGeometry) -> Tensor:
    return _run(kernels.transpose, y, geometry, None, to_volume=True)


def backproject(y: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    return _run(kernels.backproject, y, geometry, power, to_volume=True)


def backproject_box(y: Tensor, geometry: VolumeGeometry, power: int, box: tuple[range, ...]) -> Tensor:
    (rows, columns), (_, height, width) = box, geometry.image_shape
    x = _run(kernels.backproject, y, geometry, power, to_volume=True, box=box)
    return pad(x, (columns.start, width - columns.stop, rows.start, height - rows.stop))


def backproject_transpose(x: Tensor, geometry: VolumeGeometry, power: int) -> Tensor:
    return _run(kernels.backproject_transpose, x, geometry, power, to_volume=False)


def workspace(operator: str, geometry: VolumeGeometry, views: int, batch: int) -> float:
    """The two tables."""
    slices, lines, columns = geometry.image_shape
    writes_volume = operator in ("transpose", "backproject")
    volume = (lines + 2 * BORDER) * (columns + 2 * BORDER) * _stride(slices, writes_volume)
    data = min(VIEWS_TOGETHER, views) * (geometry.detectors + 2 * BORDER)
    return volume + data * _stride(geometry.rows, not writes_volume)


def _run(
    kernel: Callable[..., None],
    source: Tensor,
    geometry: VolumeGeometry,
    power: int | None,
    to_volume: bool,
    box: tuple[range, ...] = (),
) -> Tensor:
    """Without a `power`, the kernel steps along rays."""
    given, matrices = source.detach().numpy(), tables.matrices(geometry)
    cone, sizes = _describe(geometry, matrices, power or 0, to_volume), np.array(geometry.grid.voxel_size)
    if box:
        matrices[..., 3] += matrices[..., 1:3] @ [span.start for span in box]
        cone = cone._replace(lines=len(box[0]), columns=len(box[1]))
    views = tables.ray_table(geometry) if power is None else matrices
    shape = (cone.slices, cone.lines, cone.columns) if to_volume else geometry.sinogram_shape
    wanted = np.empty((len(given), *shape), given.dtype)
    table = partial(_table, spare=cone.margin, dtype=given.dtype)
    data = table(min(VIEWS_TOGETHER, geometry.views), cone.detectors, cone.ray_stride)
    for x, y in zip(*((wanted, given) if to_volume else (given, wanted)), strict=True):
        volume = table(cone.lines + 2 * BORDER, cone.columns, cone.voxel_stride)
        if not to_volume:
            _exchange(x, volume[BORDER:-BORDER], False)
        for first in ticking(range(0, geometry.views, VIEWS_TOGETHER)):
            some = views[first : first + VIEWS_TOGETHER]
            if to_volume:
                _exchange(y[:, first : first + len(some)], data[: len(some)], False)
            if to_volume and power is None:
                kernels.stretch(data, some, sizes, cone.detectors)
            terms = some if power is None else _grouped(some, given.dtype)
            kernel(volume.ravel(), data.ravel(), terms, cone, torch.get_num_threads())
            if not to_volume and power is None:
                kernels.stretch(data, some, sizes, cone.detectors)
            if not to_volume:
                _exchange(y[:, first : first + len(some)], data[: len(some)], True)
                data.fill(0)
        if to_volume:
            _exchange(x, volume[BORDER:-BORDER], True)
    return torch.from_numpy(wanted)


def _describe(geometry: VolumeGeometry, matrices: Array, power: int, to_volume: bool) -> kernels.Cone:
    slices, lines, columns = geometry.image_shape
    depths = (matrices[:, 2] @ tables.corners(geometry.image_shape)).clip(NEAREST_DEPTH)
    steps = depths / matrices[:, 1, :1]  # slices for each row
    return kernels.Cone(
        lines=lines,
        columns=columns,
        detectors=geometry.detectors,
        nearest=tables.nearest(geometry),
        power=power,
        slices=slices,
        rows=geometry.rows,
        margin=margin((steps.min(), steps.max())),
        voxel_stride=_stride(slices, to_volume),
        ray_stride=_stride(geometry.rows, not to_volume),
    )


def _grouped(matrices: Array, dtype: Any) -> Array:
    """As the kernels take them. The views that fill the last group up have no depth."""
    terms = np.pad(matrices.reshape(-1, 12), ((0, -len(matrices) % LINKS), (0, 0))).reshape(-1, LINKS, 12)
    terms[:, 0, 8] = np.minimum(LINKS, len(matrices) - LINKS * np.arange(len(terms)))
    return np.ascontiguousarray(terms.swapaxes(1, 2), dtype)


def _stride(length: int, is_written: bool) -> int:
    """No large power of two divides it, since such columns crowd into a few of the cache's sets."""
    if not is_written:
        return length + 2 + (length % 8 == 6)
    vectors = -(-length // WIDEST)
    return WIDEST * (vectors + (vectors % 8 == 0))


def _table(lines: int, columns: int, stride: int, spare: int, dtype: Any) -> Array:
    """[line, column, height], with a border of columns, and so many `spare` zeros after it."""
    shape = lines, columns + 2 * BORDER, stride
    return aligned_zeros((math.prod(shape) + spare,), dtype)[: math.prod(shape)].reshape(shape)


def _exchange(array: Array, table: Array, back: bool) -> None:
    """Copy an array [height, line, column] into a table, or back."""
    plain = torch.from_numpy(array).transpose(0, 1)
    turned = torch.from_numpy(table)[:, BORDER:-BORDER, : len(array)]
    turn_into(*((plain, turned) if back else (turned, plain)))
