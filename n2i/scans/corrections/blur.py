"""A scintillator's blur. It spreads each photon's light, so the noise shows how wide it is."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.scans.frames import Array
from n2i.scans.settings import MAX_BLUR

FLOOR = 0.005  # of the blur's power. A frequency that it weakens more is restored only in part
DIFFERENCES = 4  # between neighbouring views, which leave little but noise
TILE = (8, 16)  # views and columns
QUIET_SHARE = 0.5  # of the tiles are used; the others may hold edges that move
WIDE = 0.5  # the correlation that a σ of 0.65 pixel gives. A narrower blur is little more than a pixel's own
SHAPE_TOLERANCE, OBJECT_TOLERANCE = 0.08, 1.5
UNEVEN = 3.5  # loud tiles over quiet ones, in energy. Chance gives about 2 in a single row
LEAST_VIEWS = 0.4  # for each column; with fewer, a fine texture passes for noise
FREQUENCIES = np.linspace(0, math.pi, 257)


@dataclass(frozen=True)
class Deblur:
    """The stage that undoes a Gaussian blur in each view. It makes the photons' noise white again."""

    across: float  # σ in columns
    down: float  # the same in rows; zero if there is only one

    @property
    def margin(self) -> int:
        return _reach(self.down)

    def __call__(self, block: Array, rows: range | None = None) -> Array:
        for axis, width in (0, self.down), (2, self.across):
            if width:
                ndimage.correlate1d(block, _inverse(width), axis, block)
        return block


def noise_correlation(y: Array, order: NDArray[np.intp], lag: int = 1) -> float | None:
    """Between columns `lag` apart of y [row, view, column], whose views follow in that `order`.

    It is None if the scan is too small to tell, or has no noise.
    """
    noise = np.diff(y[:, order], DIFFERENCES, axis=1)
    left, right = noise[..., :-lag], noise[..., lag:]
    shared, energy = _in_tiles(left * right), _in_tiles(left**2 + right**2) / 2
    shared, energy = shared[energy > 0], energy[energy > 0]
    if not len(energy):
        return None
    quiet = energy <= np.quantile(energy, QUIET_SHARE)
    return float(np.median(shared[quiet] / energy[quiet]))


def is_wide(y: Array, order: NDArray[np.intp]) -> bool:
    """Whether the noise leaves no doubt of a wide Gaussian blur. The object correlates too."""
    if len(order) < LEAST_VIEWS * y.shape[-1]:
        return False
    near, far = (noise_correlation(y, order, lag) for lag in (1, 2))
    if near is None or far is None or near < WIDE or abs(far - near**4) > SHAPE_TOLERANCE:
        return False
    # Noise alone has the same level in differences of any order.
    low, high = (
        np.median(np.abs(np.diff(y[:, order], n, axis=1))) / math.sqrt(math.comb(2 * n, n))
        for n in (2, DIFFERENCES)
    )
    return bool(low < OBJECT_TOLERANCE * high) and _is_even(y[:, order])


def _is_even(y: Array) -> bool:
    """Whether the differences have one level everywhere, once the photons of each ray are allowed for.

    Between views the object may change as noise does, but only where it has edges.
    """
    noise = np.diff(y, DIFFERENCES, axis=1) * np.exp(-y[:, DIFFERENCES // 2 : -DIFFERENCES // 2] / 2)
    quiet, loud = np.quantile(_in_tiles(noise**2), [0.1, 0.9])
    return bool(loud < UNEVEN * quiet)


def _in_tiles(values: Array) -> Array:
    """The sums of [row, view, column] over each tile, in all rows."""
    down, across = values.shape[1] // TILE[0], values.shape[2] // TILE[1]
    whole = values.sum(axis=0)[: down * TILE[0], : across * TILE[1]]
    return np.asarray(whole.reshape(down, TILE[0], across, TILE[1]).sum(axis=(1, 3)).ravel())


def blur_width(correlation: float) -> float:
    """The σ that gives white noise this correlation between neighbours, up to MAX_BLUR."""
    widths = np.linspace(0.2, MAX_BLUR, 181)
    correlations = [kernel[1:] @ kernel[:-1] / (kernel @ kernel) for kernel in map(_gaussian, widths)]
    return round(float(np.interp(correlation, correlations, widths, left=0)), 2)


def _reach(width: float) -> int:
    return math.ceil(12 * width) if width else 0


def _gaussian(width: float) -> NDArray[np.float64]:
    kernel = np.exp(-0.5 * (np.arange(-_reach(width), _reach(width) + 1) / width) ** 2)
    return np.asarray(kernel / kernel.sum())


def _inverse(width: float) -> NDArray[np.float64]:
    """Cut to its reach, so that a row does not depend on the block that it is in. Its sum is one."""
    waves = np.cos(np.outer(np.arange(-_reach(width), _reach(width) + 1), FREQUENCIES))
    gain = np.sqrt((1 + FLOOR) / ((_gaussian(width) @ waves) ** 2 + FLOOR))
    kernel = np.trapezoid(waves * gain, FREQUENCIES) / math.pi
    kernel[len(kernel) // 2] += 1 - kernel.sum()
    return np.asarray(kernel)
