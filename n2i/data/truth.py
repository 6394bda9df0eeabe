"""What every source of ground truth has in common."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from n2i.errors import InputError, did_you_mean

PARTS = ("train", "validation", "test")
IMAGE_SIZE = 248  # the paper's, for walnuts and phantoms


class EmptyPartError(InputError):
    pass


@dataclass(frozen=True)
class Slice(ABC):
    """One ground-truth image, not yet read. Small, and safe to send to another process.

    Attributes:
        name: Unique in its source, and the same wherever the source lies and whatever else it holds.
        stamp: Changes whenever the pixels might.
    """

    name: str
    stamp: str

    @abstractmethod
    def load(self) -> NDArray[np.float32]:
        """The square image: air at about 0, the densest material at about 1."""

    def marks(self) -> set[str]:
        """What it is known by at any size and window. Slices that share a mark show the same thing."""
        return {f"{self.name} {self.stamp}"}

    @property
    def name_like_input(self) -> str:
        """The path that `write_like_input` writes, below its folder."""
        raise self._has_no_file()

    def write_like_input(self, image: NDArray[np.float32], folder: Path) -> None:
        """Undo `load` on an image: write it into the folder with this slice's file name, size and units."""
        raise self._has_no_file()

    def _has_no_file(self) -> InputError:
        return InputError(
            f"{self.name} comes from no file, so it has no size or units to keep. Leave the flag out."
        )


class SliceSource(ABC):
    """Slices of one size, split into training, validation and test parts that share none."""

    image_size: int

    def slices(self, part: str) -> list[Slice]:
        """The slices of "train", "validation" or "test", in a fixed order and without air slices."""
        if part not in PARTS:
            raise InputError(f"'{part}' is not a part of the data. {did_you_mean(part, PARTS)}")
        return list(self._slices(part))

    def describe(self) -> list[str]:
        """What was read, as lines for the user."""
        counts = ", ".join(f"{self._count_of(part)} {part}" for part in PARTS)
        return [f"Slices: {counts}", *self._details()]

    def _count_of(self, part: str) -> int:
        try:
            return len(self._slices(part))
        except EmptyPartError:
            return 0

    @abstractmethod
    def _details(self) -> list[str]:
        """Lines on the slices' size and values."""

    @abstractmethod
    def _slices(self, part: str) -> Sequence[Slice]:
        """At least one slice, or an EmptyPartError that says why there is none."""


def content_mark(pixels: ArrayLike) -> str:
    """Equal for equal values, in whatever format and under whatever name they were stored."""
    return hashlib.sha256(np.ascontiguousarray(pixels, "<f4").data).hexdigest()[:16]


def resample(image: NDArray[np.floating], size: int) -> NDArray[np.float32]:
    """The same square field of view on `size` × `size` pixels."""
    image = np.ascontiguousarray(image, dtype=np.float32)
    step = len(image) / size
    if step == 1:
        return image
    if step > 1:  # widen each pixel's footprint to the new one's, or thin walls would alias
        image = ndimage.gaussian_filter(image, np.sqrt((step**2 - 1) / 12), mode="nearest")
    return ndimage.zoom(image, 1 / step, order=1, mode="nearest", grid_mode=True)
