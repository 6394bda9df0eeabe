"""Recognising image files and opening them. TIFF, .npy, PNG and HDF5 are read here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from n2i.data.sources import medical
from n2i.data.sources.image_stack import ImageStack, NoImageError, named_errors, rounded, stack_shape
from n2i.errors import InputError, did_you_mean
from n2i.fingerprints import file_stamp
from n2i.limits import npy_header

KINDS = {  # of a folder with several, the first is taken for the data
    "TIFF or .npy": (".tif", ".tiff", ".npy"),
    "DICOM": (".dcm", ".dicom", ".ima"),
    "NIfTI": (".nii", ".nii.gz"),
    "HDF5": (".h5", ".hdf5", ".hdf", ".nxs"),
    "PNG": (".png",),
}
SMALLEST_SIDE = 8  # an HDF5 data set with a shorter one is a table, and no image


def kind_of(path: Path) -> str | None:
    """DICOM files often have no suffix, or a number for one, so their first bytes tell."""
    named = (kind for kind, suffixes in KINDS.items() if path.name.lower().endswith(suffixes))
    return next(named, None) or (
        "DICOM" if not path.suffix[1:].isalpha() and medical.is_dicom(path) else None
    )


def open_stack(path: Path, dataset: str | None = None) -> ImageStack:
    """Read and check a file's header. No file stays open. `dataset` names one of an HDF5 file's."""
    return _read_header(path, file_stamp(path), dataset)


@dataclass(frozen=True)
class ArrayStack(ImageStack):
    """A TIFF or .npy file.

    Attributes:
        offset: Of the first value, if all lie uncompressed in one run. Otherwise they are in `pages`.
    """

    offset: int | None
    order: Literal["C", "F"] = "C"
    pages: Sequence[int] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        end = 0 if self.offset is None else self.offset + math.prod(self.shape) * self.dtype.itemsize
        if self.path.stat().st_size < end:
            raise InputError(f"{self.path}: it is shorter than its header says. Copy or download it again.")

    @property
    def planes_at_once(self) -> int:
        return len(self) // len(self.pages) if self.pages else 1

    def _write(self, image: NDArray[np.floating], target: Path) -> None:
        if self.path.suffix.lower() != ".npy":
            return super()._write(image, target)
        with target.open("wb") as file:
            np.save(file, image.astype(np.float32))

    def _stored(self, index: int) -> NDArray[Any]:
        if self.offset is not None:
            return np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)[index]
        page, within = divmod(index, self.planes_at_once)
        return _decode_page(self.path, self.pages[page]).reshape(-1, *self.shape[1:])[within]


@dataclass(frozen=True)
class PngStack(ImageStack):
    def _write(self, image: NDArray[np.floating], target: Path) -> None:
        Image.fromarray(rounded(image, self.dtype)).save(target, format="png")

    def _stored(self, index: int) -> NDArray[Any]:
        with Image.open(self.path) as image:
            return np.atleast_3d(np.asarray(image.convert("RGB") if self.shape[-1] > 1 else image))


@dataclass(frozen=True)
class Hdf5Stack(ImageStack):
    dataset: str

    is_volume_format = True

    def _stored(self, index: int) -> NDArray[Any]:
        with h5py.File(self.path, "r", locking=False) as file:
            array = file[self.dataset]
            before = next(axis for axis, length in enumerate(array.shape) if length > 1)
            return array[(0,) * before + (index,) if len(self) > 1 else ()].reshape(self.shape[1:])


@lru_cache(maxsize=64)
def _read_header(path: Path, stamp: str, dataset: str | None) -> ImageStack:
    with named_errors(path):
        match kind_of(path):
            case "DICOM":
                return medical.dicom_header(path)
            case "NIfTI":
                return medical.nifti_header(path)
            case "HDF5":
                return _hdf5_header(path, dataset)
            case "PNG":
                return _png_header(path)
        return _npy_header(path) if path.suffix.lower() == ".npy" else _tiff_header(path)


def _png_header(path: Path) -> ImageStack:
    with Image.open(path) as image:
        is_deep = image.mode.startswith("I")
        channels = 1 if is_deep or image.mode == "L" else 3
        return PngStack(path, (1, image.height, image.width, channels), np.dtype("u2" if is_deep else "u1"))


def _hdf5_header(path: Path, dataset: str | None) -> ImageStack:
    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)
        images = [name for name in names if _is_image(file[name])]
        if dataset is not None and not isinstance(file.get(dataset), h5py.Dataset):
            raise InputError(
                f"{path}: it has no data set '{dataset}'. {did_you_mean(dataset, images or names)}"
            )
        if dataset is None and not images:
            raise NoImageError(f"{path}: it holds no image or volume. Name a file that does.")
        if dataset is None and len(images) > 1:
            raise InputError(f"{path}: it holds {', '.join(images[:8])}. Name one with --data.dataset.")
        name = dataset or images[0]
        return Hdf5Stack(path, stack_shape(path, file[name].shape), file[name].dtype, name)


def _is_image(node: Any) -> bool:
    is_array = isinstance(node, h5py.Dataset) and node.dtype.kind in "buif"
    return is_array and sum(length >= SMALLEST_SIDE for length in node.shape or ()) >= 2


def _npy_header(path: Path) -> ImageStack:
    with path.open("rb") as file:
        shape, fortran_order, dtype = npy_header(file)
        return ArrayStack(path, stack_shape(path, shape), dtype, file.tell(), "F" if fortran_order else "C")


def _tiff_header(path: Path) -> ImageStack:
    with tifffile.TiffFile(path) as tiff:
        series = [series for series in tiff.series if not series.keyframe.is_reduced]
        first = series[0]
        shapes = [stack_shape(path, each.shape) for each in series]
        dtype = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
        if len(series) == 1 and first.dataoffset is not None:
            return ArrayStack(path, shapes[0], dtype, first.dataoffset)
        if len({each.keyframe.shape for each in series}) > 1:
            raise InputError(f"{path}: its pages differ in size. Save the slices alone, all of one size.")
        pages = sorted(page.index for each in series for page in each.pages if page is not None)
        planes = sum(shape[0] for shape in shapes)
        if planes != len(pages) * first.keyframe.size // math.prod(shapes[0][1:]):
            raise InputError(f"{path}: it has fewer pages than its header says. Copy or export it again.")
        return ArrayStack(path, (planes, *shapes[0][1:]), dtype, None, pages=pages)


def _decode_page(path: Path, index: int) -> NDArray[Any]:
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages[index].aspage()
        if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in tifffile.TIFF.UNPREDICTORS:
            return page.asarray()
    with Image.open(path) as image:  # LZW, which tifffile decodes only with the optional imagecodecs
        image.seek(index)
        return np.asarray(image).astype(page.dtype)
