"""The rays that carry nothing, found once for the whole detector. They get no weight.

Blind pixels tell nothing in any view, and are interpolated. Clipped rays are too bright or too dark to count,
and keep the nearest value that the detector can give.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from n2i.scans.calibration.margins import MAX_LINE_INTEGRAL
from n2i.scans.corrections.kernels import running_median
from n2i.scans.frames import Array, Mask

DEAD = 0.05  # a pixel that responds with less than this part of its neighbours' response
SHADED = 0.02  # or, in a flat, with less than this part of its row's
LEVEL = 0.7  # beside a gap, a pixel reads at least this part of the next. Beside a shadow it is darker
PENUMBRA = 0.03  # of the detector, at most, at a slit's edge
MOST_DEAD_ROWS = 40  # that are bridged. The gaps of an Eiger have 37
PILE = 0.01  # of all counts, at the highest one
FEWEST_EMPTY = 20  # rays with no signal, to show its noise


@dataclass(frozen=True, eq=False)
class Unmeasured:
    """What a scan's counts show of its detector.

    Attributes:
        blind: [row, column]: dead pixels and rows, gaps between modules, and what slits shade.
        marker: Stored values from here up mark a fault, as 2³² - 1 does in a gap.
        ceiling: Stored values from here up are saturated.
        floor: A signal below this, over the dark, is noise.
    """

    blind: Mask
    marker: float = math.inf
    ceiling: float = math.inf
    floor: float = 0.0

    @cached_property
    def dead_rows(self) -> list[range]:
        """The runs that are short enough to bridge."""
        runs = ndimage.find_objects(ndimage.label(self.blind.all(axis=1))[0])
        return [range(run.start, run.stop) for (run,) in runs if run.stop - run.start <= MOST_DEAD_ROWS]

    @cached_property
    def lit(self) -> slice:
        """The columns between the slits."""
        columns = np.flatnonzero(~self.blind.all(axis=0))
        return slice(columns[0], columns[-1] + 1) if len(columns) >= 8 else slice(0, None)

    def starved(self, signal: Array) -> Mask:
        """Where the mean of three columns is below the floor. That tells a shadow from a dead pixel."""
        return np.asarray(ndimage.correlate1d(signal, np.ones(3)) < 3 * self.floor)

    def bridge(self, y: Array, rows: range) -> Array:
        """In place: the dead rows of y [row, view, column], interpolated between the rows at hand."""
        for run in self.dead_rows if rows.step == 1 else ():
            if ends := [row for row in (run.start - 1, run.stop) if row in rows]:
                above, below = y[ends[0] - rows.start], y[ends[-1] - rows.start]
                for row in (row for row in run if row in rows):
                    y[row - rows.start] = above + (below - above) * ((row - run.start + 1) / (len(run) + 1))
        return y


def find_unmeasured(
    frames: Array, sample: Array, flat: Array | None, dark: Array | None, dtype: np.dtype[Any]
) -> Unmeasured:
    """From the counts [row, view, column] of a few whole `frames`, and a `sample` of rows in all views."""
    marker, ceiling = _upper_limits(frames, sample, dtype, noisy=dark is not None and bool(np.ptp(dark)))
    dark = np.zeros_like(frames[:, 0]) if dark is None else dark
    brightest = np.where(frames < marker, frames, 0).max(axis=1) - dark
    blind = _gaps(brightest) | _gaps(_row_levels(brightest)[None]).T
    if flat is None:
        blind |= _slit_shadows(_row_levels(brightest.T)) | _slit_shadows(_row_levels(brightest))[:, None]
    else:
        gain = np.nan_to_num(np.where(flat < marker, flat - dark, 0), posinf=0, neginf=0)
        rows = _row_levels(gain)
        usual = running_median(np.pad(gain, [(0, 0), (3, 3)], "reflect"))[:, 3:-3]
        blind |= gain <= np.maximum(DEAD * usual, SHADED * rows[:, None]).clip(0)
        blind |= (_gaps(rows[None])[0] | (rows < SHADED / 4 * rows.max()))[:, None]
    return Unmeasured(blind, marker, ceiling)


def noise_floor(signal: Array) -> float:
    """From the live pixels' counts over the dark. Zero unless shadows come near it: then zeros are faults."""
    empty, positive = signal[signal <= 0], signal[signal > 0]
    if empty.size < FEWEST_EMPTY or not positive.size:
        return 0.0
    # Two standard deviations, or half a count.
    floor = max(-3 * float(np.median(empty)), float(positive.min()) / 2)
    approaches = (positive < 10 * floor).sum() > 0.02 * empty.size
    return floor if approaches and floor < DEAD * np.percentile(positive, 99) else 0.0


