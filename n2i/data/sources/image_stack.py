"""A file of images as a stack of planes, read one plane at a time, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tifffile
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.files import atomic

MAX_PLANES = 100_000
COLOUR_CHANNELS = (3, 4)  # RGB and RGBA


class NoImageError(InputError):
    """A sound file that holds no slice, such as a DICOM report."""


@dataclass(frozen=True)
class ImageStack(ABC):
    """A file's header. A single image is a stack of one.

    Attributes:
        shape: Planes, rows, columns and colour channels.
    """

    path: Path
    shape: tuple[int, int, int, int]
    dtype: np.dtype[Any]

    is_volume_format: ClassVar[bool] = False

    def __post_init__(self) -> None:
        planes, rows, columns, _ = self.shape
        if self.dtype.kind not in "buif":
            raise InputError(
                f"{self.path}: it holds values of type {self.dtype}, and n2i reads only real numbers, never "
                "pickled objects. Save the array as float32."
            )
        if max(rows, columns) > limits.MAX_IMAGE_SIZE or planes > MAX_PLANES:
            raise InputError(
                f"{self.path}: it declares {planes:,} × {rows:,} × {columns:,} pixels, past the limit of "
                f"{MAX_PLANES:,} slices of {limits.MAX_IMAGE_SIZE:,}². If the size is real, bin or crop it."
            )
        limits.check_array_size(self.path, (self.planes_at_once, *self.shape[1:]))

    @property
    def planes_at_once(self) -> int:
        """How many must be decoded to get one."""
        return 1

    @property
    def series(self) -> tuple[str, float] | None:
        """Which series it belongs to and its height in that, where the file says so."""
        return None

    @property
    def copies_keep_format(self) -> bool:
        """Only that of a single image does. Other copies are TIFFs."""
        return len(self) == 1 and not self.is_volume_format

    def __len__(self) -> int:
        return self.shape[0]

    def plane(self, index: int) -> NDArray[np.float64]:
        """One plane, with colour averaged to grey."""
        with named_errors(self.path):
            stored = np.array(self._stored(index), dtype=np.float64)
        plane = stored[..., :3].mean(axis=-1) if self.shape[-1] > 1 else stored[..., 0]
        if not np.isfinite(plane).all():
            where = f"slice {index}" if len(self) > 1 else "it"
            raise InputError(
                f"{self.path}: {where} has {np.sum(~np.isfinite(plane)):,} values that are NaN or infinite. "
                "Replace them, or take the file out of the folder."
            )
        return plane

    def write_copy(self, image: NDArray[np.floating], target: Path) -> None:
        """Write one plane in this file's units."""
        if target.resolve() == self.path.resolve():
            raise InputError(
                f"{target}: the result would replace its input. Name another folder for the run."
            )
        with atomic(target) as partial:
            (type(self) if self.copies_keep_format else ImageStack)._write(self, image, partial)

    def _write(self, image: NDArray[np.floating], target: Path) -> None:
        with target.open("wb") as file:
            tifffile.imwrite(file, image.astype(np.float32))

    @abstractmethod
    def _stored(self, index: int) -> NDArray[Any]:
        """[row, column, channel]."""


def stack_shape(path: Path, declared: Sequence[int]) -> tuple[int, int, int, int]:
    shape = [int(length) for length in declared if length != 1]
    channels = shape.pop() if len(shape) > 2 and shape[-1] in COLOUR_CHANNELS else 1
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(
            f"{path}: its shape is {tuple(declared)}, neither an image [row, column] nor a volume "
            "[slice, row, column]. Save it as one of these, or take it out of the folder."
        )
    return shape[0] if len(shape) == 3 else 1, shape[-2], shape[-1], channels


def rounded(image: NDArray[np.floating], dtype: np.dtype[Any]) -> NDArray[Any]:
    """To whole numbers, clipped to what the type holds."""
    return image.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


@contextmanager
def named_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # decoders raise a dozen unrelated types on a damaged file
        raise InputError(
            f"{path}: it is not a readable {path.suffix or 'DICOM'} image ({error}). Replace it, or take "
            "it out of the folder."
        ) from error
