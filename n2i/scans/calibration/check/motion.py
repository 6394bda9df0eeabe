"""Each view's own shift, found by matching it to the projections of a small copy.

Across the axis, all shifts are solved for together with the image, so a slow drift is found as readily as a
jump. A shift that follows cos θ or sin θ only moves the object, and is left out.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.tilt import MAX_TILT, Line
from n2i.scans.calibration.check.profiles import FEWEST_ROWS, match_profiles
from n2i.scans.calibration.check.small_copy import CHANCE, DEGREES, Misfit, SmallCopy, changing, clear_sides
from n2i.scans.calibration.check.trial import SYSTEMATIC, AxisFit
from n2i.scans.calibration.realigned import at_columns
from n2i.scans.calibration.sampling import Sample, Thumbnails
from n2i.scans.frames import Floats, binned

BANDS = 8  # of rows, each of which is reconstructed as one slice
COARSE_DEGREES = (10, 20)  # of the copies that come first, and catch long jumps
STEPS, PASSES = 6, 4  # at most: at each degree, and at each new tilt
LEAST_SHIFT = 0.3  # pixels, in the root mean square. Less blurs no more than undoing it does
FINEST = 0.05  # columns: the least error of one view's shift
EXPLAINS = 0.4  # the share of the residual that shifts must remove
SUSPECT = 0.005  # of what changes in the views: an excess that is worth a search for shifts
SIDE = 256  # larger views are binned


class Motion(NamedTuple):
    """`shifts` are as `Realigned` takes them, about the `axis`, whose column is known to `error`."""

    shifts: Floats
    axis: Line
    error: float


class Across(NamedTuple):
    """`before` and `after` the shifts, whose mean has gone into the axis of the copy's geometry."""

    shifts: Floats
    copy: SmallCopy
    before: Misfit
    after: Misfit

    @property
    def is_real(self) -> bool:
        """A slow change of the beam passes for a drift sooner than for jitter."""
        size, before, after = self.shifts.std(), self.before, self.after
        share = max(EXPLAINS, 3 * len(self.shifts) / after.samples)
        drifts = after.changing < (1 - share) * before.changing
        drifts &= size > SYSTEMATIC * self.copy.geometry.detectors
        return bool(drifts or after.rough < (1 - share) * before.rough)


def _apparent_shift(fit: AxisFit) -> float:
    """The views' shift in columns, by one step, if the residual looks like that. Otherwise zero."""
    residual, copy = changing(fit.residual), fit.copy
    patterns = np.stack(np.broadcast_arrays(copy.slopes(fit.sinogram), copy.reduced(copy.offsets)))
    squares = np.sum(patterns**2, axis=-1) + 1e-30
    amounts = np.sum(patterns * residual, axis=-1) / squares
    share = max(EXPLAINS, 3 * len(residual) / fit.misfit.samples)
    size, drift = float(amounts[0].std()), SYSTEMATIC / 2 * fit.geometry.detectors
    for part, least in (changing, drift), (lambda values: np.diff(values, axis=-2), 0):
        shifted, lit = np.sum(part(amounts[..., None] * patterns) ** 2, axis=(1, 2))
        if size > least and shifted > max(share * np.sum(part(residual) ** 2), lit):  # no beam that sways
            return size
    return 0.0


def shift_across(fit: AxisFit) -> float:
    """Of the sinogram's views, in columns. A slow sway hides in the copy until it is undone."""
    if (shift := _apparent_shift(fit)) or fit.misfit.excess < SUSPECT * fit.misfit.signal:
        return shift
    width = math.ceil(fit.geometry.detectors / SIDE)
    across = match_across(binned(fit.sinogram, width)[None], fit.geometry.binned(width), DEGREES[0])
    return float(across.shifts.std() * width * across.is_real)


def may_move(sample: Sample, fit: AxisFit) -> bool:
    """Whether it is worth reading all views to see."""
    if fit.fails or shift_across(fit) > LEAST_SHIFT / 2:
        return True
    if sample.stored.shape[0] < FEWEST_ROWS:
        return False
    glimpse = sample.glimpse
    return bool(_along(glimpse, fit.geometry[glimpse.views], EXPLAINS).any())


