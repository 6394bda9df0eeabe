"""Zeiss (Xradia) .txrm. The fields mean what they mean to the readers of dxchange, CIL and MBIRJAX."""

import dataclasses
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.common import orbits
from n2i.scans.formats.containers import ole
from n2i.scans.frames import Frames, check_stack
from n2i.scans.raw import Angles, Fields, RawScan, Setup, Step
from n2i.scans.settings import ScanSettings

TYPES: dict[int, np.dtype[Any]] = {5: np.dtype("<u2"), 10: np.dtype("<f4")}
CONE = 1  # XrayGeometry. With a zone plate the rays count as parallel
IMAGES_PER_FOLDER = 100
MICROMETRE = 1e-3  # of pixels and the stage. The distances are in mm


def recognises(path: Path) -> bool:
    return path.suffix.lower() == ".txrm" and path.is_file()


def accepts(path: Path) -> bool:
    """A file under another name, or a volume, which gets its own message."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(ole.MARK)) == ole.MARK


def read(path: Path, setup: Setup | None, given: ScanSettings) -> RawScan:
    with ole.opened(path) as file:
        if "ImageInfo" not in file or file.first("ImageInfo/AcquisitionMode", "<i4") or path.suffix == ".txm":
            raise InputError(
                f"{path}: it holds no Zeiss projections. Name the scan's .txrm, not a volume's .txm."
            )
        planned = int(file.first("ImageInfo/NoOfImages", "<u4"))
        views = min(planned, int(file.first("ImageInfo/ImagesTaken", "<u4")) or planned)
        names = (f"ImageData{view // IMAGES_PER_FOLDER + 1}/Image{view + 1}" for view in range(views))
        frames = _frames(file, "ImageInfo", views, names)
        own = _setup(file, views, frames.shape[2])
        raw = RawScan(format="Zeiss", frames=frames, setup=own.updated(setup), shifts=_shifts(file, frames))
        if not given.flats and not file.first("ImageInfo/OriginalDataRefCorrected", "<i4"):
            raw.flats = _references(file)
    if frames.dtype.kind == "u":
        raw.values = "counts"
    if views < planned:
        raw.steps.append(Step("Frames", f"The scan stopped after {views} of its {planned} views.", "read"))
    return raw


def _frames(file: ole.Storage, group: str, count: int, names: Iterable[str]) -> Frames:
    rows, columns = (int(file.first(f"ImageInfo/Image{side}", "<u4")) for side in ("Height", "Width"))
    if (kind := int(file.first(f"{group}/DataType", "<u4"))) not in TYPES:
        raise InputError(f"{file.path}: {group}/DataType is {kind}. Export the scan as 16-bit or float.")
    check_stack(file.path, (count, rows, columns), TYPES[kind])
    return file.frames(list(names), (rows, columns), TYPES[kind])


def _references(file: ole.Storage) -> Fields | None:
    """Zeiss's word for flats."""
    if "MultiReferenceData/Image1" in file:
        names = (f"MultiReferenceData/Image{number}" for number in range(1, limits.MAX_VIEWS))
        present = list(itertools.takewhile(file.__contains__, names))
        return Fields(_frames(file, "MultiReferenceData", len(present), present), present)
    if "ReferenceData/Image" in file:
        return Fields(_frames(file, "ReferenceData", 1, ["ReferenceData/Image"]))
    return None


def _setup(file: ole.Storage, views: int, columns: int) -> Setup:
    path, pixel = file.path, file.first("ImageInfo/PixelSize") * MICROMETRE  # at the axis
    angles, heights = (file.numbers(f"ImageInfo/{name}")[:views] for name in ("Angles", "YPosition"))
    # A shorter travel is the stage's dither against rings, which the shifts undo.
    orbits.check_travel(path, "YPosition", heights * MICROMETRE, pixel, rises=True)
    shift = file.first("ReconSettings/CenterShift")
    setup = Setup(
        source=path.name,
        beam="parallel",
        # Zeiss's angles are the object's, and ours the source's.
        angles=Angles("ImageInfo/Angles", 0 - angles, unit="degrees") if len(angles) else None,
        detector_spacing=pixel or None,
        unit="mm" if pixel else None,
        center=(columns - 1) / 2 - shift if shift else None,
    )
    if file.first("ImageInfo/XrayGeometry", "<i4") != CONE:
        energy = file.first("ImageInfo/Energy")  # in eV, though some files hold keV
        return dataclasses.replace(setup, energy=(energy / 1000 if energy > 200 else energy) or None)
    source, detector = (abs(file.first(f"ImageInfo/{name}Distance")) for name in ("StoRA", "DtoRA"))
    return dataclasses.replace(
        setup,
        beam="cone",
        source_distance=source or None,
        detector_distance=detector,
        detector_spacing=pixel * (1 + detector / source) if pixel and source else None,
        propagation=detector or None,
    )


def _shifts(file: ole.Storage, frames: Frames) -> NDArray[np.float64] | None:
    """The stage's errors, drift and dither, in pixels."""
    views, lists = frames.shape[0], [file.numbers(f"Alignment/{axis}-Shifts") for axis in "YX"]
    if not any(map(len, lists)):
        return None
    shifts = np.stack(
        [listed[:views] if len(listed) >= views else np.zeros(views) for listed in lists], axis=1
    )
    if not np.all(np.abs(shifts) < frames.shape[1:]):
        raise ValueError("its alignment moves views off the detector")
    return shifts
