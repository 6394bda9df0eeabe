"""The .log file that a Bruker SkyScan scanner writes beside its projections.

The fields mean what they mean to TIGRE's BrukerDataLoader. The pixel size is the one at the axis, as for
the SkyScanParser that goes with ASTRA, since the camera's own leaves out binning and optics.
"""

import re
from pathlib import Path

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.common import orbits
from n2i.scans.formats.containers.text import Parameters, read_text
from n2i.scans.raw import Files, Setup

RESULT_SECTION = "[file name convention]"  # only in the log of reconstructed slices
CORRECTIONS = (  # whose signs, or whether the scanner has applied them, no public reader settles
    "Image Rotation",
    "Postalignment",
    "Maximum vertical TS",
    "Maximum horizontal TS",
)


def recognises(text: str) -> bool:
    return "object to source (mm)" in text.lower() and RESULT_SECTION not in text.lower()


def scan_logs(logs: list[Path]) -> list[Path]:
    """A scan in several parts has a log for each, named as its files are, and a summary that repeats one."""
    own = [log for log in logs if Parameters(log, read_text(log)).text("Filename Prefix") == log.stem]
    return own or logs


def read(path: Path, text: str) -> Setup:
    if RESULT_SECTION in text.lower():
        raise InputError(f"{path}: it describes reconstructed slices. Name the log beside the projections.")
    file = Parameters(path, text)
    for key in ("Scanning Trajectory", "Type of Detector Motion"):
        orbits.check_name(path, key, file.text(key))
    if (positions := file.optional("Number Of Horizontal Offset Positions")) > 1:
        raise InputError(
            f"{path}: each view was taken in {positions:g} parts side by side, which n2i does not join. Join "
            "them first, and describe the result in --geometry FILE."
        )
    rows, columns = (file.count(f"Number Of {key}", limits.MAX_DETECTORS) for key in ("Rows", "Columns"))
    source = file.length("Object to Source (mm)")
    # Early scanners do not state the camera's distance. A detector at the axis sees the same rays.
    camera = file.length("Camera to Source (mm)") if "Camera to Source (mm)" in file else source
    sign = -1 if file.text("Rotation Direction").upper() == "CW" else 1
    count = max(1, file.count("Number Of Files", limits.MAX_VIEWS) - 1)  # TIGRE expects one fewer
    prefix = file.text("Filename Prefix") or path.stem
    digits = int(min(max(file.optional("Filename Index Length"), 0), 12)) or "4,8"
    line = "Optical Axis (line)"  # counted from the bottom
    return Setup(
        source=path.name,
        beam="cone",
        angles=orbits.even_angles(path, 0.0, sign * file.number("Rotation Step (deg)"), count),
        source_distance=source,
        detector_distance=camera - source,
        detector_spacing=file.length("Image Pixel Size (um)") / 1000 * camera / source,
        unit="mm",
        source_row=rows - 1 - file.number(line) if line in file else None,
        air=max(file.optional("Reference Intensity"), 0) or None,
        frame_shape=(rows, columns),
        name=prefix,
        files=Files(path.parent, rf"{re.escape(prefix)}([0-9]{{{digits}}})"),
        warnings=_warnings(file),
    )


def _warnings(file: Parameters) -> tuple[str, ...]:
    fields = {key: file.optional(key) for key in CORRECTIONS}
    warnings = orbits.unused(
        file.path.name, fields, "The axis and its tilt are measured instead; drift stays."
    )
    if (parts := file.optional("Number of connected scans")) > 1:
        warnings += (
            f"{file.path.name} describes one of {parts:g} connected scans. Each is a volume of its own: name "
            "the others' logs to reconstruct them.",
        )
    return warnings
