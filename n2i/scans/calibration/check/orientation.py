"""Telling whether the axis runs along the frames' rows."""

import numpy as np

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.check.motion import Across, match_across
from n2i.scans.calibration.check.profiles import match_profiles
from n2i.scans.calibration.check.small_copy import DEGREES, FEWEST_COLUMNS, is_checkable
from n2i.scans.calibration.realigned import at_columns
from n2i.scans.calibration.sampling import Sample
from n2i.scans.frames import Floats, binned
from n2i.scans.raw import RawScan

FEWEST_ROWS = 32
BANDS = 6
CLEARLY = 3  # times the mean square
LEAST = 3e-4  # of what changes in the views: the least that an upright axis must leave unexplained
EXPLAINED = 0.1  # the most of what changes in the views that may be left
HORIZONTAL = "It runs along the rows, so each frame is transposed. Rows and columns count after that."


def is_horizontal(sample: Sample, listed: Geometry, raw: RawScan) -> bool:
    """Whether the sums of the columns are steadier than those of the rows, and the columns are sinograms.

    The first is cheap, but a beam that sways over a round object gives it too. The views may be displaced.
    """
    if sample.stored.shape[0] < FEWEST_ROWS:
        return False
    small = sample.glimpse
    geometry = listed[sample.attenuation.views[small.views]].replace(center=None)
    ways = small.images, small.images.transpose(2, 1, 0)
    stated, turned = (match_profiles(images.mean(axis=2).T, geometry) for images in ways)
    if stated.left <= CLEARLY * turned.left or not is_checkable(geometry.replace(detectors=FEWEST_ROWS)):
        return False
    for span in [1] if raw.setup.angles else [180, 360]:  # absent ones are spread over a degree
        spread = geometry.replace(angles=span * geometry.angles)
        theirs = _fitted(ways[1], turned.shifts, spread, small.binning[0])
        left = theirs.after
        if left.excess < EXPLAINED * left.signal and left.signal > CLEARLY * left.noise:
            if len(ways[1]) < FEWEST_COLUMNS:
                return True
            own = _fitted(ways[0], stated.shifts, spread, small.binning[1])
            # A round needle fits either way, but it leaves the frame only along its axis.
            only_whole = theirs.copy.whole and not own.copy.whole and left.excess < left.signal * EXPLAINED**2
            return only_whole or own.after.excess / own.after.signal > 2 * left.excess / left.signal + LEAST
    return False


def _fitted(images: Floats, along: Floats, geometry: Geometry, binning: int) -> Across:
    """Some bands of the rows of images [row, view, column], with each view where it fits best."""
    rows, _, columns = images.shape
    level = at_columns(images.transpose(2, 1, 0), np.arange(rows) + along[:, None]).transpose(2, 1, 0)
    geometry = geometry.replace(detectors=columns, detector_spacing=geometry.detector_spacing * binning)
    return match_across(binned(level, max(1, rows // BANDS), axis=0), geometry, DEGREES[0])
