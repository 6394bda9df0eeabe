"""Three-dimensional phantoms: the kinds of thing that people scan, at random.

Each kind fills a box [slice, row, column] with values of about 0 to 1. Lengths are in voxels. Shapes are
drawn from their *depth*, about the distance to their edge, so that edges are smooth between voxels.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

VERSION = 2  # raise it with any change to the pictures

Field = NDArray[np.float32]


class Box:
    """Random numbers and random fields of one shape. A `zoom` enlarges things, and keeps edges sharp."""

    def __init__(self, shape: Sequence[int], rng: np.random.Generator, zoom: float = 1.0) -> None:
        self.shape, self.rng, self.zoom = tuple(shape), rng, zoom

    def between(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        """Evenly in the logarithm."""
        return float(np.exp(self.between(np.log(low), np.log(high))))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def axes(self) -> Field:
        """Three directions at right angles. Things are often mounted along the axis of rotation."""
        if self.chance(0.3):
            tilt = Rotation.from_rotvec(0.15 * self.rng.standard_normal(3) + [self.between(0, 7), 0, 0])
            return self.rng.permutation(tilt.as_matrix().astype(np.float32))
        return Rotation.from_quat(self.rng.standard_normal(4)).as_matrix().astype(np.float32)

    def noise(self, size: float, stretch: Sequence[float] = (1, 1, 1), roughness: float = 0.0) -> Field:
        """Of unit variance, with blobs of about this size. Roughness adds finer and finer ones."""
        frequencies = np.ix_(*map(fft.fftfreq, self.shape[:2]), fft.rfftfreq(self.shape[2]))
        squares: Any = np.float32(0)
        for axis, length in zip(self.axes(), stretch, strict=True):
            wave = sum(
                np.float32(np.pi * self.zoom * size * length * a) * f.astype("f4")
                for a, f in zip(axis, frequencies, strict=True)
            )
            squares = squares + wave**2
        gain = (1 + squares) ** (-0.5 / roughness) if roughness else np.exp(-np.minimum(squares, 100) / 2)
        gain[0, 0, 0] = 0
        field = fft.irfftn(fft.rfftn(self.rng.standard_normal(self.shape, np.float32)) * gain, self.shape)
        return np.asarray(field / max(field.std(), 1e-30), np.float32)

    def stretch(self) -> tuple[float, ...]:
        """Of blobs: most are round, and some are rods or plates."""
        return (1, 1, 1) if self.chance(0.5) else (1, self.scale(1, 3), self.scale(1, 6))

    def depth(self, size: float, level: float = 0.0, roughness: float = 0.0) -> Field:
        """Inside the blobs where noise is above a level."""
        field = self.noise(size, self.stretch(), roughness)
        return (field - level) / np.sqrt(sum(np.square(slope).mean() for slope in np.gradient(field)))

    def paint(
        self, volume: Field, radii: Sequence[float], value: float, axes: Field, edges: float = 2
    ) -> None:
        """An ellipsoid somewhere; with more `edges`, it comes near a box."""
        centre, reach = self.rng.uniform(0, self.shape), np.abs(axes.T) @ np.add(radii, 1)
        ends = zip(centre - reach, centre + reach + 1, self.shape, strict=True)
        part = tuple(slice(max(0, int(low)), min(size, int(high))) for low, high, size in ends)
        places = np.ix_(
            *(
                np.arange(s.start, s.stop, dtype="f4") - np.float32(c)
                for s, c in zip(part, centre, strict=True)
            )
        )
        along = (
            sum(a * x for a, x in zip(axis / np.float32(r), places, strict=True))
            for axis, r in zip(axes, radii, strict=True)
        )
        norm = sum(np.abs(x) ** edges for x in along) ** (1 / edges)
        volume[part] += cover((1 - norm) * min(radii)) * (value - volume[part])


def cover(depth: NDArray[Any]) -> Field:
    """The part of each voxel that is inside."""
    return np.clip(depth + 0.5, 0, 1)


def grains(box: Box) -> Field:
    """Round or angular particles and pores of many sizes, in a matrix or in air."""
    volume = np.full(box.shape, box.between(0.2, 0.7) * box.chance(0.7), np.float32)
    values, largest = (
        [0, *box.rng.uniform(0.2, 1, 3)][box.rng.integers(2) : box.rng.integers(2, 5)],
        box.zoom * box.scale(2.2, 14),
    )
    count = min(1500, int(box.scale(0.3, 3) * volume.size / largest**3))
    edges, squashed = box.rng.choice([1.2, 2, 2, 5]), box.between(0, 0.4)
    for radius in np.sort(largest * box.rng.uniform(1, 60, count) ** -0.33)[::-1]:
        radii = radius * np.exp(squashed * box.rng.standard_normal(3))
        box.paint(volume, radii, box.rng.choice(values) * box.between(0.95, 1.05), box.axes(), edges)
    return _warped(volume, box, box.between(0, 1.2), box.scale(3, 10))


def foam(box: Box) -> Field:
    """Struts, walls or a sponge."""
    size, wall = box.scale(1.6, 12), box.scale(0.4, 2)
    if box.chance(0.5):
        return cover(box.depth(size, box.between(-1, 1.2), box.between(0.15, 0.4) * box.chance(0.6)))
    distance = np.abs(box.depth(1.5 * size))
    if box.chance(0.4):
        distance, wall = np.hypot(distance, box.depth(1.5 * size)), 2 * wall
    return cover(wall * (1 + 0.3 * box.noise(size)) - distance)


def fibres(box: Box) -> Field:
    """Bundles, mats or tubes."""
    if box.chance(0.5):
        field = box.noise(box.scale(1, 3.5), (1, box.scale(1, 2), box.scale(4, 25)))
        return cover(box.scale(0.4, 3) * (field - box.between(-0.5, 1)))
    volume = np.full(box.shape, box.between(0, 0.6) * box.chance(0.5), np.float32)
    radius, scatter, main, hollow = box.scale(0.8, 3), box.scale(0.02, 1), box.axes(), box.chance(0.2)
    radius *= box.zoom
    for _ in range(min(400, int(box.scale(0.2, 1) * volume.size / (90 * radius**2)))):
        axes = main @ Rotation.from_rotvec(scatter * box.rng.standard_normal(3)).as_matrix().astype("f4")
        width = radius * box.between(0.8, 1.2)
        box.paint(volume, (box.between(12, 30), width, width), box.between(0.85, 1), axes)
    if hollow:
        volume -= cover(4 * (ndimage.gaussian_filter(volume, radius / 2) - 0.8)) * volume
    return _warped(volume, box, box.between(0, 2), 14)


def tissue(box: Box) -> Field:
    """Regions of little contrast, with texture at every scale."""
    volume = 0.5 + box.scale(0.05, 0.25) * box.noise(box.scale(1.2, 16), box.stretch(), box.between(0.3, 0.8))
    for _ in range(box.rng.integers(4)):
        inside = cover(box.depth(box.scale(2, 20), box.between(0, 1.5), box.between(0.15, 0.4)))
        volume += inside * (box.between(0, 1) - box.between(0.3, 1) * volume)
    return volume


def part(box: Box) -> Field:
    """Something made: a few uniform materials, with flat faces and holes."""
    volume, axes = np.full(box.shape, float(box.chance(0.6)), np.float32), box.axes()
    values = [0, 0, 1, box.between(0.2, 1)]
    for _ in range(box.rng.integers(4, 16)):
        radii = [box.scale(2, 40) for _ in range(3)]
        box.paint(
            volume,
            radii,
            box.rng.choice(values),
            axes if box.chance(0.7) else box.axes(),
            box.rng.choice([2, 12]),
        )
    return volume


KINDS: tuple[Callable[[Box], Field], ...] = (grains, grains, foam, foam, fibres, fibres, tissue, tissue, part)


def specimen(box: Box, material: Field) -> Field:
    """The material as a sample: flawed, cut to fit the scanned circle, and at times blurred."""
    volume = material.astype(np.float32)
    if box.chance(0.25):
        other = KINDS[box.rng.integers(len(KINDS))](box)
        volume += cover(box.depth(30)) * (box.between(0.4, 1) * other - volume)
    if box.chance(0.4):  # cracks
        opening = box.scale(0.3, 1.2) * np.clip(box.noise(20) + 0.3, 0, 1.5)
        volume *= 1 - np.minimum(2 * opening, cover(opening - np.abs(box.depth(30, roughness=0.3))))
    if box.chance(0.35):  # pores or inclusions, barely resolved
        volume *= 1 + box.rng.choice([-1, -1, 0.7]) * np.clip(
            box.noise(box.scale(1.2, 2.5)) - box.between(1.3, 2.5), 0, 1
        )
    if box.chance(0.5):  # the floor that resin or water gives
        volume += box.between(0, 0.6)
    if box.chance(0.7):
        volume += box.scale(0.01, 0.1) * box.noise(box.scale(0.7, 4), roughness=box.between(0.3, 1))
    middle = (box.shape[1] - 1) / 2
    distance = np.hypot(*np.ix_(*[np.arange(box.shape[1], dtype="f4") - middle] * 2))
    outline = middle * (box.between(0.5, 0.9) if box.chance(0.3) else 0.95) - distance
    volume *= cover(outline + box.between(0, 4) * box.chance(0.4) * (box.noise(15) - 1.5))
    for _ in range(box.rng.integers(60) * box.chance(0.7)):  # specks, in the air too
        box.paint(volume, [box.scale(0.8, 4)] * 3, box.scale(0.1, 1.3), box.axes())
    volume *= cover(middle - 1 - distance)
    return ndimage.gaussian_filter(volume, box.scale(0.3, 1.2) * box.chance(0.55) / box.zoom)


def with_ends(box: Box, volume: Field) -> Field:
    """The sample sawn off above and below, level or a little askew."""
    slices, rows, columns = np.ix_(*(np.arange(size, dtype="f4") - (size - 1) / 2 for size in box.shape))
    for side in (-1, 1):
        down, across = 0.04 * box.chance(0.5) * box.rng.standard_normal(2, np.float32)
        height = box.between(0.22, 0.38) * len(volume) + down * rows + across * columns
        volume = volume * cover(height - side * slices)
    return volume


def cut_from(source: Field, box: Box) -> Field:
    """A turned and scaled piece of a real volume. A single image is drawn out along a wandering path."""
    busy = np.argwhere(source > source.mean())
    centre = busy[box.rng.integers(len(busy))] if len(busy) else np.zeros(source.ndim)
    places = np.indices(box.shape, np.float32) - np.array(box.shape, np.float32)[:, None, None, None] / 2
    places = np.tensordot(box.axes()[: source.ndim], places, 1) * box.scale(0.8, 2)
    if source.ndim == 2:
        places += box.between(2, 6) * np.stack([box.noise(14), box.noise(14)])
    return ndimage.map_coordinates(source, places + centre[:, None, None, None], order=1, mode="mirror")


def _warped(volume: Field, box: Box, amount: float, size: float) -> Field:
    if amount < 0.4:
        return volume
    places = np.indices(box.shape, np.float32) + amount * np.stack([box.noise(size) for _ in range(3)])
    return ndimage.map_coordinates(volume, places, order=1, mode="nearest")
