"""The .pca file of a Waygate (GE phoenix) scanner. The fields mean what they mean to Tomviz's reader."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from n2i import limits
from n2i.scans.formats.common import orbits
from n2i.scans.formats.containers.text import Parameters, read_text, to_number
from n2i.scans.raw import Angles, Files, Setup


def recognises(text: str) -> bool:
    return all(re.search(rf"^[ \t]*{key}[ \t]*=", text, re.I | re.M) for key in ("FDD", "FOD"))


def read(path: Path, text: str) -> Setup:
    file = Parameters(path, text)
    if file.optional("Helixscan/Active"):
        raise orbits.helical(path, "Helixscan is active")
    if abs(tilt := file.optional("Geometry/Tilt")) > orbits.MAX_LEAN:
        raise orbits.laminography(path, f"Tilt is {tilt:g}°")
    rows, columns = (file.count(f"Image/Dim{axis}", limits.MAX_DETECTORS) for axis in "YX")
    source, detector = file.length("Geometry/FOD"), file.length("Geometry/FDD")
    # The detector's own pixel size leaves out binning.
    width, height = (file.optional(f"Geometry/VoxelSize{axis}") * detector / source for axis in "XY")
    return Setup(
        source=path.name,
        beam="cone",
        angles=_angles(file),
        source_distance=source,
        detector_distance=detector - source,
        detector_spacing=width or file.length("Detector/PixelsizeX"),
        row_spacing=abs(height) or None,
        unit="mm",
        center=_off_middle(file, "Geometry/cx", columns),
        source_row=_off_middle(file, "Geometry/cy", rows),
        air=max(file.optional("Image/FreeRay"), 0) or None,
        frame_shape=(rows, columns),
        files=Files(path.parent, rf"{re.escape(path.stem)}_?([0-9]{{4,6}})"),
        warnings=_warnings(file),
    )


def _off_middle(file: Parameters, key: str, pixels: int) -> float | None:
    """The middle is what the scanner writes without having measured."""
    place = file.optional(key)
    return place if place and place != (pixels - 1) / 2 else None


def _angles(file: Parameters) -> Angles:
    """Those that the stage measured, where the .pcp table has them all, or else the nominal ones."""
    count = file.count("CT/NumberImages", limits.MAX_VIEWS)
    sector = file.number("CT/RotationSector") if "CT/RotationSector" in file else 360.0
    nominal = orbits.even_angles(file.path, 0.0, sector / count, count)
    table = file.path.with_suffix(".pcp")
    measured = _positions(table) if table.is_file() else {}
    if not all(number in measured for number in range(1, count + 1)):
        return nominal
    listed = np.unwrap([measured[number] for number in range(1, count + 1)], period=360)
    closing = listed[0] + np.copysign(sector, listed[-1] - listed[0])
    return dataclasses.replace(nominal, source=table.name, listed=listed, closing=closing)


def _positions(path: Path) -> dict[float, float]:
    """Each image's angle, by its number."""
    lines = [[cell.strip() for cell in line.split("\t")] for line in read_text(path).splitlines()]
    titles = next((line for line in lines if {"ImgNr", "RotPos"} <= set(line)), [])
    rows = (dict(zip(titles, map(to_number, line), strict=False)) for line in lines)
    pairs = ((row.get("ImgNr"), row.get("RotPos")) for row in rows)
    return {number: angle for number, angle in pairs if number and angle is not None and abs(angle) < 1e12}


def _warnings(file: Parameters) -> tuple[str, ...]:
    name = file.path.name
    axis = {key: file.optional(f"Geometry/{key}") for key in ("CalibValue", "DetectorRot", "Tilt")}
    modes = {key: file.optional(key) for key in ("Image/Rotation", "Trajectory/Active", "CT/NoRotation")}
    warnings = orbits.unused(name, axis, "The axis and its tilt are measured instead.")
    warnings += orbits.unused(name, modes, "The scan is taken to be one circle about an upright axis.")
    if file.optional("Multiscan/Active"):
        warnings += (f"{name} describes one part of a Multiscan. Each part is a volume of its own.",)
    return warnings
