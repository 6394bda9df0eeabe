"""Real volumes and slices, from which `Volumes` cuts its samples."""

from functools import cached_property
from pathlib import Path

import numpy as np

from n2i.data import materials
from n2i.data.materials import Box, Field
from n2i.data.sources import open_source
from n2i.data.sources.image_files import open_stack
from n2i.data.truth import content_mark
from n2i.errors import InputError
from n2i.limits import check_array_size

HEIGHTS = {"train": (0, 0.7), "validation": (0.7, 0.8), "test": (0.8, 1)}  # of a volume


class RealSource:
    """A multi-page file, whose parts lie one above another, or a folder of slices with its own parts."""

    def __init__(self, name: str) -> None:
        self.name, self.path, self._images = name, Path(name), dict[str, list[Field]]()

    def images(self, part: str) -> list[Field]:
        """One volume, or many slices."""
        if part not in self._images:
            if self.path.is_file():
                self._images[part] = [self._volume[self._heights(part)]]
            else:
                self._images[part] = [one.load() for one in open_source(self.name).slices(part)]
        return self._images[part]

    def marks(self, part: str) -> set[str]:
        if not self.path.is_file():
            return set[str]().union(*(one.marks() for one in open_source(self.name).slices(part)))
        planes = map(open_stack(self.path).plane, self._heights(part))
        return {content_mark(plane) for plane in planes if np.ptp(plane)}  # blank ones are in any volume

    def material(self, box: Box) -> Field:
        """A turned and scaled piece, to make a training phantom of."""
        images = self.images("train")
        return materials.cut_from(images[box.rng.integers(len(images))], box)

    def sample(self, part: str, box: Box) -> Field:
        """A cylinder to score on. A volume gives its own voxels, mirrored where it is too small."""
        images = self.images(part)
        image = images[box.rng.integers(len(images))]
        if image.ndim == 2:
            piece = materials.cut_from(image, box)
        else:
            busy = np.argwhere(image >= image.mean())
            corner = (busy[box.rng.integers(len(busy))] - np.array(box.shape) // 2).clip(
                0, np.subtract(image.shape, box.shape).clip(0)
            )
            piece = image[
                tuple(slice(start, start + size) for start, size in zip(corner, box.shape, strict=True))
            ]
            piece = np.pad(
                piece, [(0, missing) for missing in np.subtract(box.shape, piece.shape)], "symmetric"
            )
        x = np.arange(box.shape[1], dtype=np.float32) - (box.shape[1] - 1) / 2
        return (piece * materials.cover(0.95 * x[-1] - np.hypot(x, x[:, None]))).astype(np.float32)

    def _heights(self, part: str) -> list[int]:
        count = len(self._volume)
        if count == 1:  # it can only be a material
            if part != "train":
                raise InputError(
                    f"{self.path}: one slice has no part to score on. Give a volume, or a folder."
                )
            return [0]
        start, stop = (int(share * count) for share in HEIGHTS[part])
        return list(range(start, max(start + 1, stop)))

    @cached_property
    def _volume(self) -> Field:
        stack = open_stack(self.path)
        check_array_size(self.path, (len(stack), *stack.plane(0).shape))
        volume = np.stack([stack.plane(index).astype(np.float32) for index in range(len(stack))])
        low, high = np.percentile(volume, [0.1, 99.9]).tolist()
        if not high > low:
            raise InputError(
                f"{self.path}: its values are all the same, or not finite. Give a reconstructed volume."
            )
        return (volume - low) / (high - low)
