"""Small holes and specks, put into an image where they have room."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from n2i.evaluation.stored import Array

KINDS = ("hole", "speck")
CONTRASTS = (0.25, 0.5, 1.0)  # a hole removes this share of the material; a speck adds it to air
DIAMETERS = (1, 2, 3, 5, 7)  # pixels
COPIES = 2  # of each feature in one image, room allowing
SEPARATION = 2 * max(DIAMETERS)  # between centres, so that one feature's blur stays out of the next
CLEARANCE = 2  # pixels between a feature and the edge of its material or air
MATERIAL, AIR = 0.5, 0.1  # above and below these shares of the material's typical value


class Feature(NamedTuple):
    kind: str
    contrast: float
    diameter: int
    pixels: tuple[Array, Array]
    change: Array  # of each of those pixels


def plant(image: Array, radius: float, rng: np.random.Generator) -> tuple[Array, list[Feature]]:
    """A copy of the image with features within `radius` pixels of its centre, and those features."""
    level = material_level(image)
    rows, columns = np.indices(image.shape)
    inside = np.hypot(rows - (image.shape[0] - 1) / 2, columns - (image.shape[1] - 1) / 2) < radius
    homes = {"hole": image > MATERIAL * level, "speck": image < AIR * level}
    room = {
        kind: ndimage.distance_transform_edt(np.pad(home & inside, 1))[1:-1, 1:-1]
        for kind, home in homes.items()
    }
    wanted = list(itertools.product(KINDS, CONTRASTS, DIAMETERS)) * COPIES
    free, planted, features = np.full(image.shape, level > 0), image.copy(), []
    for kind, contrast, diameter in (wanted[i] for i in rng.permutation(len(wanted))):
        sites = np.argwhere(free & (room[kind] > diameter / 2 + CLEARANCE))
        if not len(sites):
            continue
        row, column = rng.choice(sites)
        free &= (rows - row) ** 2 + (columns - column) ** 2 >= SEPARATION**2
        pixels = _disc(row, column, diameter)
        change = -contrast * image[pixels] if kind == "hole" else np.full(len(pixels[0]), contrast * level)
        planted[pixels] += change
        features.append(Feature(kind, contrast, diameter, pixels, change))
    return planted, features


def material_level(image: Array) -> float:
    """The median of what is clearly not air."""
    material = image[image > max(0, np.percentile(image, 99.9) / 4)]
    return float(np.median(material)) if material.size else 0.0


def _disc(row: int, column: int, diameter: int) -> tuple[Array, Array]:
    offsets = np.arange(diameter) - (diameter - 1) / 2
    rows, columns = np.nonzero(np.hypot(offsets[:, None], offsets) <= diameter / 2)
    return rows + row - diameter // 2, columns + column - diameter // 2
