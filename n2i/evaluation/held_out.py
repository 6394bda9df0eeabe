"""Views that a method never sees, and the few rows or slices on which they judge it.

There are only a few, so the cost does not grow with the height of the scan.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from n2i.data.measured import evenly_spaced, kept_split, measured_columns, measured_rays
from n2i.passes.regions import hull, widened
from n2i.physics.geometry import Geometry, VolumeGeometry
from n2i.physics.geometry.volume import Rays
from n2i.physics.transform import RayTransform

CANDIDATE_ROWS, NEARLY = 5, 0.7
LEAST_SLICES, MOST_SLICES = 4, 48  # that are judged, if so many neighbours are asked for
JUDGED_VOXELS = 2**20  # with far fewer, chance in the held-out views moves the verdict
MARGIN = 5  # slices on each side, for the method and the Gaussian; one that is wider meets their mirror image
CHEAP_VOXELS = 2**24  # a slab of so many is not worth moving towards a cone's source plane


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
        weights: Of their rays, if some were not measured.
        columns: That were measured, if the views are continued past them.
        A: The transform to those rows, from all the slices that their rays cross. Rows near the source plane
            count as fans, since a thin slab costs a cone's kernels as much as a thick one.
        core: The same, but on a trajectory only from the slices that these rays were chosen for.
    """

    def __init__(
        self, sinograms: Any, geometry: Geometry, among: Sequence[int], count: int = LEAST_SLICES
    ) -> None:
        geometry = geometry.stacked(len(sinograms))
        middle = _busiest(sinograms, geometry, among) if geometry.level_row is None else geometry.level_row
        slices = geometry.self_contained(_about(middle, count, geometry.all_slices))
        rays = Rays(slices, range(geometry.views)) if geometry.planar_rows else geometry.rays(slices)
        self.columns = measured_columns(sinograms)
        self.y, self.weights = measured_rays(sinograms, rays, self.columns)
        self.seen, self.held = kept_split(geometry).within(rays.views)
        if set(rays.rows) <= set(geometry.planar_rows):
            self.A = self.core = RayTransform(geometry.plane.stacked(len(slices), geometry.slice_spacing))
        else:
            own = geometry[rays.at[1]]
            self.A = RayTransform(own.part(own.crossed(rays.rows), rays.rows))
            self.core = self.A if geometry.planar_rows else RayTransform(own.part(slices, rays.rows))


def judged_slices(sinograms: Any, geometry: VolumeGeometry, asked: Sequence[int], voxels: float) -> range:
    """A few neighbours among the slices that were asked for, where there is most to see.

    The further a cone's slices are from the source plane, the more others their rays cross. If those have
    over so many `voxels` even for the nearest, slices nearer to the plane stand in for them.
    """
    area = geometry.image_size**2
    count = judged_count(area)

    def cost(middle: int) -> int:
        near = with_margin(_about(middle, count, range(-(2**30), 2**30)), geometry)
        return area * len(geometry.crossed(geometry.rays(near).rows))

    if (plane := geometry.level_row) is None:
        middle = _busiest(sinograms, geometry, asked)
    elif cheap := [index for index in _inmost(asked, geometry, count // 2) if cost(index) <= CHEAP_VOXELS]:
        middle = _busiest(sinograms, geometry, cheap)
    elif cost(middle := min(asked, key=lambda index: abs(index - plane))) > voxels:
        level = min(max(round(plane), 0), geometry.rows - 1)
        way = range(middle, level, 1 if middle < level else -1)
        middle = next((index for index in way if cost(index) <= voxels), level)
    if middle not in asked:
        return _about(middle, count, geometry.all_slices)
    runs = np.split(np.asarray(asked), np.flatnonzero(np.diff(asked) != 1) + 1)
    return _about(middle, count, next(range(run[0], run[-1] + 1) for run in runs if middle in run))


def judged_count(area: int) -> int:
    """Of slices that have so many pixels."""
    return max(LEAST_SLICES, min(JUDGED_VOXELS // area, MOST_SLICES))


def with_margin(slices: range, geometry: VolumeGeometry, margin: int = MARGIN) -> range:
    return widened(slices, margin, hull(slices, geometry.all_slices))


def _about(middle: float, count: int, bounds: range) -> range:
    start = max(bounds.start, min(round(middle - (count - 1) / 2), bounds.stop - count))
    return range(start, min(start + count, bounds.stop))


def _inmost(slices: Sequence[int], geometry: VolumeGeometry, reach: int) -> list[int]:
    """Near the detector's ends, the error is that of the rays that are missing."""
    whole = geometry.complete_slices
    depths = {index: min(index - whole.start, whole.stop - 1 - index, reach + MARGIN) for index in slices}
    deepest = max(depths.values())
    return [index for index in slices if depths[index] == deepest]


def _busiest(sinograms: Any, geometry: VolumeGeometry, among: Sequence[int]) -> int:
    """Of a few slices, the one whose row varies most. In a row of air, the widest blur would win.

    The one nearest to a cone's source plane is preferred, since it costs least.
    """

    def spread(index: int) -> float:
        return float(np.std(sinograms[geometry.rays_at(index).at]))

    busiest, plane = max(evenly_spaced(among, CANDIDATE_ROWS), key=spread), geometry.level_row
    nearest = busiest if plane is None else min(among, key=lambda index: abs(index - plane))
    return nearest if nearest == busiest or spread(nearest) >= NEARLY * spread(busiest) else busiest
