"""MRC tilt series, with their angles in the header or in a file beside it, as IMOD describes them."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError, import_extra
from n2i.scans.formats.angle_list import read_angles
from n2i.scans.formats.common.arranged import Rescaled
from n2i.scans.formats.containers.images import ImageFrames, plain_planes, quiet_read
from n2i.scans.formats.containers.text import read_text, to_number
from n2i.scans.frames import Frames, sampled
from n2i.scans.raw import Angles, Orientation, RawScan, Setup, Step
from n2i.scans.settings import ScanSettings

SUFFIXES = {".mrc", ".mrcs", ".st", ".ali", ".preali"}
HEADER_BYTES = 1024
MAX_EXTENDED_BYTES = 2**27  # 1 KiB for each of the most views that we accept
# Of the item that each flag stands for. The first is the tilt.
SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
IMOD_STAMP = 1146047817  # then a flag says whether bytes are signed
ALIGNED = re.compile(r"(?<![a-z])ali(gned)?(?![a-z])", re.IGNORECASE)
TILT_AXIS = re.compile(r"Tilt axis angle\s*=\s*(-?[0-9]{1,3}(?:\.[0-9]+)?)")  # SerialEM's, in a title
THERMO_AXIS, ROTATION = (
    re.compile(rf"\b{key}\s*=\s*(-?[0-9]{{1,3}}(?:[.,][0-9]+)?)")
    for key in ("TiltAxisAngle", "RotationAngle")
)


class Header(NamedTuple):
    frames: Frames
    pixel: float  # nm, or zero
    titles: str
    tilts: NDArray[np.float64] | None


def recognises(path: Path) -> bool:
    """Without angles it is more likely a volume."""
    return accepts(path) and (bool(_beside(path)) or _header(path).tilts is not None)


def accepts(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and path.is_file()


def read(path: Path, setup: Setup | None, given: ScanSettings) -> RawScan:
    header, beside = _header(path), _beside(path)
    angles = setup.angles if setup and setup.angles else _angles(path, header, beside)
    titles = header.titles + "".join(read_text(file) for file in beside if file.suffix == ".mdoc")
    # An aligned stack keeps the raw one's titles, though its axis is upright.
    aligned = (
        bool(ALIGNED.search(path.name)) or path.suffix.lower() == ".ali" or "transformed" in header.titles
    )
    aligned &= path.suffix.lower() != ".preali" and "preali" not in path.stem.lower()
    turn = 0.0 if aligned else _tilt_axis(titles)
    quarters = round(turn / 90)
    own = Setup(
        source=path.name,
        beam="parallel",
        angles=angles,
        detector_spacing=header.pixel or None,
        unit="nm" if header.pixel else None,
        roll=math.radians(90 * quarters - turn) if turn else None,
        orientation=Orientation().turned(-quarters),  # row 0 is at the bottom, and the angle anticlockwise
    )
    steps = (
        [Step("Tilt axis", f"At {turn:g}° from the upright, by the file's titles.", "read")] if turn else []
    )
    return RawScan(format="MRC tilt series", frames=header.frames, setup=own.updated(setup), steps=steps)


def _tilt_axis(titles: str) -> float:
    """In degrees, as SerialEM has it: anticlockwise from the upright.

    Thermo Fisher's Tomography writes -90° less that. As in IMOD's `header`, the views' RotationAngle tells
    the versions that write SerialEM's angle or its negative.
    """
    serialem, thermo, rotation = (
        match and to_number(match[1])
        for match in (key.search(titles) for key in (TILT_AXIS, THERMO_AXIS, ROTATION))
    )
    if serialem is not None or thermo is None:
        return serialem or 0.0
    if rotation is not None and abs(rotation + 90 + thermo) > 0.11 > abs(abs(rotation - 90) - abs(thermo)):
        return rotation - 90
    return -90 - thermo


def _beside(path: Path) -> list[Path]:
    """The files that may list its angles: the refined ones first."""
    stems = dict.fromkeys((path.stem, re.sub("_(pre)?ali$", "", path.stem), path.name))
    files = (path.with_name(stem + suffix) for suffix in (".tlt", ".rawtlt", ".mdoc") for stem in stems)
    return [file for file in files if file.is_file()]


def _angles(path: Path, header: Header, beside: list[Path]) -> Angles:
    """The first list with an angle for each view. An .mdoc comes last, since stacks get sorted without it."""
    lists = [(file.name, read_angles(file).listed) for file in beside if file.suffix != ".mdoc"]
    lists += [("the extended header", header.tilts)] * (header.tilts is not None)
    lists += [(file.name, _mdoc_tilts(file)) for file in beside if file.suffix == ".mdoc"]
    if not lists:
        raise InputError(
            f"{path}: it has no tilt angles. If it is a tilt series and no volume, list them in "
            f"{path.stem}.tlt beside it, or in --geometry FILE."
        )
    source, listed = max(lists, key=lambda pair: len(np.asarray(pair[1])) == header.frames.shape[0])
    return Angles(source, listed, unit="degrees")


def _mdoc_tilts(path: Path) -> NDArray[np.float64]:
    tilts = [to_number(word) for word in re.findall(r"^TiltAngle[ \t]*=(.*)", read_text(path), re.MULTILINE)]
    if not tilts or None in tilts:
        raise InputError(
            f"{path}: a TiltAngle is missing, or is no number. Correct it, or list the angles in a .tlt."
        )
    return np.array(tilts, np.float64)


def _header(path: Path) -> Header:
    mrcfile = import_extra("mrcfile", "mrc", path)
    with quiet_read(path):  # files from before 2014 lack some marks
        with path.open("rb") as stream:
            plain = stream.read(HEADER_BYTES)
        # mrcfile would allocate whatever length the header states.
        order = ">" if plain[212] == 0x11 or (plain[212] != 0x44 and plain[15] and not plain[12]) else "<"
        header = np.frombuffer(plain, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order))[0]
        extended = int(header["nsymbt"])
        if not 0 <= extended <= min(MAX_EXTENDED_BYTES, path.stat().st_size):
            raise ValueError(f"its extended header of {extended:,} bytes does not fit")
        dtype = np.dtype(mrcfile.utils.dtype_from_mode(header["mode"])).newbyteorder(order)
        stamp, flags = np.frombuffer(plain, f"{order}i4", 2, 152)
        if dtype.itemsize == 1 and (not flags & 1 if stamp == IMOD_STAMP else header["dmax"] > 127):
            dtype = np.dtype(np.uint8)
        shape = tuple(int(header[name]) for name in ("nz", "ny", "nx"))
        frames: Frames = ImageFrames(plain_planes(path.absolute(), HEADER_BYTES + extended, shape, dtype))
        with path.open("rb") as stream:
            tilts, pixel = _per_view(
                mrcfile, header, plain, stream.read(HEADER_BYTES + extended)[HEADER_BYTES:]
            )
        cell = float(header["cella"]["x"] / max(1, header["mx"])) / 10  # from ångströms; 1 Å means unknown
        titles = "\n".join(title.decode("latin-1") for title in header["label"])
        if "fei" in titles.lower() and dtype.name == "int16" and sampled(frames, 3, 16).min() < -(2**14):
            frames = Rescaled(frames, -(2**15), 1)  # FEI's cameras count up from the least number
    pixel = next((size for size in (cell * (cell != 0.1), pixel) if 1e-6 < size < 1e9), 0.0)
    return Header(frames, pixel, titles, tilts if tilts is not None and np.ptp(tilts) > 0 else None)


def _per_view(mrcfile: Any, header: Any, plain: bytes, extended: bytes) -> tuple[NDArray[Any] | None, float]:
    """The tilts in the extended header, and the pixel size in nm where that has one."""
    views, order = int(header["nz"]), header.dtype["nz"].str[0]

    def column(dtype: str, offset: int, stride: int) -> NDArray[np.float64] | None:
        fits = 0 <= offset <= stride - np.dtype(dtype).itemsize and views * stride <= len(extended)
        return (
            np.ndarray(views, order + dtype, extended, offset, (stride,)).astype(np.float64) if fits else None
        )

    if header["exttyp"] in (b"FEI1", b"FEI2"):
        fields = mrcfile.dtypes.get_ext_header_dtype(b"FEI1").fields
        stride = int(np.frombuffer(extended, f"{order}i4", 1)[0])
        tilts, metres = (column("f8", fields[name][1], stride) for name in ("Alpha tilt", "Pixel size X"))
    else:
        integers, reals = map(int, np.frombuffer(plain, f"{order}i2", 2, 128))
        if integers and integers == sum(size for bit, size in enumerate(SERIALEM_BYTES) if reals >> bit & 1):
            hundredths = column("i2", 0, integers) if reals & 1 else None
            return None if hundredths is None else hundredths / 100, 0.0
        # Agard's and FEI's older layout: integers, then reals, of which the twelfth is the pixel size.
        tilts, metres = (column("f4", 4 * (integers + place), 4 * (integers + reals)) for place in (0, 11))
    are_angles = tilts is not None and np.all(np.abs(tilts) <= 720)
    return tilts if are_angles else None, 0.0 if metres is None else metres[0] * 1e9
