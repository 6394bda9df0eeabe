"""Judging a method with no reference: by how well it predicts views that it was not given.

Only a few detector rows are predicted, so the cost does not grow with the height of the scan.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from n2i.data.measured import angle_order, evenly_spaced, validation_split
from n2i.evaluation.stored import Array
from n2i.objectives.held_out import view_error
from n2i.physics.geometry import Geometry
from n2i.physics.support import scanned_circle
from n2i.physics.transform import RayTransform

SMOOTHINGS = (0, 0.4, 0.55, 0.7, 0.85, 1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8)  # a Gaussian's σ, in voxels
FIRST_SMOOTHING = SMOOTHINGS.index(1)
MARGIN = 8  # slices of FBP on each side, for the Gaussian; one that is wider meets their mirror image
JUDGED_ROWS = 4
CANDIDATE_ROWS = 5


class Judgement(NamedTuple):
    errors: dict[str, float]  # of "fbp", "smoothed_fbp" and "result"
    smoothing: float  # the best Gaussian's σ within a slice
    axial_smoothing: float  # and along the axis
    held_views: int


class KeptViews:
    """A few neighbouring rows of a scan, with the views that a method may use and those that it never sees.

    Args:
        sinograms: Indexed like an array [detector row, view, column].
        geometry: Of all its rows.
        among: The rows to choose from. A cone's are those about the source plane instead, since the rays to
            them stay within the fewest slices.
        count: How many rows.

    Attributes:
        y: Those rows.
        slices: All that the rays to them cross.
        A: The transform from those slices to those rows.
        around: Those slices, with a margin on each side.
        own: Where they lie in `around`.
    """

    def __init__(
        self, sinograms: Any, geometry: Geometry, among: Sequence[int], count: int = JUDGED_ROWS
    ) -> None:
        self.height, order = len(sinograms), angle_order(geometry)
        self.seen, self.held = (order[views] for views in validation_split(len(order)))
        geometry = geometry.stacked(self.height)
        middle = _busiest(sinograms, among) if geometry.level_row is None else geometry.level_row
        rows = _about(middle, count, self.height)
        self.slices = geometry.crossed(rows)
        geometry = geometry.part(self.slices, rows)
        self.y = torch.tensor(np.asarray(sinograms[rows.start : rows.stop]), dtype=torch.float32)
        self.A, start, stop = RayTransform(geometry), self.slices.start, self.slices.stop
        self.around = range(min(start, max(0, start - MARGIN)), max(stop, min(self.height, stop + MARGIN)))
        self.own = slice(start - self.around.start, stop - self.around.start)

    def error(self, slab: Array) -> float:
        inside = torch.from_numpy(slab) * scanned_circle(self.A.geometry)
        return float(view_error(inside, self.y[:, self.held], self.A[self.held]))

    def smoothed(self, volume: Array, within: float, along: float) -> Array:
        """`slices` of a volume of those `around`, under a Gaussian. The others are not made."""
        weights = np.eye(len(volume), dtype=volume.dtype)
        weights = gaussian_filter1d(weights, along, 0) if along else weights
        return gaussian_filter(np.tensordot(weights[self.own], volume, 1), (0, within, within))

    def judge(self, result: Array, fbp: Array) -> Judgement:
        """A method's error, beside those of FBP and of FBP under the best three-dimensional Gaussian.

        Both are made from the views seen: the `result` of `slices`, and the `fbp` of those `around`.
        """

        @cache
        def smoothed_error(within: int, along: int) -> float:
            error = self.error(self.smoothed(fbp, SMOOTHINGS[within], SMOOTHINGS[along]))
            return error if math.isfinite(error) else math.inf

        best = _descend(smoothed_error, along_axis=len(self.around) > 1)
        errors = {"fbp": smoothed_error(0, 0), "smoothed_fbp": smoothed_error(*best)}
        errors["result"] = self.error(result)
        return Judgement(errors, SMOOTHINGS[best[0]], SMOOTHINGS[best[1]], len(self.held))


def _about(middle: float, count: int, height: int) -> range:
    start = max(0, min(round(middle - (count - 1) / 2), height - count))
    return range(start, min(start + count, height))


def _busiest(sinograms: Any, among: Sequence[int]) -> int:
    """Of a few rows, the one that varies most. In a row of air, the widest blur would win."""
    return max(evenly_spaced(among, CANDIDATE_ROWS), key=lambda row: float(np.std(sinograms[row])))


def _descend(error: Callable[[int, int], float], along_axis: bool) -> tuple[int, int]:
    """The pair of places in SMOOTHINGS from which no step lowers the error."""
    steps = [(1, 1), (-1, -1), (0, 1), (0, -1), (1, -1), (-1, 1)] * along_axis + [(1, 0), (-1, 0)]
    best, start = (FIRST_SMOOTHING, FIRST_SMOOTHING * along_axis), None
    while best != start:
        start = best
        for within, along in steps:
            while True:
                step = best[0] + within, best[1] + along
                if min(step) < 0 or max(step) >= len(SMOOTHINGS) or error(*step) >= error(*best):
                    break
                best = step
    return min((0, 0), best, key=lambda pair: error(*pair))
