"""The axis of a helix or of laminography, where no view has an opposite one in its own rows."""

import math

import numpy as np

from n2i.scans.calibration.axis.opposites import lowest
from n2i.scans.frames import Floats

SECTORS = 12  # of a turn, each of which needs a view
MOST_ASYMMETRY = 0.02  # of the profile's variance


def mirror_column(profiles: Floats, angles: Floats) -> float | None:
    """The column about which the mean of profiles [view, column] is symmetric, as that of full turns is.

    None if the turns are not full, or if no column in the middle half of the detector is clearly that one.
    """
    sectors = (angles % math.tau // (math.tau / SECTORS)).astype(int) % SECTORS
    if not (counts := np.bincount(sectors, minlength=SECTORS)).all():
        return None
    profile = np.average(profiles, 0, 1 / counts[sectors])
    doubled = range(len(profile) // 2, 3 * len(profile) // 2 - 1)  # twice each candidate
    parts = [profile[max(0, twice - len(profile) + 1) : twice + 1] for twice in doubled]
    errors = np.array([np.mean((part - part[::-1]) ** 2) / max(part.var(), 1e-30) for part in parts])
    best = int(errors.argmin())
    if not 0 < best < len(errors) - 1 or errors[best] > MOST_ASYMMETRY or not parts[best].var():
        return None
    return (doubled[0] + lowest(errors)) / 2