def between_slits(sample: Array, dtype: np.dtype[Any]) -> Array:
    """Stored values [row, view, column] of any kind, without the slits and markers that would mislead."""
    sample = np.where(sample < _upper_limits(sample, sample, dtype)[0], sample, 0)
    brightest = _row_levels(sample.max(axis=1).T)
    return sample[..., ~_slit_shadows(brightest)] if brightest.max() > MAX_LINE_INTEGRAL else sample


def _slit_shadows(profile: Array) -> Mask:
    """The dark ends of a profile that then rises at once to the open beam, and stays there."""
    shaded, reach = np.zeros(len(profile), np.bool_), max(6, round(PENUMBRA * len(profile)))
    bright = np.percentile(profile, 90)
    for inwards, mask in (profile, shaded), (profile[::-1], shaded[::-1]):
        start = int((inwards > DEAD * bright).argmax())
        beam = inwards[start + reach :][:reach]
        if start and len(beam) == reach and beam.min() > max(0.8 * bright, 0.9 * beam.max()):
            mask[: start + int((inwards[start:] > 0.97 * np.median(beam)).argmax())] = True
    return shaded


def _upper_limits(
    frames: Array, sample: Array, dtype: np.dtype[Any], noisy: bool = False
) -> tuple[float, float]:
    """The marker and the ceiling. A converter's last value is the ceiling if other counts come near it.

    It is next to a power of two, or else counts pile up at it, as those of a `noisy` detector never do.
    """
    values = np.concatenate([frames[::4].ravel(), sample.ravel()])
    top = float(max(np.nanmax(frames, initial=0), np.nanmax(sample, initial=0)))
    is_last = 255 <= top < math.inf and 0 <= 1 - top / 2 ** math.ceil(math.log2(top)) <= max(1 / top, 5e-4)
    is_last |= noisy and bool((values == top).mean() > PILE)
    if not is_last or max((frames == top).sum(), (sample == top).sum()) < 3:
        return float(np.iinfo(dtype).max) if dtype.kind == "u" and dtype.itemsize > 2 else math.inf, math.inf
    near = ((values > 0.9 * top) & (values < top)).mean() > 1e-4
    return (math.inf, top) if near else (top, math.inf)


def _row_levels(image: Array) -> Array:
    return np.asarray(np.percentile(image[:, :: max(1, image.shape[1] // 256)], 90, axis=1), np.float32)


def _gaps(levels: Array) -> Mask:
    """The dark runs in lines [line, place] that begin and end abruptly, as no object's shadow does."""
    dark = DEAD * _row_levels(levels)[:, None]
    gaps = levels < dark
    lines = np.flatnonzero(gaps.any(axis=1))
    for side in slice(None), slice(None, None, -1):
        own = np.pad(levels[lines, side], [(0, 0), (2, 0)], constant_values=np.inf)
        last = np.maximum.accumulate((own >= dark[lines]) * np.arange(own.shape[1]), axis=1)[:, 2:]
        further, beside, first = (
            np.take_along_axis(own, np.minimum(last + step, own.shape[1] - 1), axis=1) for step in (-1, 0, 1)
        )
        is_even = (first < DEAD * beside) & (np.abs(own[:, 2:] - first) < DEAD / 10 * beside)
        abrupt = is_even & ((beside >= LEVEL * further) | np.isinf(further))
        gaps[lines] &= abrupt[:, side]
    return gaps
