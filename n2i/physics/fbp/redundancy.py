"""How much each ray of a round orbit counts in FBP, where views at several heights measure one voxel.

A view sees a stretch of the axis, under a window that fades towards the detector's ends. The views from one
direction share each height in proportion to their windows. Where a direction has almost none, as in a steep
helix, the opposite rays take over. No order of the views is assumed, so any subset weighs itself.
"""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from n2i.physics.backends.plain_torch import tensor_like
from n2i.physics.coverage import column_shares, ray_weights, rise, view_shares, widest_share
from n2i.physics.geometry import VectorBeam
from n2i.physics.geometry.orbit import dot, split

Array = NDArray[np.float64]

TAPER, FLOOR = 0.35, 1e-3  # the share of the detector's height over which a window rises, and its least value
HEIGHTS = 32  # at which a view's window is tabulated
MOST_DIRECTIONS, VIEWS_PER_DIRECTION = 72, 3
MOST_SECTORS = 12
ENOUGH = 0.4  # of the best direction's windows: one that has less hands over to its opposite
ONE_HEIGHT = 0.1  # of the detector's height: views within it need not share
KNOTS = 33  # columns at which the opposite rays are looked up


class Redundancy:
    """The weights of a whole geometry whose rows are aligned.

    Attributes:
        plane: Its rays seen along the axis, with the columns in their own order.
        sectors: For each view, which of a few groups of neighbouring directions it is in.
    """

    def __init__(self, geometry: VectorBeam) -> None:
        self.orbit, self.vectors, self.rows = geometry.orbit, geometry.vectors, geometry.rows
        across = np.cross(self.orbit.inwards(self.vectors), self.orbit.axis)
        hand = math.copysign(1, np.median(dot(split(self.vectors)[2], across)))  # -1 in a mirror
        center = None if geometry.missing_cone else geometry.center  # no opposite ray would make up for one
        self.plane = plane = geometry.plane._unchecked(
            angles=hand * geometry.angles % math.tau, center=center
        )
        self.period = math.pi if geometry.parallel and len(column_shares(plane)) == 1 else math.tau
        shares = view_shares(plane, self.period)
        self.own = ray_weights(plane) / shares[:, None]  # of each line; its opposite ray has the rest

        low, high = np.sort(
            [self.orbit.heights(self.vectors, side * self.rows / 2) for side in (-1, 1)], axis=0
        )
        middles = self.orbit.heights(self.vectors)
        self.climbs = bool(np.ptp(middles) > ONE_HEIGHT * np.median(high - low))
        if not self.climbs:
            low, middles, high = np.outer([-1, 0, 1], np.ones(geometry.views))
        self.step = max(float((high - low).max()) / HEIGHTS, np.ptp(middles) / 2**16)
        self.bottom = low.min() - 2 * self.step
        self.levels = ((low - self.bottom) // self.step).astype(int)[:, None] - 1 + np.arange(HEIGHTS + 4)
        heights = self.bottom + self.step * self.levels
        inside = np.minimum(heights - low[:, None], high[:, None] - heights)
        windows = (FLOOR + rise(inside / (TAPER * (high - low)[:, None]))) * (inside > -self.step)

        typical = np.sort(middles)[len(middles) // 2]
        gap = widest_share(plane[(low <= typical) & (typical <= high)])
        count = int(np.clip(self.period / (VIEWS_PER_DIRECTION * gap), 2, MOST_DIRECTIONS))
        self.sectors = (plane.angles % self.period / self.period * min(count, MOST_SECTORS)).astype(int)
        # Views of different heights may nearly share an angle, which says nothing about either's worth.
        self._share(windows if self.climbs else windows * shares[:, None], shares, count)

    def _share(self, windows: Array, shares: Array, count: int) -> None:
        """Tabulate each direction's `presence` [direction, level], up to 1, and `weights` [view, level]."""
        bins, tents = self._between(self.plane.angles, count)
        arcs = np.bincount(bins.ravel(), (tents * shares).ravel(), count)
        sums = np.zeros((count, self.levels.max() + 1))
        np.add.at(sums, (bins[..., None], self.levels), tents[..., None] * windows)
        cover = _ratio(sums, arcs[:, None])
        self.presence = np.sin(math.pi / 2 * np.minimum(1, _ratio(cover, ENOUGH * cover.max(0))))
        self.weights = windows * self._at(_ratio(self.presence, cover), self.plane.angles, self.levels)

    def rays(self, views: NDArray[np.intp], rows: range, like: Tensor) -> Tensor:
        """[row, view, column], or so that it broadcasts to that."""
        levels, angles = self.levels[views], self.plane.angles[views]
        knots = np.linspace(0, self.plane.detectors - 1, KNOTS)
        fan = np.interp(knots, range(self.plane.detectors), self.plane.fan_angles)
        here = self._at(self.presence, angles, levels)
        there = self._at(self.presence, angles[:, None] + math.pi - 2 * fan, levels[:, None])
        weights = tensor_like(self._on_rows(self.weights[views], views, rows)[..., None], like)
        own = tensor_like(self.own[views], like)
        if np.all((np.minimum(here, there.min(1)) == 1) | (self.weights[views] == 0)):
            return weights * own
        tents = np.maximum(0, 1 - np.abs(np.arange(self.plane.detectors) - knots[:, None]) / knots[1])
        near = tensor_like(self._on_rows(here, views, rows)[..., None], like)
        far = tensor_like(self._on_rows(there.swapaxes(1, 2), views, rows), like) @ tensor_like(tents, like)
        return weights * own / (near * own + far * (1 - own)).clamp(min=FLOOR**2)

    def central(self, views: NDArray[np.intp]) -> Array:
        """[view, level]: the same for a ray through the axis."""
        levels, angles, own = self.levels[views], self.plane.angles[views], self.own[views].mean(1)[:, None]
        here, there = (self._at(self.presence, angles + turn, levels) for turn in (0, math.pi))
        return self.weights[views] * own / np.maximum(here * own + there * (1 - own), FLOOR**2)

    def central_rays(self, views: NDArray[np.intp], rows: range) -> Array:
        """[row, view]."""
        return self._on_rows(self.central(views), views, rows)

    def on_axis(self, views: NDArray[np.intp], heights: Array) -> Array:
        """What these views weigh together at some heights on the axis."""
        sums = np.bincount(self.levels[views].ravel(), self.central(views).ravel())
        return np.interp((heights * self.climbs - self.bottom) / self.step, range(len(sums)), sums, 0, 0)

    def _on_rows(self, values: Array, views: NDArray[np.intp], rows: range) -> Array:
        """[view, level, ...] to [row, view, ...], by the height at which each row passes the axis."""
        offsets = np.array(rows)[:, None] - (self.rows - 1) / 2
        heights = self.orbit.heights(self.vectors[views], offsets) * self.climbs
        places = np.clip((heights - self.bottom) / self.step - self.levels[views, 0], 0, HEIGHTS + 2)
        below, each = places.astype(int), np.arange(len(views))
        share = (places - below).reshape(places.shape + (1,) * (values.ndim - 2))
        return values[each, below] * (1 - share) + values[each, below + 1] * share

    def _at(self, table: Array, angles: Array, levels: NDArray[np.intp]) -> Array:
        """[..., level] of a table [direction, level]."""
        (before, after), (_, share) = self._between(angles, len(table))
        first = table[before[..., None], levels]
        return first + share[..., None] * (table[after[..., None], levels] - first)

    def _between(self, angles: Array, count: int) -> tuple[NDArray[np.intp], Array]:
        """[2, ...]: the two of so many directions that each angle lies between, and their shares of it."""
        before, share = np.divmod(angles / self.period * count, 1)
        return np.stack([before, before + 1]).astype(int) % count, np.stack([1 - share, share])


def _ratio(a: Array, b: NDArray[np.number]) -> Array:
    return np.where(b > 0, a / np.where(b > 0, b, 1), 0)
