"""A cone's FDK at a lower order of cost (Basu and Bresler, IEEE Trans. Image Process. 9, 1760, 2000).

Only FBP's backprojection is its own. The projector, its transpose and FBP's gradient are Numba's.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from n2i.physics.backends.hierarchical import tiles
from n2i.physics.backends.hierarchical.views import BEFORE, TAPS, Orbit
from n2i.physics.backends.numba import cone as direct
from n2i.physics.backends.numba.cone import backproject_transpose as backproject_transpose
from n2i.physics.backends.numba.cone import project as project
from n2i.physics.backends.numba.cone import transpose as transpose
from n2i.physics.backends.numba.joseph import Array
from n2i.physics.backends.numba.lanes import NATIVE
from n2i.physics.backends.numba.packing import aligned_zeros
from n2i.physics.backends.numba.turning import turn_into
from n2i.physics.geometry import ConeBeam
from n2i.ticks import ticking

BEAMS = {"cone": __name__}
TOLERANCE = 0.2  # the self-check has five slices, most of them near an end
LEAST_SIZE, LEAST_VIEWS = 384, 360
NEAREST_DEPTH = 0.25  # in source distances: nearer to the source, a tile's shadow changes too fast
DENSITY = 1.0  # merged views for each column that a tile's corner travels in a turn
STRIP = 2  # rows of tiles for each thread, between two signs of progress
FRACTIONS = 1024  # of a sample, in the interpolator's table
PASSBAND = 0.4  # cycles per sample


def supports(device: torch.device) -> bool:
    return device.type == "cpu"


def pays(geometry: ConeBeam) -> bool:
    """Whether it is about twice as fast as the direct kernels."""
    is_large = geometry.image_size >= LEAST_SIZE and geometry.views >= LEAST_VIEWS
    return is_large and geometry.pixel_size <= 2 * geometry.axis_spacing and _is_far(geometry)


def backproject(y: Tensor, geometry: ConeBeam, power: int) -> Tensor:
    return backproject_box(y, geometry, power, (range(geometry.image_size),) * 2)


def backproject_box(y: Tensor, geometry: ConeBeam, power: int, box: tuple[range, ...]) -> Tensor:
    if not _is_far(geometry):
        return direct.backproject(y, geometry, power)
    y = y.detach()
    dtype, (rows, views, columns) = y.numpy().dtype, geometry.sinogram_shape
    result, stride = np.zeros((len(y), *geometry.image_shape), dtype), _stride(rows)
    data = aligned_zeros((views * columns + 1, stride), dtype)
    table = torch.from_numpy(data[1:, :rows]).unflatten(0, (views, columns))
    angles = geometry.angles % math.tau
    order = np.argsort(angles, kind="stable")
    orbit = Orbit(
        order=order,
        angles=angles[order],
        interpolator=_interpolator(dtype),
        side=_tile(geometry),
        density=DENSITY,
        detectors=columns,
        axis=geometry.axis_column,
        per_column=geometry.pixel_size / geometry.axis_spacing,
        divergence=geometry.divergence * geometry.pixel_size,
        source_row=geometry.plane_row,
        source_slice=geometry.plane_row - geometry.slices.start,
        power=power,
    )
    (top, bottom), across = ((span.start, span.stop) for span in box)
    threads, first = torch.get_num_threads(), top - (top - geometry.image_size // 2) % orbit.side
    height = orbit.side * threads * STRIP
    for given, wanted in zip(y, result, strict=True):
        turn_into(table, given.transpose(0, 1))
        for row in ticking(range(first, bottom, height)):
            ends = np.array([(row, min(bottom, row + height)), across])
            tiles.backproject(wanted, data, orbit, ends, NATIVE, threads)
    return torch.from_numpy(result)


def workspace(operator: str, geometry: ConeBeam, views: int, batch: int) -> float:
    """The turned views, and each thread's tile with its own views."""
    if operator != "backproject" or not _is_far(geometry):
        return direct.workspace(operator, geometry, views, batch)
    tile, height = _tile(geometry), len(geometry.slices) + 3 * len(NATIVE)
    shadow = math.sqrt(2) * tile * geometry.pixel_size / geometry.axis_spacing / geometry.depths[0]
    own = height * (tile**2 + (tiles.BATCH + TAPS + tiles.GROUP) * shadow)
    return views * geometry.detectors * _stride(geometry.rows) + torch.get_num_threads() * own


def _tile(geometry: ConeBeam) -> int:
    """Its side, at which making a tile's views costs as much as backprojecting them.

    It depends on neither the views nor the image, so that parts of a scan agree with the whole.
    """
    pixels = geometry.detectors * geometry.axis_spacing / geometry.pixel_size
    return 4 * max(2, round(math.sqrt(pixels) / 4))


def _is_far(geometry: ConeBeam) -> bool:
    reach = math.sqrt(2) * (geometry.half_width + _tile(geometry) * geometry.pixel_size)
    return 1 - reach * geometry.divergence >= NEAREST_DEPTH


def _stride(rows: int) -> int:
    """An odd number of vectors, since columns a power of two apart crowd into a few of the cache's sets."""
    return (-(-rows // len(NATIVE)) | 1) * len(NATIVE)


@cache
def _interpolator(dtype: Any) -> Array:
    """[fraction, tap]: the weights that delay the passband with least error, most of all its low end."""
    frequencies = np.linspace(-PASSBAND, PASSBAND, 201)[:, None]
    emphasis, fractions = (abs(frequencies) + 0.01) ** -2, np.linspace(0, 1, FRACTIONS + 1)
    taps, wanted = (
        emphasis * np.exp(1j * math.tau * frequencies * places)
        for places in (np.arange(TAPS) - BEFORE, fractions)
    )
    weights = np.linalg.lstsq(taps, wanted)[0].real.T
    return np.ascontiguousarray(weights / weights.sum(1, keepdims=True), dtype)
