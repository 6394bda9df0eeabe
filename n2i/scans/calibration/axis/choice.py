"""Settling the axis, from the user, the file or the data, in that order."""

import math
from typing import NamedTuple

import numpy as np

from n2i.errors import InputError
from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.center import Axis, find_axis
from n2i.scans.calibration.check.small_copy import CHANCE, MISPLACED, shows_object
from n2i.scans.calibration.check.turn import Turn
from n2i.scans.calibration.margins import noise_level
from n2i.scans.frames import Array
from n2i.scans.raw import RawScan, Step

MIDDLE_TOLERANCE = 0.25  # columns; the estimate is no better, and a centred scan projects faster
STALE = 1.0  # columns between a stated axis and the one that the views show
DRAWS = 3  # of further noise, which tell how much it moves an estimate
VAGUE = 0.5  # columns of error, past which an estimate near the middle tells nothing new
UNSETTLED = "these views do not settle it. If edges look doubled or have tails, give --center."


class Center(NamedTuple):
    column: float
    step: Step
    error: float = 0.0  # infinite, if it is just taken to be the middle
    middle: float = 0.0  # of the whole detector

    @property
    def settled(self) -> bool:
        return math.isfinite(self.error)


def measure_axis(sinogram: Array, turn: Turn, stated: float | None) -> Axis | None:
    """From opposite rays, which use the finest detail, and from the small copy, which stands more noise."""
    paired, fit = turn.paired, turn.fit
    if fit is None or math.isinf(fit.error):
        return paired and _with_error(sinogram, turn.geometry, paired)
    fitted = Axis(fit.geometry.axis_column, "where a small copy explains the views best", fit.error)
    if paired and not fit.yaw:
        apart = abs(paired.center - fitted.center)
        is_disputed = stated is not None and abs(stated - paired.center) >= STALE
        if apart < max(MIDDLE_TOLERANCE, fit.error / 2) and not is_disputed:
            return paired._replace(error=min(fit.error, max(paired.error, apart)))
        paired = _with_error(sinogram, turn.geometry, paired)
        if apart < 2 * CHANCE * math.hypot(paired.error, fit.error):
            share = paired.error**-2 / (paired.error**-2 + fit.error**-2)
            center = share * paired.center + (1 - share) * fitted.center
            better = paired if share > 0.5 else fitted
            return Axis(center, better.evidence, max(math.sqrt(1 - share) * fit.error, apart / CHANCE / 2))
    tells = fit.error < VAGUE or abs(fitted.center - turn.geometry.axis_column) > 3 * fit.error
    return fitted if tells or paired or fit.error < 0.003 * turn.geometry.detectors else None


def find_center(geometry: Geometry, found: Axis | None, raw: RawScan, given: float | None) -> Center:
    if given is not None:
        center = Center(float(given), Step("Axis", f"At column {given:g}.", "given"))
    elif raw.setup.center is not None:
        center = _stated_center(geometry, float(raw.setup.center), found, raw)
    elif found:
        center = measured_center(found, geometry.axis_column)
    else:
        finding = f"Taken to be at the middle column, {geometry.axis_column:g}: {UNSETTLED}"
        center = Center(
            geometry.axis_column, Step("Axis", finding, "assumed"), math.inf, geometry.axis_column
        )
    if not 0 <= center.column <= geometry.detectors - 1:
        raise InputError(
            f"The axis at column {center.column:g} is off the detector. Give --center between 0 and "
            f"{geometry.detectors - 1}, counted from the first column."
        )
    return center


def measured_center(found: Axis, middle: float) -> Center:
    """Rounded to what is known of it."""
    center = middle if abs(found.center - middle) <= MIDDLE_TOLERANCE else round(float(found.center), 2)
    place = "the middle" if center == middle else f"{center - middle:+.2f} from the middle"
    finding = f"At column {center:g} ± {max(found.error, 0.1):.1f} ({place}), {found.evidence}."
    return Center(center, Step("Axis", finding, "measured"), found.error, middle)


def axis_warning(sinogram: Array, center: Center, found: Axis | None) -> str | None:
    """If the views contradict the user's axis, or if nothing tells well where it is."""
    if not center.settled and shows_object(sinogram):
        return f"The axis is taken to be at column {center.column:g}: {UNSETTLED}"
    if center.error > max(2 * STALE, MISPLACED * sinogram.shape[1]) and shows_object(sinogram):
        return (
            f"The axis is at column {center.column:g}, but only to within {center.error:.0f} columns. If "
            "edges look doubled or have tails, compare some with `n2i inspect SCAN --vary center=A,B,C`."
        )
    if center.step.origin != "given" or not found or not _differs(found, center.column):
        return None
    return (
        f"The axis is given at column {center.column:g}, which is used, but the views show it at column "
        f"{found.center:.2f} ± {max(found.error, 0.1):.1f}. If edges look doubled or have tails, give "
        f"--center {found.center:.2f}."
    )


def _differs(found: Axis, stated: float) -> bool:
    return abs(found.center - stated) > max(STALE, CHANCE * found.error)


def _stated_center(geometry: Geometry, stated: float, found: Axis | None, raw: RawScan) -> Center:
    """A scanner's own value may date from an earlier alignment, so it yields to views that clearly differ."""
    setup = raw.setup
    comparable = setup.origin == "read" and not (setup.roll and setup.beam == "parallel")  # in the same row
    if not (comparable and found and _differs(found, stated)):
        return Center(stated, Step("Axis", f"At column {stated:.2f} ({setup.source}).", setup.origin))
    raw.warnings.append(
        f"{setup.source} puts the axis at column {stated:.2f}, but the views show it at {found.center:.2f}, "
        f"so it is measured. To keep the file's value, give --center {stated:.2f}."
    )
    return measured_center(found, geometry.axis_column)


def _with_error(sinogram: Array, geometry: Geometry, paired: Axis) -> Axis:
    """Adds to its error how far as much noise again moves it."""
    rng, noise = np.random.default_rng(0), noise_level(sinogram)
    draws = [find_axis(sinogram + rng.normal(0, noise, sinogram.shape), geometry) for _ in range(DRAWS)]
    moves = [draw.center - paired.center if draw else 0.02 * geometry.detectors for draw in draws]
    return paired._replace(error=math.hypot(paired.error, 1.5 * math.sqrt(np.mean(np.square(moves)))))
