"""Trying some angles on a sinogram: the axis and the yaw that suit them best, and what is then left."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.check.small_copy import CHANCE, Misfit, SmallCopy, clear_sides, shows_object
from n2i.scans.frames import Floats, Views
from n2i.scans.settings import MAX_YAW

STEPS = 6  # of Gauss and Newton, at most
LINEAR = 0.1  # radians of the copy's highest frequency. A shorter step needs no new copy
LEAST_SIGNAL = (0.8, 0.35)  # of the curvature, the rest being noise: if no object shows, and if one does
LEAST_YAW = 0.3  # columns that it moves the object's edges by, in the root mean square
FLAT_TILT = 0.01  # of the signal's range, from one side of the detector to the other
SYSTEMATIC = 0.001  # of the detector's width: the error that flawed values may hide in so small a copy
LEAST_ERROR = 0.13  # columns
CLOSE = 0.002  # of what changes in a view. A seam that is 3° off leaves three times as much
WORST_NOISE = 3  # times its mean, in the view that has the most
STANDS_OUT = 30  # times the usual view's residual. The real scans of docs/calibration.md reach 19


@dataclass(frozen=True, eq=False)
class AxisFit:
    """The `error` of the axis is in columns, and infinite if the views leave it open. `yaw` is in radians."""

    sinogram: Floats
    geometry: Geometry
    error: float
    yaw: float
    misfit: Misfit
    copy: SmallCopy
    residual: Floats

    @property
    def is_close(self) -> bool:
        """Whether even the worst view is explained, so that no other angles are worth a thought."""
        return bool(self._by_view.max() < WORST_NOISE * self.misfit.noise + CLOSE * self.misfit.signal)

    @cached_property
    def fails(self) -> bool:
        """Whether the views as a whole fit no object. What lies outside the copy changes smoothly."""
        misfit = self.misfit
        excess = misfit.excess if self.copy.whole else min(misfit.excess, misfit.rough - misfit.noise)
        return excess > misfit.least_fault(self.geometry.detectors) and shows_object(self.sinogram)

    @cached_property
    def outliers(self) -> Views:
        """The few views that fail where the others fit: at a jump, at a seam, or by themselves."""
        left, least = self._by_view, self.misfit.least_fault(self.geometry.detectors)
        apart = left > STANDS_OUT * np.median(left)
        matter = left.max() > least and left[apart].sum() / len(left) > least / STANDS_OUT / 2
        return np.flatnonzero(apart & (left > left.max() / 4) & (matter and shows_object(self.sinogram)))

    @cached_property
    def _by_view(self) -> Floats:
        """The sum of squares that there would be if all views were as each is."""
        return self.copy.by_view(self.residual) * self.geometry.views


def fit_axis(sinogram: Floats, start: Geometry, yaw: float | None = None) -> AxisFit:
    """A yaw of None is measured, if the rays diverge, and is zero unless that explains clearly more."""
    clear = clear_sides(sinogram)

    def facing(geometry: Geometry, degree: int | None = None) -> AxisFit:
        copy = SmallCopy(geometry, clear, yaw or 0, degree)
        return _fitted(sinogram, copy, clear, yaw or 0, free_yaw=False)

    square = facing(start)
    if math.isinf(square.error) and square.misfit.noise > square.misfit.excess and shows_object(sinogram):
        coarse = facing(start, square.copy.degree // 2)  # it has less of the noise
        if math.isfinite(coarse.error):
            square = facing(coarse.geometry)
            square = replace(square, error=coarse.error) if math.isinf(square.error) else square
    if yaw is not None or not start.divergence or math.isinf(square.error):
        return square
    patterns = _patterns(sinogram, square.copy, free_yaw=True)
    (_, turn, _), errors = _solved(square.copy.residual(patterns), square.residual, square.misfit)
    moved = abs(turn) * np.linalg.norm(patterns[1]) / np.linalg.norm(patterns[0])
    if moved < LEAST_YAW or abs(turn) < CHANCE * errors[1]:
        return square
    turned = _fitted(sinogram, SmallCopy(square.geometry, clear), clear, 0.0, free_yaw=True)
    # A flawed flat field can skew a round object, but not the paths of what moves.
    return (
        turned if all(turned.misfit.beats(square.misfit, part) for part in ("total", "changing")) else square
    )


def _fitted(y: Floats, copy: SmallCopy, clear: tuple[bool, bool], yaw: float, free_yaw: bool) -> AxisFit:
    width, first = copy.geometry.detectors, None
    for _ in range(STEPS):
        residual = copy.residual(copy.reduced(y))
        misfit, patterns = copy.misfit(y, residual), copy.residual(_patterns(y, copy, free_yaw))
        first = first or AxisFit(y, copy.geometry, math.inf, yaw, misfit, copy, residual)
        signal = 1 - copy.noise_in_slopes(misfit) / max(float(np.sum(patterns[0] ** 2)), 1e-30)
        if signal < LEAST_SIGNAL[shows_object(y)] or not patterns[0].any():
            break
        steps = _solved(patterns, residual, misfit)[0]
        shift = float(np.clip(steps[0] / signal, -width / 8, width / 8))
        turn = float(steps[1]) if free_yaw else 0.0
        center, yaw = copy.geometry.axis_column + shift, yaw + turn
        if not 0 <= center <= width - 1 or abs(math.degrees(yaw)) > MAX_YAW:
            break
        geometry = copy.geometry.replace(center=center)
        if (abs(shift) + abs(turn) * copy.fan_step * width**2 / 4) * copy.frequency < LINEAR:
            residual = residual - np.tensordot(steps, patterns, 1)
            misfit = copy.misfit(y, residual)
            flawed = min(1, max(misfit.total - misfit.chance - misfit.noise, 0) / max(misfit.noise, 1e-30))
            hidden = max(SYSTEMATIC * width * math.sqrt(flawed), LEAST_ERROR)
            error = math.hypot(_solved(patterns, residual, misfit)[1][0] / signal, hidden)
            return AxisFit(y, geometry, error, yaw, misfit, copy, residual)
        copy = SmallCopy(geometry, clear, yaw, copy.degree)
    assert first
    return first


def _patterns(y: Floats, copy: SmallCopy, free_yaw: bool) -> Floats:
    """The change by a shift, by a yaw, and by a flat field that has tilted and would pass for a shift."""
    ramp = np.tile(copy.reduced(FLAT_TILT * np.ptp(y.mean(axis=0)) * copy.offsets / y.shape[1]), (len(y), 1))
    yawed = [copy.slopes(y, copy.fan_step * copy.offsets**2)] if free_yaw else []
    return np.stack([copy.slopes(y), *yawed, ramp])


def _solved(patterns: Floats, residual: Floats, misfit: Misfit) -> tuple[Floats, Floats]:
    """How much of each pattern the residual holds, and the standard errors. The last is about ±1."""
    flat = patterns.reshape(len(patterns), -1)
    lengths = np.linalg.norm(flat, axis=1) + 1e-30
    flat = flat / lengths[:, None]
    normal = flat @ flat.T + 1e-6 * np.eye(len(flat))
    normal[-1, -1] += misfit.variance / lengths[-1] ** 2
    inverse = np.linalg.inv(normal)
    errors = np.sqrt(inverse.diagonal() * misfit.variance)
    return inverse @ flat @ residual.ravel() / lengths, errors / lengths