def find_motion(sample: Sample, geometry: Geometry, axis: Line, tilts: bool, forced: bool) -> Motion | None:
    """About this `axis`, whose tilt is fitted too if it `tilts`. None unless shifts explain the views."""
    small = sample.thumbnails(np.arange(geometry.views), SIDE)
    (height, width), start = small.binning, axis.roll
    line, coarse = axis.binned(height, width), geometry.binned(width)
    for turn in range(PASSES):
        upright = _upright(small, line)
        along = _along(upright, geometry, 0.0 if forced else EXPLAINS)
        weights = _band_weights(len(small.images), along / height, line, coarse)
        bands = _banded(upright.images, weights)
        across = match_across(bands, coarse.replace(center=line.column))
        moves = forced or (across.is_real and across.shifts.std() * width > LEAST_SHIFT)
        if not (moves or along.any()):
            return None
        line = line._replace(column=across.copy.geometry.axis_column)
        if not tilts or turn == PASSES - 1:
            break
        lean, least = _lean(upright.images, weights, across, line)
        if abs(lean) < least / (4 if turn else 1) or abs(line.roll + lean - start) > MAX_TILT:
            break
        line = line._replace(roll=line.roll + lean)
    # From the upright frame to the detector's.
    place = (across.shifts * width * moves + 1j * along * axis.aspect) * np.exp(-1j * line.roll)
    shifts = np.stack([place.real, place.imag / axis.aspect], axis=1).round(2) + 0.0
    slopes = across.copy.residual(across.copy.slopes(_steady(bands, across.shifts)))
    error = width * math.sqrt(across.after.variance / (np.sum(slopes**2) + 1e-30))
    return Motion(shifts, line.binned(1 / height, 1 / width), error)


def match_across(bands: Floats, geometry: Geometry, degree: int | None = None) -> Across:
    """The shifts of the views of some sinograms [band, view, column], from coarse copies to a fine one."""
    clear, shifts = clear_sides(bands.mean(axis=0)), np.zeros(geometry.views)
    orbit = np.stack([np.ones(geometry.views), np.cos(geometry.angles), np.sin(geometry.angles)], axis=1)
    solver = np.linalg.pinv(orbit)
    for level in *COARSE_DEGREES, degree:
        center = np.clip(geometry.axis_column + shifts.mean(), 0, geometry.detectors - 1)
        geometry, shifts = geometry.replace(center=center), shifts - shifts.mean()
        copy = SmallCopy(geometry, clear, degree=level)
        for _ in range(STEPS):
            step = _step(copy, _steady(bands, shifts), shifts)
            step -= orbit[:, 1:] @ (solver[1:] @ step)
            shifts = shifts + step
            if math.sqrt(np.mean(step**2)) * copy.frequency < 0.01:
                break
    before = copy.misfit(_steady(bands, np.full(geometry.views, shifts.mean())))
    after = copy.misfit(_steady(bands, shifts))
    center = np.clip(geometry.axis_column + shifts.mean(), 0, geometry.detectors - 1)
    copy = SmallCopy(geometry.replace(center=center), clear, degree=degree)
    return Across(shifts - shifts.mean(), copy, before, after)


