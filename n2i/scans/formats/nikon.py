"""The .xtekct file that a Nikon (X-Tek) scanner writes beside its projections."""

from pathlib import Path

import numpy as np

from n2i import limits
from n2i.scans.formats.angle_list import read_angles
from n2i.scans.formats.text import Parameters
from n2i.scans.raw import Angles, Setup


def recognises(text: str) -> bool:
    return "[xtekct]" in text.lower() or "srctoobject" in text.lower()


def read(path: Path, text: str) -> Setup:
    file = Parameters(path, text)
    rows, columns = (file.count(f"DetectorPixels{axis}", limits.MAX_DETECTORS) for axis in "YX")
    return Setup(
        source=path.name,
        beam="cone",
        angles=_angles(path, file),
        source_distance=file.number("SrcToObject"),
        detector_distance=file.number("SrcToDetector") - file.number("SrcToObject"),
        detector_spacing=file.number("DetectorPixelSizeX"),
        row_spacing=abs(file.number("DetectorPixelSizeY")) if "DetectorPixelSizeY" in file else None,
        unit=file.text("Units") or "mm",
        air=max(file.number("WhiteLevel"), 0) if "WhiteLevel" in file else None,
        frame_shape=(rows, columns),
        name=file.text("Name"),
    )


def _angles(path: Path, file: Parameters) -> Angles:
    """Those that the stage measured, where their list lies beside the file, or else the nominal ones."""
    count = file.count("Projections", limits.MAX_VIEWS)
    first = file.number("InitialAngle") if "InitialAngle" in file else 0.0
    stems = {"", path.stem.lower(), file.text("Name").lower()}
    names = {stem + ending for stem in stems for ending in ("_ctdata.txt", ".ang")}
    for beside in sorted(other for other in path.parent.iterdir() if other.name.lower() in names):
        listed = np.asarray(read_angles(beside).listed)
        if len(listed) in (count, count + 1):
            return Angles(beside.name, first + listed - listed[0], unit="degrees")
    with np.errstate(over="ignore"):
        return Angles(path.name, first + file.number("AngularStep") * np.arange(count), unit="degrees")
