"""The angles and the views' shifts together. Each is judged with the other, so they take turns."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.center import is_limited
from n2i.scans.calibration.axis.tilt import Line
from n2i.scans.calibration.check.motion import Motion, find_motion, may_move
from n2i.scans.calibration.check.profiles import FEWEST_ROWS
from n2i.scans.calibration.check.turn import Turn, find_turn
from n2i.scans.calibration.realigned import Realigned, given_shifts
from n2i.scans.calibration.sampling import Sample
from n2i.scans.frames import Floats
from n2i.scans.raw import Origin, RawScan, Step
from n2i.scans.settings import ScanSettings


class Explanation(NamedTuple):
    """The `sample` is without the `shifts`. `motion` is None unless they were measured."""

    turn: Turn
    sample: Sample
    shifts: Floats | None
    motion: Motion | None = None


def explain(
    path: Path, listed: Geometry, axis: Line, sample: Sample, raw: RawScan, given: ScanSettings
) -> Explanation:
    """From the `listed` angles of the sample's views, and the stated `axis`. It adds steps and warnings."""
    views, rows = sample.attenuation.views, sample.stored.shape[0]
    steps, warnings = len(raw.steps), len(raw.warnings)
    roll = raw.setup.roll if given.roll is None else math.radians(given.roll)

    def without(shifts: Floats | None, roll: float) -> Explanation:
        del raw.steps[steps:], raw.warnings[warnings:]
        stage = Realigned(listed, rows, axis.row, shifts)
        steady = sample if shifts is None else sample.steadied(stage, roll, axis.aspect)
        return Explanation(find_turn(path, steady.sinogram, listed, views, raw, given), steady, shifts)

    if given.shifts is not None:
        shifts = given_shifts(given.shifts, views, sample.stored.shape)
        best = without(shifts, roll or 0.0)
        raw.steps.append(_describe(shifts, "given"))
        return best
    best = without(None, 0.0)
    if given.align is False:
        raw.steps.append(Step("Alignment", "The views are left where they are.", "given"))
    if given.align is False or not (fit := best.turn.fit) or (best.turn.doubted and not given.align):
        return best
    # Opposite views tell the tilt better, where there are any.
    tilts = bool(roll is None and rows >= FEWEST_ROWS and is_limited(fit.geometry.angles))
    start = axis._replace(column=fit.geometry.axis_column, roll=roll or 0.0)
    for _ in range(2 if given.align or may_move(sample, fit) else 0):
        geometry = best.turn.geometry
        if motion := find_motion(sample, geometry, start, tilts, forced=bool(given.align)):
            best = without(motion.shifts, motion.axis.roll)._replace(motion=motion)
        if best.turn.geometry == geometry:
            break
    none = Step("Alignment", "None: no shifts of the views explain them better.", "measured")
    raw.steps.append(_describe(best.motion.shifts, "measured") if best.motion else none)
    return best


def _describe(shifts: Floats, origin: Origin) -> Step:
    (across, along), longest = np.sqrt(np.mean(shifts**2, axis=0)), np.abs(shifts).max()
    finding = (
        f"The views are displaced by {across:.2f} columns and {along:.2f} rows in the root mean square, and "
        f"by up to {longest:.1f}. Each is moved back, by interpolation within itself."
    )
    return Step("Alignment", finding, origin)
