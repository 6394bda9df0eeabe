"""Which part of the object an arc of views leaves unmeasured."""

import bisect
import math

import numpy as np

from n2i.physics.coverage import GAP_ANGLE, GAP_RATIO
from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.opposites import in_order
from n2i.scans.calibration.check.small_copy import clear_sides
from n2i.scans.calibration.margins import value_range
from n2i.scans.frames import Floats, binned

RADII = 32
SHADOW = 0.1  # of the signal's range, above which a column sees the object
THINNEST = 0.05  # of the detector's width: a thinner rim is not worth a warning


def arc_warning(sinogram: Floats, geometry: Geometry) -> str | None:
    """An edge is measured only by a ray that runs along it, so every line through the object needs one."""
    angles, center = in_order(geometry.angles)[0], geometry.axis_column
    if len(angles) < 8:
        return None
    span = math.degrees(np.ptp(angles))
    start, gap = _gap(angles, geometry, 0.0)
    if gap:
        edge = math.degrees((start + gap + math.pi / 2) % math.pi - gap)
        return (
            f"The views span {span:.4g}°, and {math.degrees(gap):.0f}° of the 180° that a slice needs are "
            f"missing. Edges that run at {edge:.0f}° to {edge + math.degrees(gap):.0f}°, anticlockwise "
            "from a slice's rows, are not measured anywhere: FBP smears them, and other methods can only "
            "guess them."
        )
    arcs = binned(sinogram, max(1, len(sinogram) // 16), axis=0)
    low, high = value_range(arcs)
    clear = clear_sides(sinogram)
    air = arcs[:, [0, -1]][:, list(clear)].max(initial=low)  # which a flawed flat leaves uneven
    shaded = arcs.max(axis=0) >= air + SHADOW * (high - low)
    shaded[[0, -1]] = np.logical_not(clear)
    reach = np.abs(np.flatnonzero(shaded) - center).max(initial=0)
    if not any(clear):  # a region of interest, whose rim is lost anyway
        reach = min(reach, (0.5 - THINNEST) * geometry.detectors)
    radii = np.linspace(0, reach - THINNEST * geometry.detectors, RADII).clip(0)
    first = bisect.bisect(radii, False, key=lambda radius: _gap(angles, geometry, radius)[1] > 0)
    if first == RADII:
        return None
    return (
        f"The views span {span:.4g}°, which measures all lines only within {radii[first]:.0f} columns of a "
        f"slice's centre. The object reaches {reach:.0f}, where "
        f"{math.degrees(_gap(angles, geometry, reach)[1]):.0f}° are missing, so its outer part is streaked "
        "and its grey values are wrong. A full turn would measure all of it."
    )


def _gap(angles: Floats, geometry: Geometry, radius: float) -> tuple[float, float]:
    """The start and the width of the directions in which no ray passes so many columns from the axis."""
    fan = math.atan(radius * geometry.axis_spacing * geometry.divergence)
    sides = {-1: geometry.axis_column, 1: geometry.detectors - 1 - geometry.axis_column}
    seen = [
        angles - side * fan + math.pi * (side < 0) for side, room in sides.items() if radius <= room + 0.5
    ]
    directions = in_order(np.concatenate(seen))[0]
    gaps = np.sort(np.diff(directions, append=directions[0] + math.tau))
    step = float(np.median(np.diff(angles)))
    is_gap = gaps[-1] - step > GAP_ANGLE and gaps[-1] > GAP_RATIO * gaps[-3]  # it may come twice
    return float(directions[-1] + step / 2), float(gaps[-1] - step) if is_gap else 0.0
