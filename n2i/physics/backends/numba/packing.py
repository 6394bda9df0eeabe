"""Filling SIMD lanes with views that are quarter turns or mirror images of each other, and with slices.

The view at angle k·π/2 + φ of an image is the view at φ of the image turned back by k quarters. The view
at k·π/2 - φ is the same of its mirror image, read backwards. So only the distinct φ are traced, with one
lane for each slice and move.
"""

import math
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from n2i.physics.angles import SAME_ANGLE, distinct
from n2i.physics.backends.numba.joseph import BORDER, Array
from n2i.physics.backends.numba.threads import compiled
from n2i.physics.geometry import Geometry

COSTS = {1: 1.0, 4: 1.1, 8: 1.3}  # measured time to trace a ray, by the number of lanes
MIRRORED = 4  # a move is its number of quarter turns, plus this if it mirrors
CACHE_LINE = 64


class Plan(NamedTuple):
    angles: Array  # the φ to trace
    traced: Array  # for each view, the index of its φ
    moves: Array  # for each view, its move


class Pack(NamedTuple):
    """The (slice, move) of each lane of one pass of a kernel."""

    plan: Plan
    lanes: Array

    @property
    def width(self) -> int:
        return _width(len(self.lanes))

    def blank_image(self, size: int, dtype: Any) -> Array:
        return aligned_zeros((size + 2 * BORDER, size + 2 * BORDER, self.width), dtype)

    def blank_sinogram(self, columns: int, dtype: Any) -> Array:
        return aligned_zeros((len(self.plan.angles), columns, self.width), dtype)

    def exchange_images(self, images: Array, packed: Array, unpack: bool) -> None:
        """Add the images to their lanes, or the lanes to their images."""
        _exchange_images(images.reshape(-1), packed, self.lanes, unpack)

    def exchange_sinograms(self, sinograms: Array, packed: Array, unpack: bool) -> None:
        """Add the views to their lanes, or the lanes to their views."""
        _, traced, moves = self.plan
        order = np.argsort(traced, kind="stable")  # Numba takes seconds to compile a sort
        _exchange_views(sinograms, packed, self.lanes, order, traced, moves, unpack)


def packs(geometry: Geometry, slices: int) -> list[Pack]:
    """The cheapest passes that together cover every view of every slice."""
    return _cheapest(geometry.angles.tobytes(), geometry.is_centered, slices)


@lru_cache(maxsize=128)
def _cheapest(angles: bytes, centered: bool, slices: int) -> list[Pack]:
    options = [_packs(plan, slices) for plan in _plans(np.frombuffer(angles), centered)]
    return min(options, key=lambda option: sum(len(p.plan.angles) * COSTS[p.width] for p in option))


def _packs(plan: Plan, slices: int) -> list[Pack]:
    lanes = np.array(list(product(range(slices), np.unique(plan.moves))), np.int64)
    return [Pack(plan, lanes[first : first + max(COSTS)]) for first in range(0, len(lanes), max(COSTS))]


def _plans(angles: Array, centered: bool) -> list[Plan]:
    turns = np.floor((angles + SAME_ANGLE) / (math.pi / 2)).astype(np.int64)
    rest = angles - turns * (math.pi / 2)
    plans = [Plan(angles, np.arange(len(angles)), np.zeros_like(turns)), Plan(*distinct(rest), turns % 4)]
    if centered:  # otherwise a mirrored view has its rays in other places
        past = rest > math.pi / 4 + SAME_ANGLE
        moves = (turns + past) % 4 + MIRRORED * past
        plans.append(Plan(*distinct(np.where(past, math.pi / 2 - rest, rest)), moves))
    return plans


def _width(lanes: int) -> int:
    return min(width for width in COSTS if width >= lanes)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(shape)


@compiled
def _exchange_images(pixels: Array, packed: Array, lanes: Array, unpack: bool) -> None:
    """`pixels` are the flattened images. A move is another corner to start from, and other steps."""
    size = len(packed) - 2 * BORDER
    for lane in range(len(lanes)):
        corner, down, across = lanes[lane, 0] * size * size, size, 1
        for _ in range(lanes[lane, 1] % MIRRORED):
            corner, down, across = corner + (size - 1) * down, across, -down
        if lanes[lane, 1] >= MIRRORED:
            corner, across = corner + (size - 1) * across, -across
        for row in range(size):
            inner, first = packed[BORDER + row, BORDER:, lane], corner + row * down
            for column in range(size):
                pixel = np.uint64(first + column * across)
                if unpack:
                    pixels[pixel] += inner[column]
                else:
                    inner[column] += pixels[pixel]


@compiled
def _exchange_views(
    sinograms: Array, packed: Array, lanes: Array, order: Array, traced: Array, moves: Array, unpack: bool
) -> None:
    detectors = sinograms.shape[2]
    border = (packed.shape[1] - detectors) // 2
    for view in order:
        for lane in range(len(lanes)):
            if lanes[lane, 1] != moves[view]:
                continue
            plain = sinograms[lanes[lane, 0], view, :: -1 if moves[view] >= MIRRORED else 1]
            inner = packed[traced[view], border : border + detectors, lane]
            target, source = (plain, inner) if unpack else (inner, plain)
            for column in range(detectors):
                target[column] += source[column]
