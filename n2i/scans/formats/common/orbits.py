"""Finding a circular orbit in a scanner's vectors, and refusing orbits that a file does not state in full."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from n2i.errors import InputError
from n2i.scans.raw import Angles, Setup

HELICAL = re.compile("heli[cx]|spiral|vortex", re.IGNORECASE)  # VorteX is North Star's name for it
LAMINOGRAPHY = re.compile("lamino|planar.?ct", re.IGNORECASE)
MAX_LEAN = 5.0  # degrees. No stage is this far out by accident, and laminography starts near 15°
HELIX_PIXELS = 10  # a steady travel past this is meant; a shorter one is drift
AS_FRAMES = "Describe its frames, as TIFFs, in a geometry file with a cone or parallel beam and"
UNKNOWN_PIXEL = 0.01  # mm, to judge a travel by where the file states no pixel size


def helical(what: object, evidence: str, remedy: str = f"{AS_FRAMES} 'rise: LENGTH'") -> InputError:
    return InputError(
        f"{what}: this is a helical scan ({evidence}), but n2i cannot read from it how far the source climbs "
        f"in one turn. {remedy}, as in docs/trajectories.md."
    )


def laminography(what: object, evidence: str) -> InputError:
    return InputError(
        f"{what}: this is laminography ({evidence}), but n2i cannot read from it which way the axis leans. "
        f"{AS_FRAMES} 'tilt: DEGREES', as in docs/trajectories.md."
    )


def check_name(what: object, field: str, name: str) -> None:
    """Refuse a scan whose kind is named as one that needs more than its reader knows."""
    for words, refusal in ((HELICAL, helical), (LAMINOGRAPHY, laminography)):
        if words.search(name):
            raise refusal(what, f"{field} is '{name[:40]}'")


def check_travel(
    what: object, field: str, places: NDArray[Any], pixel: float | None, rises: bool
) -> list[str]:
    """Warnings of a stage that moves between views, in mm. If it `rises` steadily, the scan is a helix."""
    if len(places) < 3 or not np.all(np.abs(places) < 1e12):
        return []
    travel, pixel = float(np.ptp(places)), pixel or UNKNOWN_PIXEL
    steady = travel > HELIX_PIXELS * pixel and abs(np.corrcoef(places, np.arange(len(places)))[0, 1]) > 0.99
    if rises and steady:
        raise helical(what, f"{field} moves steadily by {travel:.3g} mm")
    if travel <= pixel:
        return []
    return [f"{field} moves by {travel:.3g} mm between views. This is not corrected, and blurs the result."]


def unused(source: str, fields: dict[str, Any], instead: str) -> tuple[str, ...]:
    """A warning that names those of a file's fields that are set, but cannot be applied."""
    named = ", ".join(f"{key}={value:g}" for key, value in fields.items() if value)
    return (f"{source} states {named}, which n2i does not apply. {instead}",) if named else ()


class Panel(NamedTuple):
    """A flat detector: its middle, the steps to the next column and to the next row, and their numbers."""

    middle: ArrayLike
    across: ArrayLike
    along: ArrayLike
    shape: tuple[int, int]


def circular(what: str, source: ArrayLike, panel: Panel, axis: ArrayLike, parallel: bool = False) -> Setup:
    """The beam of vectors that start on the axis. If `parallel`, `source` is the rays' direction."""
    with np.errstate(all="ignore"):
        vectors = np.array([source, panel.middle, panel.across, panel.along, axis], dtype=np.float64)
        lengths = np.linalg.norm(vectors[[0, 2, 3, 4]], axis=1)
        if not (np.all(np.abs(vectors) < 1e12) and np.all(lengths > 1e-12)):
            raise InputError(f"{what}: a distance, pixel size or direction is zero or not finite. Fix it.")
        source, middle, across, along, axis = vectors
        axis, normal = _unit(axis), _unit(np.cross(across, along))
        beam = _unit(source) if parallel else normal
        lean = math.degrees(math.asin(min(1, abs(beam @ axis))))
        facing = beam if parallel else beam * np.sign(beam @ (middle - source))
        tilt, lean = (math.asin(np.clip(facing @ axis, -1, 1)), 0.0) if lean > MAX_LEAN else (0.0, lean)
        level = source - (source @ axis) * axis
        # Through the axis: at right angles to it or, in laminography, square to the detector.
        ray = _unit(level if parallel else -level) * math.cos(tilt) + axis * math.sin(tilt)
        if not abs(ray @ normal) > 0.5 or not abs(_unit(along) @ axis) > math.sqrt(0.5) * math.cos(tilt):
            raise InputError(
                f"{what}: the detector does not face the source, or the axis runs along its rows. Check the "
                "directions, or turn the frames and give --geometry FILE."
            )
    start = (middle @ axis) * axis if parallel else source
    column, row, reach = np.linalg.solve(np.stack([across, along, -ray], axis=1), start - middle)
    sideways, upwards = (axis @ _unit(step) for step in (across, along))
    to_axis = float(np.linalg.norm(level)) / math.cos(tilt)
    return Setup(
        source=what,
        beam="parallel" if parallel else "cone",
        source_distance=None if parallel else to_axis,
        detector_distance=None if parallel else max(0.0, round(float(reach) - to_axis, 9)),
        detector_spacing=float(lengths[1]),
        row_spacing=float(lengths[2]),
        center=round(float(column) + (panel.shape[1] - 1) / 2, 6),
        source_row=round(float(row) + (panel.shape[0] - 1) / 2, 6),
        roll=math.atan(sideways / upwards),
        tilt=tilt * math.copysign(1, upwards) or None,
        frame_shape=panel.shape,
        warnings=_slant(what, ray @ normal, lean, panel.shape, math.inf if parallel else reach / lengths[1]),
    )


def _unit(vector: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(vector / np.linalg.norm(vector))


def _slant(what: str, cosine: float, lean: float, shape: tuple[int, int], reach: float) -> tuple[str, ...]:
    """Our detector faces the axis squarely. `reach` is its distance from the source, in pixels."""
    slant, half = math.acos(min(1, abs(cosine))), max(shape) / 2
    error = half * (1 / math.cos(slant) - 1 + half * math.tan(slant) / max(abs(reach), 1))
    if reach == math.inf:  # then no row sees a level slice either
        error += half * math.tan(math.radians(lean))
    if error < 1:
        return ()
    return (
        f"By {what}, the detector or the axis is slanted by {max(math.degrees(slant), lean):.2g}°. n2i takes "
        f"them to be square to the beam, which misplaces the outermost rays by {error:.1f} pixels.",
    )


def even_angles(path: Path, first: float, step: float, count: int) -> Angles:
    """In degrees. One more view, if there is one, continues them."""
    if not abs(first) + abs(step) * count < 1e12:
        raise InputError(f"{path}: its angles start at {first:g}° and advance by {step:g}°. Correct them.")
    return Angles(path.name, first + step * np.arange(count), unit="degrees", closing=first + step * count)
