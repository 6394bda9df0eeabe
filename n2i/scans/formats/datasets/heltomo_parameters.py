"""The scan-parameter file that the HelTomo toolbox expects beside a folder of projections."""

import re
from pathlib import Path

import numpy as np

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.common import orbits
from n2i.scans.formats.containers.text import Parameters, millimetres
from n2i.scans.raw import Angles, Setup


def recognises(text: str) -> bool:
    return "distancesourceorigin" in text.lower() and "=" in text


def read(path: Path, text: str) -> Setup:
    file = Parameters(path, text)
    scale = _scale(file, "DistanceUnit")
    source = file.number("DistanceSourceOrigin") * scale
    kind, binning = file.text("GeometryType"), file.text("Binning")
    orbits.check_name(path, "GeometryType", kind)
    warning = (
        f"{path.name} states Binning={binning[:20]}. As in HelTomo, PixelSize is taken to be that of the "
        "saved images. If it is the size before binning, give detector_spacing in --geometry FILE."
    )
    return Setup(
        source=path.name,
        beam=next((beam for beam in ("parallel", "fan") if kind.lower().startswith(beam)), "cone"),
        angles=_angles(file),
        source_distance=source,
        detector_distance=file.number("DistanceSourceDetector") * scale - source,
        detector_spacing=file.number("PixelSize") * _scale(file, "PixelSizeUnit"),
        unit="mm",
        name=file.text("ProjectName"),
        warnings=(warning,) if re.search("[2-9]|1[0-9]", binning) else (),
    )


def _scale(file: Parameters, key: str) -> float:
    if (scale := millimetres(file.text(key) or "mm")) is None:
        raise InputError(f"{file.path}: {key} is '{file.text(key)[:40]}'. Give m, cm, mm or um.")
    return scale


def _angles(file: Parameters) -> Angles:
    count, first = file.count("NumberImages", limits.MAX_VIEWS), file.number("AngleFirst")
    step = file.number("AngleInterval") if "AngleInterval" in file or "AngleLast" not in file else None
    last = file.number("AngleLast") if "AngleLast" in file else first + (step or 0) * (count - 1)
    # The interval is often rounded, so it only has to lead to within half a step of the last angle.
    if step is not None and abs(abs(last - first) - abs(step) * (count - 1)) > abs(step) * 0.5:
        raise InputError(
            f"{file.path}: {count} images, {step:g}° apart, do not lead from {first:g}° to {last:g}°. "
            "Correct NumberImages, AngleInterval or AngleLast."
        )
    with np.errstate(all="ignore"):
        return Angles(file.path.name, np.linspace(first, last, count), unit="degrees")
