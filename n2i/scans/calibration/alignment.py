"""Settling the axis and the direction of rotation, from the user, the file or the data, in that order."""

import numpy as np

from n2i.errors import InputError
from n2i.physics.geometry import FanBeam, Geometry
from n2i.scans.calibration.axis import find_axis, turns_backwards
from n2i.scans.frames import Array
from n2i.scans.overrides import Overrides
from n2i.scans.raw import Setup, Step

MIDDLE_TOLERANCE = 0.25  # columns; the estimate is no better, and a centred scan projects faster


def align(
    sinogram: Array, geometry: Geometry, setup: Setup, given: Overrides, steps: list[Step]
) -> tuple[Geometry, str]:
    """The geometry with its `center` and the right sign on its angles, and the direction that this took."""
    direction = _find_direction(sinogram, geometry, given.direction, steps)
    if direction == "reversed":
        geometry = geometry.replace(angles=np.negative(geometry.angles))
    if given.center is not None:
        center, step = given.center, Step("Axis", f"At column {given.center:g}.", "given")
    elif setup.center is not None:
        center, step = (
            setup.center,
            Step("Axis", f"At column {setup.center:.2f} ({setup.source}).", setup.origin),
        )
    else:
        center, step = _guess_center(sinogram, geometry)
    if not 0 <= center <= geometry.detectors - 1:
        raise InputError(
            f"The axis at column {center:g} is off the detector. Give --center between 0 and "
            f"{geometry.detectors - 1}, counted from the first column."
        )
    steps.append(step)
    return geometry.replace(center=float(center)), direction


def _find_direction(sinogram: Array, geometry: Geometry, given: str | None, steps: list[Step]) -> str:
    if given:
        finding = "The angles are negated." if given == "reversed" else "The angles stand as listed."
        steps.append(Step("Direction", finding, "given"))
        return given
    # With parallel rays the other direction only mirrors the image, so the data cannot tell.
    if isinstance(geometry, FanBeam) and turns_backwards(sinogram, geometry):
        finding = "Opposite rays agree only if the object turned the other way, so the angles are negated."
        steps.append(Step("Direction", finding, "guessed"))
        return "reversed"
    return "as_listed"


def _guess_center(sinogram: Array, geometry: Geometry) -> tuple[float, Step]:
    middle = (geometry.detectors - 1) / 2
    found = find_axis(sinogram, geometry)
    if found is None:
        finding = (
            f"Taken to be at the middle column, {middle:g}: these views do not settle it. If edges look "
            "doubled or have tails, give --center."
        )
        return middle, Step("Axis", finding, "guessed")
    center = middle if abs(found.center - middle) <= MIDDLE_TOLERANCE else round(found.center, 2)
    place = "the middle" if center == middle else f"{center - middle:+.2f} from the middle"
    return center, Step("Axis", f"At column {center:g} ({place}), {found.evidence}.", "guessed")
