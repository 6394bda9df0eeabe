"""2DeteCT (Kiss et al., Sci. Data 10, 576, 2023): one slice in one mode, prepared as its authors do."""

import re
from pathlib import Path

import numpy as np

from n2i.errors import InputError
from n2i.scans.formats.containers.images import open_images
from n2i.scans.frames import Array, InMemory
from n2i.scans.raw import Angles, Fields, RawScan, Setup, Step
from n2i.scans.settings import ScanSettings

FILES = ("sinogram.tif", "dark.tif", "flat1.tif", "flat2.tif")
COLUMNS = 1912
PAIR_SPACING = 0.1496  # mm
SOURCE_TO_AXIS, SOURCE_TO_DETECTOR = 431.019989, 529.000488
SHIFTED_SLICES = (range(1, 2831), range(5521, 5871))  # the detector sat one pair of columns aside


def recognises(path: Path) -> bool:
    """The names of its files could be any scan's, so its folder's name or its width must fit too."""
    if not (path / FILES[0]).is_file():
        return False
    if re.fullmatch("mode[123]", path.resolve().name) and _slice_number(path) is not None:
        return True
    return (
        all((path / name).is_file() for name in FILES) and open_images([path / FILES[0]]).shape[2] == COLUMNS
    )


def read(path: Path, setup: Setup | None, given: ScanSettings) -> RawScan:
    if missing := [name for name in FILES if not (path / name).is_file()]:
        raise InputError(
            f"{path}: {' and '.join(missing)} of this 2DeteCT slice is missing. Copy the whole folder."
        )
    number = _slice_number(path)
    shifted = any(number in numbers for numbers in SHIFTED_SLICES)
    sinogram, dark, *flats = (_paired(path / name, shifted) for name in FILES)
    if any(field.shape[1] != sinogram.shape[1] for field in (dark, *flats)):
        raise InputError(
            f"{path}: its flats, dark and sinogram differ in width. Copy the whole folder again."
        )
    angles = np.linspace(0, 360, len(sinogram))[:-1]
    own = Setup(
        source="2DeteCT's published geometry",
        beam="fan",
        angles=Angles("2DeteCT's published geometry", angles, unit="degrees"),
        source_distance=SOURCE_TO_AXIS,
        detector_distance=SOURCE_TO_DETECTOR - SOURCE_TO_AXIS,
        detector_spacing=PAIR_SPACING,
        unit="mm",
    )
    finding = "Pairs of columns are summed. The last view repeats the first, and is dropped."
    if shifted:
        finding += f" Slice {number} is shifted by one column, as the data set prescribes."
    return RawScan(
        format="2DeteCT",
        frames=InMemory(sinogram[:-1, None]),
        setup=own.updated(setup),
        flats=Fields(InMemory(np.concatenate(flats)[:, None])),
        darks=Fields(InMemory(dark[:, None])),
        values="counts",
        steps=[Step("Detector", finding, "read")],
    )


def _slice_number(path: Path) -> int | None:
    match = re.fullmatch("slice([0-9]+)", path.resolve().parent.name)
    return int(match[1]) if match else None


def _paired(path: Path, shifted: bool) -> Array:
    lines = open_images([path]).read(slice(1))[0]
    pairs = lines[:, 0:-1:2] + lines[:, 1::2]
    return np.concatenate([pairs[:, 1:], pairs[:, -1:]], axis=1) if shifted else pairs
