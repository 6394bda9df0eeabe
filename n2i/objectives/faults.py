"""Keeping out of a loss what no volume can explain. Held-out views share such faults with those seen."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from n2i.physics.geometry import Geometry
from n2i.physics.support import scanned_circle
from n2i.physics.transform import RayTransform

LEAST_VIEWS = 8  # with fewer, the mean over the views is mostly the object
STRIPE_WIDTH = 9  # columns; a wider offset may be the object's value, which must count
RIM = 0.04  # of the measured columns, at each end that cuts the object
ROOM = 10  # voxels


def explainable(residual: Tensor, columns: range | None = None, rings: Tensor | None = None) -> Tensor:
    """A residual [row, view, column] without rings, without a beam's drift, and without made-up rays.

    Args:
        residual: Between views and a volume's projections.
        columns: Those that were measured, if the views were continued past them.
        rings: Their offsets [row, 1, column] in the residual, if known. None takes all narrow ones for rings.
    """
    taper = _taper(residual.shape[-1], columns).to(residual)
    if residual.shape[-2] >= LEAST_VIEWS:
        offsets = residual.mean(-2, keepdim=True)
        broad = avg_pool1d(offsets, STRIPE_WIDTH, 1, STRIPE_WIDTH // 2, count_include_pad=False)
        drift = (residual * taper).mean((-3, -1), keepdim=True) / taper.mean()
        residual = residual - (offsets - broad if rings is None else rings) - (drift - drift.mean())
    return residual * taper


def trusted_circle(geometry: Geometry, columns: range | None = None) -> Tensor:
    """A mask [row, column] of the scanned circle, without the rim that made-up rays disturb."""
    if columns is not None:
        whole = torch.nonzero(_taper(geometry.detectors, columns) == 1)
        first, last = int(whole[0]), int(whole[-1])
        geometry = geometry.replace(detectors=last + 1 - first, center=geometry.axis_column - first)
    return scanned_circle(geometry)


def trusted_square(geometry: Geometry, columns: range | None = None) -> int:
    """The side of a square about the axis that holds the trusted circle, with some room for a network."""
    if columns is None:
        return geometry.image_size
    inside = trusted_circle(geometry, columns)
    outside = min(int(inside.rot90(turns).any(1).int().argmax()) for turns in range(4))
    return geometry.image_size - 2 * max(0, outside - ROOM)


def trusted_part(A: RayTransform, rows: int, columns: range | None = None) -> RayTransform:
    """The transform of that square alone, for so many detector rows."""
    border = (A.geometry.image_size - trusted_square(A.geometry, columns)) // 2
    return A.replace(geometry=A.geometry.stacked(rows).inner(border))


def _taper(detectors: int, columns: range | None) -> Tensor:
    """It falls to zero at each end of `columns` that is not the detector's."""
    columns = range(detectors) if columns is None else columns
    places, taper = torch.arange(detectors), torch.ones(detectors)
    if columns.start > 0:
        taper = taper.minimum((places - columns.start) / (RIM * len(columns)))
    if columns.stop < detectors:
        taper = taper.minimum((columns.stop - 1 - places) / (RIM * len(columns)))
    return taper.clamp(min=0)
