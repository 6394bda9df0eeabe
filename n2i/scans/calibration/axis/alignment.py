"""Settling the axis and the direction of rotation, from the user, the file or the data, in that order."""

from typing import NamedTuple

import numpy as np

from n2i.errors import InputError
from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.center import find_axis, turns_backwards
from n2i.scans.frames import Array
from n2i.scans.raw import RawScan, Step

MIDDLE_TOLERANCE = 0.25  # columns; the estimate is no better, and a centred scan projects faster
STALE = 1.0  # columns between the axis that a scanner's file states and the one that its views show


class Center(NamedTuple):
    column: float
    step: Step
    settled: bool = True  # and not just taken to be the middle


def find_direction(
    sinogram: Array, geometry: Geometry, given: str | None, steps: list[Step]
) -> tuple[Geometry, str]:
    """The geometry with the right sign on its angles, and the direction that this took."""
    direction = given or "as_listed"
    if given:
        finding = "The angles are negated." if given == "reversed" else "The angles stand as listed."
        steps.append(Step("Direction", finding, "given"))
    # With parallel rays the other direction only mirrors the image, so the data cannot tell.
    elif geometry.divergence and turns_backwards(sinogram, geometry):
        finding = "Opposite rays agree only if the object turned the other way, so the angles are negated."
        steps.append(Step("Direction", finding, "guessed"))
        direction = "reversed"
    reverse = direction == "reversed"
    return geometry.replace(angles=np.negative(geometry.angles)) if reverse else geometry, direction


def find_center(sinogram: Array, geometry: Geometry, raw: RawScan, given: float | None) -> Center:
    if given is not None:
        center = Center(float(given), Step("Axis", f"At column {given:g}.", "given"))
    elif raw.setup.center is not None:
        center = _stated_center(sinogram, geometry, float(raw.setup.center), raw)
    else:
        center = _guess_center(sinogram, geometry)
    if not 0 <= center.column <= geometry.detectors - 1:
        raise InputError(
            f"The axis at column {center.column:g} is off the detector. Give --center between 0 and "
            f"{geometry.detectors - 1}, counted from the first column."
        )
    return center


def measured_center(center: float, evidence: str, geometry: Geometry) -> Center:
    """Rounded to what is known of it."""
    middle = (geometry.detectors - 1) / 2
    center = middle if abs(center - middle) <= MIDDLE_TOLERANCE else round(float(center), 2)
    place = "the middle" if center == middle else f"{center - middle:+.2f} from the middle"
    return Center(center, Step("Axis", f"At column {center:g} ({place}), {evidence}.", "guessed"))


def _stated_center(sinogram: Array, geometry: Geometry, stated: float, raw: RawScan) -> Center:
    """A scanner's own value may date from an earlier alignment, so it yields to views that clearly differ."""
    setup = raw.setup
    comparable = setup.origin == "read" and not (setup.roll and setup.beam == "parallel")  # in the same row
    found = find_axis(sinogram, geometry) if comparable else None
    if not (found and found.sure and abs(found.center - stated) > STALE):
        return Center(stated, Step("Axis", f"At column {stated:.2f} ({setup.source}).", setup.origin))
    raw.warnings.append(
        f"{setup.source} puts the axis at column {stated:.2f}, but the views show it at {found.center:.2f}, "
        f"so it is measured. To keep the file's value, give --center {stated:.2f}."
    )
    return measured_center(found.center, found.evidence, geometry)


def _guess_center(sinogram: Array, geometry: Geometry) -> Center:
    if found := find_axis(sinogram, geometry):
        return measured_center(found.center, found.evidence, geometry)
    middle = (geometry.detectors - 1) / 2
    finding = (
        f"Taken to be at the middle column, {middle:g}: these views do not settle it. If edges look "
        "doubled or have tails, give --center."
    )
    return Center(middle, Step("Axis", finding, "guessed"), settled=False)
