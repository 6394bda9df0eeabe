"""Which rays of a `VectorBeam` meet which of its voxels."""

from __future__ import annotations

import math
from dataclasses import astuple
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from n2i.physics.geometry import tables
from n2i.physics.geometry.orbit import dot, length, split, unit
from n2i.physics.geometry.volume import Rays

if TYPE_CHECKING:
    from n2i.physics.geometry.vector import VectorBeam

ALIGNED = 0.25  # pixels, by which a row may leave the source's direction of travel and be filtered as it is
SECTORS = 12  # of a turn, each of which must have a view that sees a slice
THINNEST = 16  # slices, of a slab that is held against its views
MAX_ROLL = 0.3  # the sine of the rows' slope, up to which their rays stay near some slices


def slants(geometry: VectorBeam) -> NDArray[np.float64]:
    """For each view, the sine of the angle on the detector between its rows and the source's travel."""
    source, middle, column, _ = split(geometry.whole.vectors)
    travel = unit(np.cross(geometry.orbit.inwards(geometry.vectors), geometry.orbit.axis))
    return np.abs(dot(unit(np.cross(source if geometry.parallel else middle - source, column)), travel))


def is_aligned(geometry: VectorBeam) -> bool:
    """Whether FBP can filter along the detector's own rows."""
    return bool(slants(geometry).max() * geometry.detectors < ALIGNED)


def rays(geometry: VectorBeam) -> Rays:
    """Those that FBP or the transpose needs for its slices."""
    if not geometry.has_local_fbp:
        return Rays(range(geometry.rows), range(geometry.views))
    low, high = (ends[:, 1] for ends in tables.shadows(geometry))
    if not is_aligned(geometry):  # the filter's lines then cross the rows, and are interpolated
        _, _, column, row = split(geometry.vectors)
        slopes = np.tan(np.arcsin(slants(geometry).clip(max=1))) * length(column) / length(row)
        low, high = low - 2 * slopes * geometry.detectors - 4, high + 2 * slopes * geometry.detectors + 4
    if not (views := np.flatnonzero((high > -1) & (low < geometry.rows))).size:
        return Rays(range(1), range(1))
    first, last = np.clip([low[views].min(), high[views].max()], 0, geometry.rows - 1)
    return Rays(range(math.floor(first), math.ceil(last) + 1), range(views[0], views[-1] + 1))


def rays_at(geometry: VectorBeam) -> Rays:
    """The row that its middle projects on when it is nearest to the detector's, and the views about that."""
    seen = tables.matrices(geometry) @ [*((np.array(geometry.image_shape) - 1) / 2), 1]
    rows = seen[:, 1] / np.maximum(seen[:, 2], 1e-9)
    best = rows[np.abs(rows - (geometry.rows - 1) / 2).argmin()]
    views = np.flatnonzero(np.abs(rows - best) <= geometry.rows / 4)
    row = min(max(round(best), 0), geometry.rows - 1)
    return Rays(range(row, row + 1), range(views[0], views[-1] + 1))


def crossed(geometry: VectorBeam, rows: range) -> range:
    first, last = _reached(geometry, np.array([rows[0], rows[-1]]))
    return range(math.floor(first.min()), math.ceil(last.max()) + 1)


def overshoots(geometry: VectorBeam) -> NDArray[np.float64]:
    first, last = _reached(geometry, np.arange(geometry.rows))
    return np.ceil(np.maximum(geometry.slices[0] - first, last - geometry.slices[-1])).clip(0).T


def self_contained(geometry: VectorBeam, slices: range) -> range:
    """About the nearest height at which some rays are level. If none are, only the whole grid is."""
    every = geometry.all_slices
    if geometry.missing_cone or not _is_upright(geometry):
        return every
    middle, count = (slices[0] + slices[-1]) / 2, min(max(len(slices), THINNEST), len(every))
    if not geometry.parallel:
        sources = geometry.whole.grid.middle[0] - geometry.vectors[:, 2]
        levels = (len(every) - 1) / 2 - sources / geometry.slice_spacing
        middle = levels[np.abs(levels - middle).argmin()]
    start = min(max(round(middle - (count - 1) / 2), 0), len(every) - count)
    return range(start, start + count)


def _reached(geometry: VectorBeam, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    """[2, view, row]: the first and the last slice that the rays to some rows cross.

    An object that level rays scan may go on past the grid's ends. Any other must lie within them.
    """
    every, pixels = geometry.all_slices, tables.corners(geometry.image_shape)[1:3, :4].T
    places = geometry.slices.start + tables.slices_on(geometry, rows, pixels)
    if not _is_upright(geometry) or not np.isfinite(places).all():
        return np.multiply.outer([every[0], every[-1]], np.ones(places.shape[:2]))
    ends = np.stack([places.min(2), places.max(2)])
    return ends.clip(every[0], every[-1]) if geometry.missing_cone else ends


def complete_slices(geometry: VectorBeam) -> range:
    """From the first to the last slice whose scanned circle is on the detector from every side."""
    every, inside = geometry.all_slices, np.argwhere(scanned(geometry))
    if not _is_upright(geometry) or not len(inside):
        return every if len(inside) else range(0)
    turns, centre = np.arange(16) * math.tau / 16, inside.mean(0)
    rim = centre + np.column_stack([np.cos(turns), np.sin(turns)]) * np.ptp(inside, axis=0) / 2
    ends = geometry.slices.start + tables.slices_on(geometry, np.array([-0.5, geometry.rows - 0.5]), rim)
    low, high = np.ceil(ends.min(1).max(1)), np.floor(ends.max(1).min(1)) + 1
    first, stop = (end.clip(0, len(every)).astype(int) for end in (low, np.maximum(low, high)))
    _, sectors = np.unique(geometry.angles % math.tau // (math.tau / SECTORS), return_inverse=True)
    changes = np.zeros((sectors.max() + 1, len(every) + 1))
    np.add.at(changes, (sectors, first), 1)
    np.add.at(changes, (sectors, stop), -1)
    whole = np.flatnonzero((changes.cumsum(1) > 0).all(0))
    return range(whole[0], whole[-1] + 1) if whole.size else range(0)


def scanned(geometry: VectorBeam) -> NDArray[np.bool_]:
    """[row, column]: the pixels inside the detector's sweep about z, or else all."""
    (_, *shape), (_, *sizes), (_, *middle) = astuple(geometry.grid)
    if not _is_upright(geometry):
        return np.ones(shape, bool)
    y, x = ((np.arange(count) - (count - 1) / 2) * size for count, size in zip(shape, sizes, strict=True))
    axis = geometry.orbit.point
    return np.hypot(middle[0] - y[:, None] - axis[1], middle[1] + x - axis[0]) <= geometry.scanned_radius


def _is_upright(geometry: VectorBeam) -> bool:
    return geometry.turns_about_z and slants(geometry).max() < MAX_ROLL
