"""Bringing a geometry to one that the kernels know: a single plane, or an upright detector."""

from typing import NamedTuple

from torch.nn.functional import pad

from n2i.physics import roll
from n2i.physics.geometry import Geometry, Stack
from n2i.physics.linear import Linear


class Stages(NamedTuple):
    """A projection: the map `before`, the kernels on `batch` items of `geometry`, and the map `after`."""

    geometry: Geometry
    before: Linear | None = None
    after: Linear | None = None
    batch: int = 1


def of(geometry: Geometry) -> Stages:
    if cone := roll.rolled(geometry):
        cover, resampling = roll.covering(cone)
        return Stages(cover, after=resampling)
    return unstacked(geometry)


def unstacked(geometry: Geometry) -> Stages:
    """A stack is a batch of planes: those of its slices that have a row."""
    if not isinstance(geometry, Stack):
        return Stages(geometry)
    both = range(max(0, geometry.slices.start), min(geometry.rows, geometry.slices.stop))
    of_slices, of_rows = (_cropping(layers, both) for layers in (geometry.slices, range(geometry.rows)))
    return Stages(geometry.plane, of_slices, of_rows and of_rows.T, max(1, len(both)))


def _cropping(layers: range, kept: range) -> Linear | None:
    first = kept.start - layers.start if kept else 0
    margins = (0, 0, 0, 0, first, len(layers) - first - len(kept))
    cropping = Linear(lambda x: x[:, first : first + len(kept)], lambda x: pad(x, margins), axes=3)
    return None if kept == layers else cropping
