"""A sinogram in order of angle, and the search for the column about which its opposite rays agree."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.physics.geometry import Geometry
from n2i.scans.frames import Floats, binned

COARSE_COLUMNS = 96  # of the search over the whole detector
MAX_VIEWS = 400  # more are averaged in groups
NO_MATCH = 0.5  # the mismatch of unrelated rays is 1
FAINTEST = 1e-6  # of the sinogram's variance: rays that vary less tell nothing
EDGE = 0.08  # of the detector, on each side, where too few rays have opposites to search


class Views(NamedTuple):
    """A sinogram in order of angle, starting after its widest gap."""

    values: Floats
    angles: Floats
    fan_step: float  # the tangent of the fan angle, per column

    @property
    def step(self) -> float:
        return float(np.ptp(self.angles) / max(1, len(self.angles) - 1))

    @property
    def columns(self) -> int:
        return int(self.values.shape[1])

    def coarser(self, factor: int) -> "Views":
        """Binned, and smoothed against noise."""
        values = ndimage.gaussian_filter1d(binned(self.values, factor), 1.0, axis=1, mode="nearest")
        return Views(values, self.angles, self.fan_step * factor)

    def at(self, angles: Floats, columns: Floats) -> Floats:
        """The values at other angles [view, column]; NaN where no views are near on both sides."""
        knots = np.append(self.angles, self.angles[0] + math.tau)
        index = np.interp(
            (angles - knots[0] + 1e-9) % math.tau + knots[0] - 1e-9, knots, np.arange(len(knots))
        )
        before = np.minimum(index.astype(int), len(knots) - 2)
        weight = index - before
        after = self.values[(before + 1) % len(self.angles), columns]
        values = (1 - weight) * self.values[before, columns] + weight * after
        return np.where((np.diff(knots)[before] < 4 * self.step) | (weight < 1e-6), values, np.nan)


def in_order(angles: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """The distinct angles, rising from the end of their widest gap, and the view of each."""
    angles, order = np.unique(np.round(angles % math.tau, 7) % round(math.tau, 7), return_index=True)
    start = int(np.argmax(np.diff(angles, append=angles[0] + math.tau))) + 1
    return np.append(angles[start:], angles[:start] + math.tau), np.roll(order, -start)


def ordered(sinogram: Floats, angles: Floats, geometry: Geometry) -> Views:
    angles, order = in_order(angles)
    starts = np.linspace(0, len(order), min(len(order), MAX_VIEWS), endpoint=False).astype(int)
    sizes = np.diff(starts, append=len(order))
    values = np.add.reduceat(sinogram[order].astype(np.float64), starts) / sizes[:, None]
    return Views(values, np.add.reduceat(angles, starts) / sizes, geometry.axis_spacing * geometry.divergence)


def has_opposite_rays(views: Views) -> bool:
    """Whether rays were measured twice across the detector, or at least out to half its width."""
    return bool(
        np.ptp(views.angles) + 2 * math.atan(views.fan_step * views.columns / 8) > math.pi + views.step
    )


def _mismatches(views: Views, twice_centers: Iterable[int]) -> Iterator[float]:
    """For each centre, how far rays differ from their opposites, against how far unrelated ones do."""
    across, least = views.angles[:, None] + math.pi, FAINTEST * views.values.var()
    turned = None if views.fan_step else views.at(across, np.arange(views.columns))
    for twice in twice_centers:
        columns = np.arange(max(0, twice - views.columns + 1), min(views.columns, twice + 1))
        if turned is None:
            fan = np.arctan((columns - twice / 2) * views.fan_step)
            opposite = views.at(across - 2 * fan, twice - columns)
        else:  # a parallel ray's opposite is in the same view, whatever the centre
            opposite = turned[:, twice - columns]
        known = np.isfinite(opposite)
        first, second = views.values[:, columns][known], opposite[known]
        spread = first.var() + second.var() if len(first) >= views.columns / 4 else 0.0
        yield float(np.mean((first - second) ** 2) / spread) if spread > least else 1.0


def _all_mismatches(views: Views) -> Floats:
    """The same for every half column at once. It takes a fan's angles to grow evenly across the detector."""
    columns, level = np.arange(views.columns), views.values.mean()
    angles = views.angles[:, None] + np.arctan((columns - columns.mean()) * views.fan_step)
    ends = views.at(angles, columns) - level, views.at(angles + math.pi, columns) - level
    (a, b), (has_a, has_b) = map(np.nan_to_num, ends), (np.isfinite(end).astype(float) for end in ends)

    def total(first: Floats, second: Floats) -> Floats:
        return np.bincount((columns + columns[:, None]).ravel(), (first.T @ second).ravel())

    count, squares = total(has_a, has_b), total(a * a, has_b) + total(has_a, b * b)
    spread = squares - (total(a, has_b) ** 2 + total(has_a, b) ** 2) / count.clip(1)
    tells = (count >= views.columns / 4) & (spread > FAINTEST * views.values.var() * count)
    return np.divide(squares - 2 * total(a, b), spread, out=np.ones_like(spread), where=tells)


def search(views: Views) -> tuple[float, float]:
    """The centre with the least mismatch, from coarse columns to fine ones, and that mismatch."""
    factor = max(1, views.columns // COARSE_COLUMNS)
    costs = _all_mismatches(views.coarser(factor))
    first = round(EDGE * len(costs))
    center = (first + lowest(costs[first : len(costs) - first]) + 1) / 2 * factor - 0.5
    while True:
        reach, factor = factor, max(1, factor // 3)
        # Whole and half columns mirror onto columns, so no interpolation favours some by smoothing the noise.
        low, high = (2 * (center + side + 0.5) / factor - 1 for side in (-reach, reach))
        twice = range(math.floor(low), math.ceil(high) + 1)
        costs = np.fromiter(_mismatches(views.coarser(factor), twice), float)
        center = (twice[0] + lowest(costs) + 1) / 2 * factor - 0.5
        if factor == 1:
            return center, float(costs.min())


def matches(views: Views, center: float) -> bool:
    factor = max(1, views.columns // COARSE_COLUMNS)
    return next(_mismatches(views.coarser(factor), [round((2 * center - factor + 1) / factor)])) < NO_MATCH


def rebinned(views: Views, center: float, angles: Floats) -> Floats:
    """Rebinned to parallel rays, with the axis in the same column. Past the ends, the nearest view serves."""
    offsets = np.arange(views.columns) - center
    fan = np.arcsin(np.clip(offsets * views.fan_step, -0.99, 0.99))
    columns = center + (np.tan(fan) / views.fan_step if views.fan_step else offsets)
    index = np.interp(angles[:, None] + fan, views.angles, np.arange(len(views.angles)))
    return np.asarray(
        ndimage.map_coordinates(views.values, np.broadcast_arrays(index, columns), order=1, mode="nearest")
    )


def lowest(costs: Floats) -> float:
    """The index of the minimum, refined by a parabola."""
    best = int(np.argmin(costs))
    if not 0 < best < len(costs) - 1:
        return float(best)
    before, here, after = costs[best - 1 : best + 2]
    return best + float((before - after) / (2 * (before - 2 * here + after)))
