"""Frames in TIFF, FITS, PNG and .npy files. Rows of an uncompressed frame are read without the rest."""

import io
import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.containers import fits, png
from n2i.scans.formats.containers.provenance import note
from n2i.scans.frames import ALL, Array, Frames, Transposed, check_stack

SUFFIXES = {".tif", ".tiff", ".npy", ".png", *fits.SUFFIXES}
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
NPY_MARK = b"\x93NUMPY"


class Plane(NamedTuple):
    """Where one frame is: at `offset` as plain values or, where that is None, encoded in `page`."""

    path: Path
    page: int
    offset: int | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    layer: int = 0  # within the page: tifffile stores three or four frames as the planes of one
    samples: int = 1  # of each pixel: 3 or 4 where grey was saved as RGB
    scaling: tuple[float, float] = (0.0, 1.0)  # what is added to the stored values, and their factor


class ImageFrames(Frames):
    def __init__(self, planes: Sequence[Plane]) -> None:
        first = planes[0]
        if other := next((plane for plane in planes if plane.shape != first.shape), None):
            raise InputError(
                f"{other.path}: it has a frame of {other.shape[0]} × {other.shape[1]} pixels, but "
                f"{first.path.name} has {first.shape[0]} × {first.shape[1]}. Save all at one size."
            )
        self.planes, self.shape, self.dtype = list(planes), (len(planes), *first.shape), first.dtype
        check_stack(first.path, self.shape, self.dtype)
        if any(plane.scaling != (0, 1) for plane in planes):
            unsigned = first.dtype.kind == "i" and first.scaling == (-np.iinfo(first.dtype).min, 1)
            self.dtype = np.dtype(f"u{first.dtype.itemsize}" if unsigned else np.float32)
        if any(plane.offset is None for plane in planes):
            self.chunks = (1, *first.shape)

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        planes, wanted = self.planes[views], range(self.shape[1])[rows]
        values = np.empty((len(planes), len(wanted), len(range(self.shape[2])[columns])), np.float32)
        for index, frame in enumerate(_frames(planes, wanted)):
            zero, scale = planes[index].scaling
            values[index] = frame[:, columns] * scale + zero if zero or scale != 1 else frame[:, columns]
        return values


def is_image(path: Path) -> bool:
    return path.is_file() and _mark(path).startswith((*TIFF_MARKS, NPY_MARK, png.MARK, fits.MARK))


def open_images(paths: Sequence[Path]) -> Frames:
    """All the frames of these files, in order. Only their headers are read."""
    planes: list[Plane] = []
    for path in paths:
        path = path.absolute()
        with read_errors(path):
            if (mark := _mark(path)) == png.MARK:
                planes.append(Plane(path, 0, None, *png.header(path)))
                continue
            if not mark.startswith(NPY_MARK):
                planes += _fits_planes(path) if mark == fits.MARK else _tiff_planes(path, len(paths) > 1)
                continue
            own, fortran = _npy_planes(path)
        if fortran and len(paths) == 1:
            return Transposed(ImageFrames(own), (2, 1, 0) if len(own) > 1 else (0, 2, 1))
        if fortran:
            raise InputError(f"{path}: it is stored in Fortran order. Save numpy.ascontiguousarray of it.")
        planes += own
    return ImageFrames(planes)


def _mark(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(png.MARK))


@contextmanager
def read_errors(path: Path) -> Iterator[None]:
    """Turn what the libraries raise, and what tifffile only logs as an error, into one message."""
    complaints: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "page" in record.getMessage().lower().partition(">")[2]:
            complaints.append(record.getMessage())
        return False

    note(path)
    tifffile.logger().addFilter(collect)
    try:
        yield
        if complaints:
            raise ValueError(complaints[0])
    except (InputError, PermissionError):
        raise
    except Exception as error:  # a damaged file raises errors of many kinds
        raise InputError(f"{path}: it cannot be read ({error}). Check that the copy is complete.") from error
    finally:
        tifffile.logger().removeFilter(collect)


@contextmanager
def quiet_read(path: Path) -> Iterator[None]:
    """`read_errors`, for a library that also warns of what is odd in a file."""
    with read_errors(path), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def _npy_planes(path: Path) -> tuple[list[Plane], bool]:
    with path.open("rb") as file:
        shape, fortran, dtype = limits.npy_header(file)
        return plain_planes(path, file.tell(), shape[::-1] if fortran else shape, dtype), fortran


def _fits_planes(path: Path) -> list[Plane]:
    offset, shape, dtype, *scaling = fits.header(path)
    check_stack(path, shape, dtype)
    if offset is None:
        planes = [Plane(path, 0, None, shape[-2:], dtype, layer) for layer in range(math.prod(shape[:-2]))]
    else:
        planes = plain_planes(path, offset, shape, dtype)
    return [plane._replace(scaling=(scaling[0], scaling[1])) for plane in planes]