def _step(copy: SmallCopy, y: Floats, shifts: Floats) -> Floats:
    """Of Gauss and Newton. Shifts that the views hardly tell are held to the size of the others."""
    residual, slopes = copy.residual(copy.reduced(y)), copy.slopes(y)
    misfit, curvature = copy.misfit(y, residual), np.sum(slopes**2, axis=(0, 2)) + 1e-30
    gradient, reach = np.sum(residual * slopes, axis=(0, 2)), 2 / copy.frequency
    spread = np.var(shifts + (gradient / curvature).clip(-reach, reach)) + 1e-6
    errors = (misfit.rough + 5 * max(misfit.changing - misfit.rough, 0)) / misfit.samples
    stiffness = (errors + FINEST**2 * curvature.mean()) / spread

    def normal(step: Floats) -> Floats:
        left = copy.residual(slopes * step[:, None])
        held = stiffness * (step - step.mean()) + 1e-4 * curvature * step
        return np.asarray(np.sum(left * slopes, axis=(0, 2)) + held)

    operator = LinearOperator((len(shifts),) * 2, normal, dtype=np.float64)
    step = cg(operator, gradient - stiffness * (shifts - shifts.mean()), rtol=0.003, maxiter=20)[0]
    return np.asarray(step.clip(-reach, reach))


def _steady(bands: Floats, shifts: Floats) -> Floats:
    return at_columns(bands, np.arange(bands.shape[2]) + shifts[:, None])


def _along(small: Thumbnails, geometry: Geometry, share: float) -> Floats:
    """In stored rows. Zeros, unless they explain that share."""
    matched = match_profiles(small.profiles, geometry)
    shifts = matched.shifts * small.profile_binning
    return shifts if matched.explained > share and shifts.std() > LEAST_SHIFT * bool(share) else 0 * shifts


def _upright(small: Thumbnails, line: Line) -> Thumbnails:
    if not line.roll:
        return small
    cos, sin, pivot = math.cos(line.roll), math.sin(line.roll), np.array([line.row, 0, line.column])
    matrix = np.array([[cos, 0, -sin / line.aspect], [0, 1, 0], [sin * line.aspect, 0, cos]])
    images = ndimage.affine_transform(small.images, matrix, pivot - matrix @ pivot, order=1, mode="nearest")
    return small._replace(images=images, profiles=images.mean(axis=2).T, profile_binning=small.binning[0])


def _band_weights(rows: int, along: Floats, line: Line, geometry: Geometry) -> Floats:
    """[view, band, row]. The bands follow the object, and in a cone stay near the source's plane."""
    inset = min(np.abs(along).max(), rows / 4)
    first, last = inset - 0.5, rows - 0.5 - inset
    if geometry.divergence:
        reach = 4 / (geometry.divergence * geometry.scanned_radius)
        level = np.clip(line.row, first, last)
        first, last = max(first, level - reach), min(last, level + reach)
    count = min(BANDS, rows)
    middles = first + (np.arange(count) + 0.5) * (last - first) / count
    width = max((last - first) / count / 2.5, 0.8 if along.any() else 0.3)
    weights = np.exp(-(((np.arange(rows) - middles[:, None] - along[:, None, None]) / width) ** 2) / 2)
    return np.asarray(weights / (weights.sum(axis=2, keepdims=True) + 1e-30), np.float32)


def _banded(images: Floats, weights: Floats) -> Floats:
    return np.ascontiguousarray((weights @ images.swapaxes(0, 1)).swapaxes(0, 1))


def _lean(images: Floats, weights: Floats, across: Across, line: Line) -> tuple[float, float]:
    """By how many radians the axis still leans, and the least that would be clear."""
    (rows, _, columns), copy = images.shape, across.copy
    heights = ((np.arange(rows) - line.row) * line.aspect).astype(np.float32)
    y, levered = (_steady(_banded(images, each), across.shifts) for each in (weights, weights * heights))
    rising = _steady(_banded(np.gradient(images, axis=0), weights), across.shifts) / line.aspect
    turned, shifted = copy.slopes(levered) + copy.reduced(rising * copy.offsets), copy.slopes(y)
    shared = np.sum(turned * shifted, axis=(0, 2)) / np.sum(shifted**2 + 1e-30, axis=(0, 2))
    turned = copy.residual(turned - shifted * shared[:, None])
    squares = np.sum(turned**2) + 1e-30
    lean = float(np.sum(turned * copy.residual(copy.reduced(y))) / squares)
    least = max(CHANCE / 2 * math.sqrt(across.after.variance / squares), 1 / math.hypot(rows, columns))
    return lean, least
