"""The .xtekct file that a Nikon (X-Tek) scanner writes beside its projections.

The offsets, the tilts and the direction of the turn have the signs that CIL's NikonDataReader gives them.
"""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from n2i import limits
from n2i.scans.formats.angle_list import read_angles
from n2i.scans.formats.common import orbits
from n2i.scans.formats.containers.text import Parameters, length_unit, stated_folder
from n2i.scans.raw import Angles, Files, Setup

AXIS_ENDS = ("CentreOfRotationTop", "CentreOfRotationBottom")  # in older files; measured at the detector


def recognises(text: str) -> bool:
    return "[xtekct]" in text.lower() or "srctoobject" in text.lower()


def read(path: Path, text: str) -> Setup:
    file = Parameters(path, text)
    section = re.search(r"^\s*\[\w{0,20}heli[cx]\w{0,20}\]", text, re.IGNORECASE | re.MULTILINE)
    is_helix = section or orbits.HELICAL.search(path.suffix)  # no public source gives Pitch's unit or sign
    return dataclasses.replace(
        _beam(file),
        angles=dataclasses.replace(_angles(path, file), reversed=True),
        unit=length_unit(file.text("Units")) or file.text("Units") or "mm",
        air=max(file.number("WhiteLevel"), 0) if "WhiteLevel" in file else None,
        helix=f"its Pitch is {file.text('Pitch')[:40] or 'not stated'}" if is_helix else None,
        name=file.text("Name"),
        files=Files(stated_folder(path, file.text("InputFolderName"))),
    )


def _beam(file: Parameters) -> Setup:
    """Rays run along y, and z is up. The images start at the top, and at the greatest x."""
    rows, columns = (file.count(f"DetectorPixels{axis}", limits.MAX_DETECTORS) for axis in "YX")
    to_axis, to_detector, width = map(file.length, ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX"))
    height = abs(file.optional("DetectorPixelSizeY")) or width
    top, bottom = map(file.optional, AXIS_ENDS)
    aside = file.optional("ObjectOffsetX") or (top + bottom) / 2 * to_axis / to_detector
    roll = math.radians(file.optional("ObjectRoll")) or math.atan2(bottom - top, rows * height)
    tilt = math.radians(file.optional("ObjectTilt"))
    across, up = (file.optional(f"DetectorOffset{axis}") for axis in "XY")
    panel = orbits.Panel(
        (aside - across, to_detector - to_axis, up), (-width, 0, 0), (0, 0, -height), (rows, columns)
    )
    axis = (math.sin(roll), math.cos(roll) * math.sin(tilt), math.cos(roll) * math.cos(tilt))
    setup = orbits.circular(file.path.name, (aside, -to_axis, 0), panel, axis)
    # Zeros mean that the scanner's software has not looked, so they leave it to the data.
    return dataclasses.replace(
        setup,
        center=setup.center if aside or across else None,
        source_row=setup.source_row if up or tilt else None,
        roll=setup.roll if roll else None,
    )


def _angles(path: Path, file: Parameters) -> Angles:
    """Those that the stage measured, where their list lies beside the file, or else the nominal ones."""
    count, first = file.count("Projections", limits.MAX_VIEWS), file.optional("InitialAngle")
    stems = {"", path.stem.lower(), file.text("Name").lower()}
    names = {stem + ending for stem in stems for ending in ("_ctdata.txt", ".ang")}
    for beside in sorted(other for other in path.parent.iterdir() if other.name.lower() in names):
        listed = np.asarray(read_angles(beside).listed)
        if len(listed) in (count, count + 1):
            return _with_closing(Angles(beside.name, first + listed - listed[0], unit="degrees"))
    return _with_closing(orbits.even_angles(path, first, file.number("AngularStep"), count))


def _with_closing(angles: Angles) -> Angles:
    """After a full turn the scanner may take the first view again, without counting it."""
    listed = np.asarray(angles.listed)
    turn = (listed[-1] - listed[0]) * (1 + 1 / max(1, len(listed) - 1))
    closes = abs(abs(turn) - 360) <= 36 / len(listed)
    return dataclasses.replace(angles, closing=listed[0] + turn if closes else None)
