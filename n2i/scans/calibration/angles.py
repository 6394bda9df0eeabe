"""From the angles that a file states to one angle per frame, in radians."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.span import measure_span
from n2i.scans.frames import Array, Views
from n2i.scans.raw import Angles, Origin, RawScan, Step
from n2i.scans.settings import ScanSettings

ONE_TURN = 1.1 * math.tau  # a span up to this is radians: no one scans 7° ...
THREE_TURNS = 3.1 * math.tau  # ... and one past this is degrees; between them it could be either


def resolve_angles(
    path: Path, raw: RawScan, given: ScanSettings, steps: list[Step]
) -> tuple[NDArray[np.float64], str]:
    """Each frame's angle in radians, and the unit that they were stated in.

    Where none are stated, they are spread over one degree, which `measured_angles` then widens.
    """
    stated = raw.setup.angles
    if stated is None:
        return np.radians(_one_per_frame(path, Angles(path.name, ends=(0, 1)), raw)), "degrees"
    numbers = _one_per_frame(path, stated, raw)
    if not np.isfinite(numbers).all() or np.abs(numbers).max() > 1e12:
        raise InputError(f"{stated.source}: some angles are NaN or infinite. Give them in --geometry FILE.")
    if np.ptp(numbers) == 0:
        raise InputError(f"{stated.source}: every angle is {numbers[0]:g}. Give them in --geometry FILE.")
    unit, origin = (given.angle_unit, "given") if given.angle_unit else _unit(stated, float(np.ptp(numbers)))
    degrees = numbers if unit == "degrees" else np.degrees(numbers)
    finding = (
        f"{len(numbers)} views from {degrees[0]:.6g}° to {degrees[-1]:.6g}° ({stated.source}, in {unit})."
    )
    if abs(abs(degrees[-1] - degrees[0]) - 360) < 0.1 * 360 / len(degrees):
        finding += " The last view repeats the first; it is kept, as a measurement of its own."
    steps.append(Step("Angles", finding, "assumed" if origin == "assumed" else stated.origin))
    return np.radians(numbers) if unit == "degrees" else numbers, unit


def measured_angles(
    path: Path, sinogram: Array, geometry: Geometry, even: NDArray[np.float64] | None, raw: RawScan
) -> Geometry:
    """Of a scan that states none. They are spaced as the geometry's are or, failing that, as the `even`."""
    for angles in [geometry.angles] if even is None else [geometry.angles, even]:
        times = (angles - angles[0]) / np.ptp(angles)
        if span := measure_span(sinogram, times, geometry.axis_spacing * geometry.divergence):
            finding = (
                "None are stated. The views meet their mirror images as those of "
                f"{named_span(span, len(angles))} do, so they are spread evenly over that."
            )
            raw.steps.append(Step("Angles", finding, "measured"))
            return geometry.replace(angles=np.radians(span * times))
    first, last = _usual_ends(path, raw)
    return geometry.replace(angles=np.radians(first + (last - first) * np.degrees(geometry.angles)))


def even_angles(raw: RawScan, angles: NDArray[np.float64], views: Views) -> NDArray[np.float64] | None:
    """The `angles` of these `views` as they would be if the gaps in the files' numbers meant nothing."""
    stated, positions = raw.setup.angles, raw.positions
    if positions is None or (stated and stated.listed is not None) or np.ptp(np.diff(positions)) == 0:
        return None
    steps = np.ptp(positions[views] if stated and stated.step else views)
    return np.asarray(angles[0] + (angles[-1] - angles[0]) * (views - views[0]) / steps)


def _usual_ends(path: Path, raw: RawScan) -> tuple[float, float]:
    """The format's default, in degrees, where neither the file nor its views tell the angles."""
    advice = "--geometry FILE, with a line like 'angles: {first: 0, last: 180}'."
    if raw.usual_angles is None:
        raise InputError(
            f"{path}: its angles are not stated, and its views do not tell how far it turned. Give {advice}"
        )
    first, last = raw.usual_angles.ends
    taken = f"taken to run from {first:g}° to {last:g}°, as is usual in this format."
    raw.steps.append(Step("Angles", f"None are stated. They are {taken}", "assumed"))
    raw.warnings.append(
        f"No angles are stated, and the views do not tell them. They are {taken} If not, give {advice}"
    )
    return first, last


def named_span(span: float, views: int) -> str:
    for turn, name in {180: "a half turn", 360: "a full turn"}.items():
        if 0 <= turn - span < 1.5 * turn / views:
            return f"{name} of {turn}°" + ("" if span == turn else f" (0° to {span:.6g}°)")
    return f"a span of {span:.4g}°"


def _one_per_frame(path: Path, stated: Angles, raw: RawScan) -> NDArray[np.float64]:
    frames = raw.frames.shape[0]
    positions = np.arange(frames) if raw.positions is None else raw.positions
    if stated.listed is None:
        first, last = stated.ends
        if stated.step is not None:
            return np.asarray(first + stated.step * positions, np.float64)
        return np.asarray(first + (last - first) * positions / positions[-1])
    if len(stated.listed) == frames:
        return stated.listed
    if len(stated.listed) == positions[-1] + 1:
        return stated.listed[positions]
    if frames == len(stated.listed) + 1:
        advice = "If the last file repeats the first, add its angle (360) to the list."
    elif frames < len(stated.listed):
        advice = "If projections are missing, restore them, or list the others' angles in --geometry FILE."
    else:
        advice = "Give one angle for each projection, in --geometry FILE."
    raise InputError(
        f"{path}: {frames} projections but {len(stated.listed)} angles in {stated.source}. {advice}"
    )


def _unit(stated: Angles, span: float) -> tuple[str, Origin]:
    mislabelled = {"degrees": 3 < span <= ONE_TURN, "radians": 170 < span < 370}
    if stated.unit and not mislabelled[stated.unit]:
        return stated.unit, "read"
    if not stated.unit and span <= ONE_TURN:
        return "radians", "assumed"
    if not stated.unit and span > THREE_TURNS:
        return "degrees", "assumed" if stated.origin == "assumed" else "read"
    caveat = (
        f"unlikely in the {stated.unit} that it names" if stated.unit else "possible in degrees or radians"
    )
    raise InputError(
        f"{stated.source}: the angles span {span:g}, which is {caveat}. Give --angle_unit degrees or radians."
    )
