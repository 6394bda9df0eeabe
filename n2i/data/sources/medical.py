"""DICOM and NIfTI files as stacks of axial planes, in the units that their headers state."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i.data.sources.image_stack import ImageStack, NoImageError, rounded
from n2i.errors import InputError, import_extra
from n2i.fingerprints import file_stamp

DICOM_MARK, DICOM_PREAMBLE = b"DICM", 128  # PS3.10, section 7.1
HEAD_TO_FOOT = 2  # of NIfTI's world axes


@dataclass(frozen=True)
class DicomStack(ImageStack):
    uid: str  # of its series
    height: float

    @property
    def series(self) -> tuple[str, float]:
        return self.uid, self.height

    def _write(self, image: NDArray[np.floating], target: Path) -> None:
        """With the input's header, as a derived image in a series of its own."""
        pydicom = _pydicom(self.path)
        header = pydicom.dcmread(self.path, stop_before_pixels=True)
        slope, intercept = _rescale(header, 0)
        header.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
        colours = "MONOCHROME1" if header.PhotometricInterpretation == "MONOCHROME1" else "MONOCHROME2"
        header.set_pixel_data(
            rounded((image - intercept) / slope, self.dtype), colours, 8 * self.dtype.itemsize
        )
        header.SeriesInstanceUID = pydicom.uid.generate_uid(entropy_srcs=[self.uid, "n2i"])
        header.ImageType = ["DERIVED", "SECONDARY", *_values(header, "ImageType")[2:]]
        pydicom.dcmwrite(target, header, enforce_file_format=True)

    def _stored(self, index: int) -> NDArray[Any]:
        pydicom = _pydicom(self.path)
        slope, intercept = _rescale(pydicom.dcmread(self.path, stop_before_pixels=True), index)
        return np.atleast_3d(pydicom.pixels.pixel_array(self.path, index=index)) * slope + intercept


@dataclass(frozen=True)
class NiftiStack(ImageStack):
    axis: int  # that the planes are stacked along

    is_volume_format = True

    @property
    def planes_at_once(self) -> int:
        return len(self) if self.path.suffix.lower() == ".gz" else 1

    def _stored(self, index: int) -> NDArray[Any]:
        voxels = _voxels(self.path, file_stamp(self.path), whole=self.planes_at_once > 1)
        plane = voxels[(slice(None),) * self.axis + (index,)] if len(voxels.shape) > 2 else voxels
        return np.asarray(plane).reshape(self.shape[2], self.shape[1]).T[..., None]  # its first axis is x


def is_dicom(path: Path) -> bool:
    if not path.is_file():  # a pipe would wait for its writer
        return False
    with suppress(OSError), path.open("rb") as file:
        return file.read(DICOM_PREAMBLE + len(DICOM_MARK))[DICOM_PREAMBLE:] == DICOM_MARK
    return False


def dicom_header(path: Path) -> ImageStack:
    header = _pydicom(path).dcmread(path, stop_before_pixels=True)
    if "Rows" not in header or "LOCALIZER" in _values(header, "ImageType"):
        raise NoImageError(f"{path}: it holds no slice. Name the folder of a series.")
    frames, samples = int(header.get("NumberOfFrames") or 1), header.get("SamplesPerPixel", 1)
    shape = frames, header.Rows, header.Columns, samples
    kind = "i" if header.get("PixelRepresentation") else "u"
    dtype = np.dtype(f"{kind}{max(1, header.BitsAllocated // 8)}")
    position, axes = _values(header, "ImagePositionPatient"), _values(header, "ImageOrientationPatient")
    height = header.get("InstanceNumber") or 0
    if len(position) == 3:
        height = np.dot(position, np.cross(axes[:3], axes[3:]) if len(axes) == 6 else (0, 0, 1))
    return DicomStack(path, shape, dtype, str(header.get("SeriesInstanceUID", "")), float(height))


def nifti_header(path: Path) -> ImageStack:
    nibabel = import_extra("nibabel", "nifti", path)
    image = nibabel.load(path)
    if any(length > 1 for length in image.shape[3:]) or len(image.shape) < 2:
        raise InputError(
            f"{path}: its shape is {image.shape}, and no volume's. Save each time as its own file."
        )
    sides, directions = [*image.shape, 1][:3], list(nibabel.io_orientation(image.affine)[:, 0])
    axis = (
        sides.index(1) if 1 in sides else directions.index(HEAD_TO_FOOT) if HEAD_TO_FOOT in directions else 2
    )
    planes = sides.pop(axis)
    return NiftiStack(path, (planes, sides[1], sides[0], 1), image.get_data_dtype(), axis)


@lru_cache(maxsize=1)
def _voxels(path: Path, stamp: str, whole: bool) -> Any:
    """A compressed file would be unpacked again for each plane, so the last one is kept whole."""
    voxels = import_extra("nibabel", "nifti", path).load(path).dataobj
    return np.asarray(voxels, np.float32) if whole else voxels


def _rescale(header: Any, frame: int) -> tuple[float, float]:
    """The slope and intercept that give Hounsfield units. An enhanced file has them in a functional group."""
    groups = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
    ]
    own = [item for group in groups for item in group.get("PixelValueTransformationSequence", [])]
    stated = own[0] if own else header
    return float(stated.get("RescaleSlope") or 1), float(stated.get("RescaleIntercept") or 0)


def _values(header: Any, key: str) -> list[Any]:
    value = header.get(key)
    return [] if value is None else [value] if isinstance(value, str | float) else list(value)


def _pydicom(path: Path) -> Any:
    return import_extra("pydicom", "dicom", path)
