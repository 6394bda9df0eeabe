"""TIFF and .npy files as stacks of planes, read one plane at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from n2i import limits
from n2i.errors import InputError

SUFFIXES = (".tif", ".tiff", ".npy")
MAX_PLANES = 100_000
COLOUR_CHANNELS = (3, 4)  # RGB and RGBA


@dataclass(frozen=True)
class Stack:
    """Where a file keeps its planes. A single image is a stack of one.

    Attributes:
        shape: Planes, rows, columns and colour channels.
        offset: Of the first value, if all lie uncompressed in one run. Otherwise they are in `pages`.
    """

    path: Path
    shape: tuple[int, int, int, int]
    dtype: np.dtype[Any]
    offset: int | None
    order: Literal["C", "F"] = "C"
    pages: Sequence[int] = ()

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
        limits.check_array_size(self.path, (planes // len(self.pages) if self.pages else 1, *self.shape[1:]))
        end = 0 if self.offset is None else self.offset + math.prod(self.shape) * self.dtype.itemsize
        if self.path.stat().st_size < end:
            raise InputError(f"{self.path}: it is shorter than its header says. Copy or download it again.")

    def __len__(self) -> int:
        return self.shape[0]

    def plane(self, index: int) -> NDArray[np.float64]:
        """One plane, with colour averaged to grey."""
        with _named_errors(self.path):
            stored = np.array(self._stored(index), dtype=np.float64)
        plane = stored[..., :3].mean(axis=-1) if self.shape[-1] > 1 else stored[..., 0]
        if not np.isfinite(plane).all():
            where = f"slice {index}" if len(self) > 1 else "it"
            raise InputError(
                f"{self.path}: {where} has {np.sum(~np.isfinite(plane)):,} values that are NaN or infinite. "
                "Replace them, or take the file out of the folder."
            )
        return plane

    def _stored(self, index: int) -> NDArray[Any]:
        if self.offset is not None:
            return np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)[index]
        page, within = divmod(index, len(self) // len(self.pages))
        return _decode_page(self.path, self.pages[page]).reshape(-1, *self.shape[1:])[within]


def file_stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size}-{status.st_mtime_ns}"


def open_stack(path: Path) -> Stack:
    """Read and check a file's header. No file stays open."""
    return _read_header(path, file_stamp(path))


@lru_cache(maxsize=64)
def _read_header(path: Path, stamp: str) -> Stack:
    with _named_errors(path):
        return _npy_header(path) if path.suffix.lower() == ".npy" else _tiff_header(path)


def _npy_header(path: Path) -> Stack:
    npy = np.lib.format
    with path.open("rb") as file:
        read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read(file)
        return Stack(path, _stack_shape(path, shape), dtype, file.tell(), "F" if fortran_order else "C")


def _tiff_header(path: Path) -> Stack:
    with tifffile.TiffFile(path) as tiff:
        series = [series for series in tiff.series if not series.keyframe.is_reduced]
        first = series[0]
        shapes = [_stack_shape(path, each.shape) for each in series]
        dtype = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
        if len(series) == 1 and first.dataoffset is not None:
            return Stack(path, shapes[0], dtype, first.dataoffset)
        if len({each.keyframe.shape for each in series}) > 1:
            raise InputError(f"{path}: its pages differ in size. Save the slices alone, all of one size.")
        pages = sorted(page.index for each in series for page in each.pages if page is not None)
        planes = sum(shape[0] for shape in shapes)
        if planes != len(pages) * first.keyframe.size // math.prod(shapes[0][1:]):
            raise InputError(f"{path}: it has fewer pages than its header says. Copy or export it again.")
        return Stack(path, (planes, *shapes[0][1:]), dtype, None, pages=pages)


def _stack_shape(path: Path, declared: Sequence[int]) -> tuple[int, int, int, int]:
    shape = [int(length) for length in declared if length != 1]
    channels = shape.pop() if len(shape) > 2 and shape[-1] in COLOUR_CHANNELS else 1
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(
            f"{path}: its shape is {tuple(declared)}, neither an image [row, column] nor a volume "
            "[slice, row, column]. Save it as one of these, or take it out of the folder."
        )
    return shape[0] if len(shape) == 3 else 1, shape[-2], shape[-1], channels


def _decode_page(path: Path, index: int) -> NDArray[Any]:
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages[index].aspage()
        if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in tifffile.TIFF.UNPREDICTORS:
            return page.asarray()
    with Image.open(path) as image:  # LZW, which tifffile decodes only with the optional imagecodecs
        image.seek(index)
        return np.asarray(image).astype(page.dtype)


@contextmanager
def _named_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # decoders raise a dozen unrelated types on a damaged file
        raise InputError(
            f"{path}: it is not a readable {path.suffix} image ({error}). Replace it, or take it out of "
            "the folder."
        ) from error