def _tiff_planes(path: Path, in_series: bool) -> list[Plane]:
    with tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not page.is_reduced] or pages[:1]
        if not pages:
            raise ValueError("it holds no image")
        # Past 4 GB, ImageJ describes only the first frame.
        stated = (tiff.imagej_metadata or {}).get("images", 1) if len(pages) == 1 and tiff.is_imagej else None
        planes = [plane for page in pages for plane in _page_planes(path, page, stated)]
        if in_series and pages[0].axes == "SYX" and len(pages) == 1 and len(planes) > 2:
            red, green, blue = _frames(planes[:3], range(planes[0].shape[0]))
            if np.array_equal(red, green) and np.array_equal(red, blue):  # grey, one colour after another
                return planes[:1]
        return planes


def _page_planes(path: Path, page: tifffile.TiffPage, stated: int | None) -> list[Plane]:
    dtype = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
    shape, samples = (page.shape[:-1], page.shape[-1]) if page.axes.endswith("S") else (page.shape, 1)
    shape = tuple(length for length in shape[:-2] if length > 1) + shape[-2:]
    if page.is_final:
        shape = shape if stated is None else (stated, *shape[-2:])
        return plain_planes(path, page.dataoffsets[0], shape, dtype, samples)
    check_stack(path, shape, dtype)
    limits.check_array_size(path, page.shape)
    layers = range(math.prod(shape[:-2]))
    return [Plane(path, page.index, None, shape[-2:], dtype, layer, samples) for layer in layers]


def plain_planes(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], samples: int = 1
) -> list[Plane]:
    """The frames of an array that is stored as it lies in memory."""
    check_stack(path, shape, dtype)
    size, count = math.prod(shape[-2:]) * samples * dtype.itemsize, math.prod(shape[:-2])
    if offset + count * size > path.stat().st_size:
        raise ValueError(f"it is too short for its {' × '.join(map(str, shape))} values")
    return [
        Plane(path, index, offset + index * size, shape[-2:], dtype, 0, samples) for index in range(count)
    ]


def _frames(planes: Sequence[Plane], rows: range) -> Iterator[NDArray[Any]]:
    """Those rows of each plane. A file is opened once for all its planes."""
    wanted = slice(rows.start, rows.stop, rows.step)
    for (path, encoded), group in groupby(planes, lambda plane: (plane.path, plane.offset is None)):
        with read_errors(path):
            if not encoded:
                with path.open("rb", buffering=0) as file:
                    yield from (_grey(path, _plain_rows(file, plane, rows)) for plane in group)
            elif _mark(path) == png.MARK:
                yield from (_grey(path, png.decode(path)[wanted]) for _ in group)
            elif _mark(path) == fits.MARK:
                yield from (_grey(path, fits.decode(path, plane.layer)[wanted]) for plane in group)
            else:
                with tifffile.TiffFile(path) as tiff:
                    yield from (_grey(path, _decoded(tiff, plane)[wanted]) for plane in group)


def _plain_rows(file: io.FileIO, plane: Plane, rows: range) -> NDArray[Any]:
    values = np.empty((len(rows), plane.shape[1], plane.samples), plane.dtype)
    width = plane.shape[1] * plane.samples * plane.dtype.itemsize
    for row, part in [(rows.start, values)] if rows.step == 1 else zip(rows, values, strict=True):
        file.seek((plane.offset or 0) + row * width)
        if file.readinto(part.view(np.uint8).data) != part.nbytes:
            raise ValueError("it ends early")
    return values


def _decoded(tiff: tifffile.TiffFile, plane: Plane) -> NDArray[Any]:
    try:
        return tiff.pages[plane.page].asarray().reshape(-1, *plane.shape, plane.samples)[plane.layer]
    except (ValueError, ImportError) as error:
        if "imagecodecs" not in str(error):
            raise
    from PIL import Image  # it decodes LZW, which tifffile leaves to an optional package

    if plane.samples > 1 and plane.dtype.itemsize > 1:  # of which it would keep 8 bits
        raise InputError(
            f"{plane.path}: its compression needs another library. Run `pip install imagecodecs`."
        )
    with Image.open(plane.path) as image:
        image.seek(plane.page)
        return np.atleast_3d(np.asarray(image))


def _grey(path: Path, pixels: NDArray[Any]) -> NDArray[Any]:
    """[row, column] from [row, column, sample]. A second or a fourth sample is opacity."""
    if pixels.shape[2] > 2 and (pixels[..., 1:3] != pixels[..., :1]).any():
        raise InputError(f"{path}: it is a colour image. Save the detector's own grey values.")
    return pixels[..., 0]
