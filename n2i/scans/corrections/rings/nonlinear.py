"""Detector pixels whose error changes from view to view: nonlinear, flickering or half dead.

No offset repairs such a pixel, so it is replaced by its neighbours in the same view.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.scans.corrections.gaps import filled
from n2i.scans.corrections.kernels import running_median
from n2i.scans.corrections.rings.mirror import mirrored
from n2i.scans.frames import Array

# In energy, against the columns nearby. A wire lingers where its track turns, but it has to cross the columns
# before that one, and leaves a quarter as much in them or more.
STANDS_OUT = 8.0
FAINTEST = 0.005  # of the signal's range: the error's root mean square
FEWEST_VIEWS = 6  # over which the error is spread; fewer are zingers, or a small thing flying past
ENOUGH_VIEWS = 256  # of a scan with many, evenly spaced
WIDEST = 3  # columns of one fault
NARROWEST = 16  # columns of a detector


def repair_nonlinear(y: Array, axes: NDArray[np.float64], scale: float) -> Array:
    """y [row, view, column], which may be overwritten, with its nonlinear pixels interpolated.

    `axes` holds the column of the axis in each row, and `scale` is the range of the scan's line integrals.
    It needs no margin.
    """
    y = np.ascontiguousarray(y, np.float32)
    for sinogram, axis in zip(y, axes, strict=True):
        if (faulty := nonlinear_columns(sinogram, axis, scale)).any():
            sinogram[:, faulty] = np.nan
            filled(sinogram)
    return y


def nonlinear_columns(sinogram: Array, axis: float, scale: float) -> NDArray[np.bool_]:
    """Which columns of a sinogram [view, column] keep leaving their neighbours, by changing amounts."""
    if sinogram.shape[1] < NARROWEST:
        return np.zeros(sinogram.shape[1], np.bool_)
    sinogram = sinogram[:: max(1, len(sinogram) // ENOUGH_VIEWS)]
    if (ends := _faulty_ends(sinogram, scale)).any():
        sinogram = filled(np.ascontiguousarray(np.where(ends, np.float32(np.nan), sinogram)))
    changes = sinogram - sinogram.mean(axis=0)  # a constant stripe is gone from these
    changes -= running_median(changes)
    energy = _energy(changes)
    faulty = _stands_out(energy) & (energy > (FAINTEST * scale) ** 2)
    squares = changes[:, faulty].astype(np.float64) ** 2
    faulty[faulty] = squares.sum(axis=0) ** 2 > FEWEST_VIEWS * (squares**2).sum(axis=0)
    if not faulty.any():
        return ends
    # The edge of a cylinder that is a little off the axis changes in one column too, but is no spike there.
    spikes = sinogram - running_median(sinogram)
    energy = _energy(spikes)
    faulty &= _stands_out(energy)
    # A tube's wall is a spike, but on both sides of the axis. It is steady, or else visits the next column.
    twin = mirrored(ndimage.maximum_filter1d(energy, 5), axis) * STANDS_OUT > energy
    beside = ndimage.maximum_filter(energy, footprint=[True, False, True])
    erratic = spikes.var(axis=0) > np.maximum(energy / 2, STANDS_OUT * beside)
    return np.asarray(ends | (faulty & (erratic | ~twin)))


def _faulty_ends(sinogram: Array, scale: float) -> NDArray[np.bool_]:
    """The outermost columns have sound neighbours on one side only, so their step to those is compared."""
    faulty = np.zeros(sinogram.shape[1], np.bool_)
    for inwards, mask in (sinogram, faulty), (sinogram[:, ::-1], faulty[::-1]):
        steps = np.diff(inwards[:, : WIDEST + 4]).astype(np.float64)
        squares = (steps - steps.mean(axis=0)) ** 2
        for width in range(1, WIDEST + 1):
            own, others = squares[:, width - 1], squares[:, width : width + 3].mean(axis=0)
            lasts = own.sum() ** 2 > FEWEST_VIEWS * (own**2).sum()
            is_rim = width > 1 and steps[:, width - 1].mean() > 0  # of an object, with air beyond it
            if lasts and not is_rim and own.mean() > max(STANDS_OUT * others.max(), (FAINTEST * scale) ** 2):
                mask[:width] = True
    return faulty


def _energy(residual: Array) -> Array:
    return np.asarray(np.einsum("vc,vc->c", residual, residual) / len(residual))


def _stands_out(energy: Array) -> NDArray[np.bool_]:
    """Against the columns two to four away, on either side. A fault may be three columns wide."""
    usual = np.pad(ndimage.median_filter(energy, 3, mode="mirror"), 3, "reflect")
    strongest = ndimage.maximum_filter1d(energy, 7)  # a fault also shifts its neighbours' medians
    return np.asarray((energy > STANDS_OUT * np.maximum(usual[:-6], usual[6:])) & (energy > strongest / 30))
