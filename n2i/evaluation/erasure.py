"""What a method would have erased from this very scan: faint features are planted in it, and looked for."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from n2i.evaluation.planting import AIR, CLEARANCE, MATERIAL, material_level
from n2i.evaluation.stored import Array

CONTRAST = 0.25  # of the material's typical value
SORTS = [(kind, size) for kind in ("speck in air", "speck in material") for size in (1, 2, 4)]
SORTS += [("crack", size) for size in (1, 2)]  # a speck's diameter or a crack's width, in voxels
CRACK_LENGTH = 8
COPIES = 8  # of each, room allowing
SEPARATION = 14  # voxels between centres, so that one feature's blur stays out of the next
WINDOW = 256  # pixels along the side of the square that holds them all, at most
BLUR = 1.5  # σ in pixels, under which air is told from material


class Planted(NamedTuple):
    change: Array  # [slice, row, column]
    window: tuple[slice, slice]  # the rows and the columns that hold it
    features: list[tuple[tuple[str, int], tuple[Array, ...]]]  # each one's sort, and its voxels in the window


class Recovery(NamedTuple):
    """The mean share of their contrast that comes back, of the features of one sort."""

    kind: str
    size: int
    features: int
    result: float
    smoothed_fbp: float


def plant(fbp: Array, inside: Array) -> Planted:
    """Features for a few slices, placed by their FBP within the mask `inside`, if there is room."""
    image = ndimage.gaussian_filter(np.nan_to_num(fbp.mean(0)), BLUR)
    level = material_level(np.where(inside, image, 0))
    air, material = inside & (image < AIR * level), inside & (image > MATERIAL * level)
    window = _mixed_part(air, material)
    room = [ndimage.distance_transform_edt(np.pad(home[window], 1))[1:-1, 1:-1] for home in (air, material)]
    planted = Planted(np.zeros_like(fbp), window, [])
    change, rng = planted.change[:, *window], np.random.default_rng(0)
    (rows, columns), free = np.indices(room[0].shape), np.full(room[0].shape, level > 0)
    for copy, (kind, size) in itertools.product(range(COPIES), SORTS):
        reach = (CRACK_LENGTH if kind == "crack" else size) / 2 + CLEARANCE
        if not len(sites := np.argwhere(free & (room[kind != "speck in air"] > reach))):
            continue
        row, column = rng.choice(sites)
        free &= np.hypot(rows - row, columns - column) >= SEPARATION
        shape = _crack(size, len(fbp), copy % 2) if kind == "crack" else _ball(size, len(fbp))
        corner = np.array([len(fbp) // 2, row, column]) - np.array(shape.shape) // 2
        voxels = tuple((np.argwhere(shape) + corner).T)
        change[voxels] = CONTRAST * level * (-1 if kind == "crack" else 1)
        planted.features.append(((kind, size), voxels))
    return planted


def recoveries(planted: Planted, result: Array, smoothed_fbp: Array) -> list[Recovery]:
    """From what the planting changed in each of the two images, within its window."""
    change, shares = planted.change[:, *planted.window], defaultdict(list)
    for sort, voxels in planted.features:
        shares[sort].append([image[voxels].sum() / change[voxels].sum() for image in (result, smoothed_fbp)])
    return [
        Recovery(*sort, len(shares[sort]), *(round(float(mean), 3) for mean in np.mean(shares[sort], 0)))
        for sort in SORTS
        if sort in shares
    ]


def _mixed_part(air: Array, material: Array) -> tuple[slice, slice]:
    """The square that has much of both, or else of the one that there is. One near the axis costs least."""
    side = min(WINDOW, len(air))
    starts = range(0, len(air) - side + 1, WINDOW // 4)  # on a network's coarsest grid, too
    squares = [(slice(top, top + side), slice(left, left + side)) for top in starts for left in starts]
    counts = np.sort([[air[square].sum(), material[square].sum()] for square in squares])
    scores = counts[:, 0 if counts[:, 0].any() else 1]
    good = itertools.compress(squares, scores >= scores.max() / 2)
    return min(good, key=lambda square: max(abs(part.start + part.stop - len(air)) for part in square))


def _ball(diameter: int, slices: int) -> Array:
    """Cut to the slices that there are."""
    across, along = (np.arange(length) - (length - 1) / 2 for length in (diameter, min(diameter, slices)))
    return np.hypot(along[:, None, None], np.hypot(across[:, None], across)) <= diameter / 2


def _crack(width: int, slices: int, turned: int) -> Array:
    sheet = np.ones((min(slices, CRACK_LENGTH // 2), width, CRACK_LENGTH), bool)
    return sheet.swapaxes(1, 2) if turned else sheet
