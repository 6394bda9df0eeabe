"""How much each ray counts in FBP, so that every line through the object counts once in all."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from n2i.physics.angles import SAME_ANGLE, distinct
from n2i.physics.geometry import Geometry, VolumeGeometry

Array = NDArray[np.float64]

# A gap is a part of the circle that was not scanned, and no longer just uneven spacing, if it is wider
# than GAP_ANGLE and GAP_RATIO times as wide as the next widest.
GAP_ANGLE = math.radians(10)
GAP_RATIO = 3.0
UNEVEN = 0.25  # the weights' spread over their mean; a repeated last view stays well below it
TAPER = math.radians(30)  # over which a short scan's weights rise from its ends
OFFSET = 0.1  # of the detector's width: an axis further from the middle is meant to widen the field
NEARLY_FULL = 1.5 * math.pi  # a shorter arc sees too few lines from both ends for an offset to work
HANDOVER = (8.0, 0.1)  # from a ray to its opposite: at least these columns, at most this part of the detector


@lru_cache(maxsize=64)
def ray_weights(geometry: Geometry) -> Array:
    """Weights that add up to π along each column of a complete scan: [view, 1] or [view, detector]."""
    sides = column_shares(geometry)
    if not geometry.divergence and len(sides) == 1:
        # Opposite parallel views measure the same lines, so they share their part of the half circle.
        return _shares(geometry.angles, math.pi)[0][:, None]
    shares, arc = _shares(geometry.angles, 2 * math.pi)
    return shares[:, None] * (sides if arc is None else _short_scan(geometry, sides, *arc))


@lru_cache(maxsize=64)
def unpaired_columns(geometry: Geometry) -> float:
    """How many columns measure lines that no other does, in a turn that otherwise measures all twice.

    Positive if they are the last columns, and negative if the first.
    """
    excess = geometry.detectors - 1 - 2 * geometry.axis_column
    if not 1 < abs(excess) < geometry.detectors or geometry.views < 4:
        return 0.0
    arc = _shares(geometry.angles, 2 * math.pi)[1]
    return excess if arc is None or arc[1] > NEARLY_FULL + SAME_ANGLE else 0.0


def is_offset(geometry: Geometry) -> bool:
    """Whether it is a full turn with the axis far enough off the middle to widen the field."""
    is_far = abs(unpaired_columns(geometry)) / 2 > OFFSET * geometry.detectors
    return is_far and _shares(geometry.angles, 2 * math.pi)[1] is None


def column_shares(geometry: Geometry) -> Array:
    """Each column's share of the lines that it measures in a full turn: [detector], or just [½].

    It rises from 0 at the detector's short end to 1 where the overlap ends (Wang, Med. Phys. 29, 2002). It
    stays at ½ in between where there is room, since two rays that count equally have the least noise.
    """
    unpaired = unpaired_columns(geometry)
    if not unpaired:
        return np.array([0.5])
    overlap = geometry.detectors - abs(unpaired)
    handover = min(overlap, max(HANDOVER[0], min(abs(unpaired), HANDOVER[1] * geometry.detectors)))
    outwards = (np.arange(geometry.detectors) - geometry.axis_column) * np.sign(unpaired)
    return (1 + rise((overlap / 2 + outwards) / handover) - rise((overlap / 2 - outwards) / handover)) / 2


def is_even(geometry: Geometry) -> bool:
    """Whether it is nearly right to count every ray equally."""
    weights = ray_weights(geometry)
    return bool(weights.std() < UNEVEN * weights.mean()) and not is_offset(geometry)


def coverage_warning(geometry: VolumeGeometry, slices: Sequence[int]) -> str | None:
    """A warning of what no view measures, and if some views miss a part of those slices."""
    whole, warnings = geometry.complete_slices, []
    if cone := geometry.missing_cone:
        warnings.append(
            f"In laminography no view measures the frequencies within {math.degrees(cone):.0f}° of the axis, "
            f"which are {1 - math.cos(cone):.0%} of all directions. So faces that lie in a slice are smeared "
            "along the axis, and wide flat parts are too dark. TV and the networks only infer the rest."
        )
    if not (missed := sum(index not in whole for index in slices)):
        return " ".join(warnings) or None
    seen = f"Every view sees slices {whole.start}:{whole.stop} whole." if whole else "No slice is seen whole."
    warnings.append(
        f"Some views miss a part of {missed} of the {len(slices)} slices, whose rays pass the "
        f"detector's top or bottom. Their values are approximate, most of all far from the axis. {seen}"
    )
    return " ".join(warnings)


def view_shares(geometry: Geometry, period: float) -> Array:
    """Each view's part of the period."""
    return _shares(geometry.angles, period)[0]


def widest_share(geometry: Geometry) -> float:
    """The largest angle that one direction of view stands for, without an arc that was not scanned."""
    return float(_shares(distinct((geometry.angles + SAME_ANGLE) % (2 * math.pi))[0], 2 * math.pi)[0].max())


def _shares(angles: Array, period: float) -> tuple[Array, tuple[float, float] | None]:
    """Each view's part of the period; and the scanned arc's start and length, unless it is all of it."""
    places, group = distinct((angles + SAME_ANGLE) % period)
    after = np.diff(places, append=places[0] + period)
    before = np.roll(after, 1)
    arc = None
    last = int(after.argmax())
    if len(places) > 2 and after[last] > max(GAP_ANGLE, GAP_RATIO * np.sort(after)[-2]):
        first = (last + 1) % len(places)
        after[last], before[first] = before[last], after[first]
        arc = places[first] - SAME_ANGLE - before[first] / 2, (after + before).sum() / 2
    return ((after + before) / 2 / np.bincount(group))[group], arc


def _short_scan(geometry: Geometry, sides: Array, start: float, length: float) -> Array:
    """Share each line smoothly between its two rays (Noo et al., Phys. Med. Biol. 47, 2002)."""

    def window(angles: Array) -> Array:
        along = (angles - start) % (2 * math.pi)
        return rise(np.minimum(along, length - along) / TAPER)

    own = window(geometry.angles)[:, None] * sides
    opposite = window(geometry.angles[:, None] + math.pi - 2 * geometry.fan_angles) * (1 - sides)
    return own / np.maximum(own + opposite, 1e-300)


def rise(x: Array) -> Array:
    """Smoothly from 0 at 0 to 1 at 1."""
    return np.sin(math.pi / 2 * np.clip(x, 0, 1)) ** 2
