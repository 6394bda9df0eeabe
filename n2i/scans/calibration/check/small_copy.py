"""A small copy of a scan, reconstructed by least squares and projected again.

The image is a sum of Zernike polynomials, whose projections are known exactly (Cormack, J. Appl. Phys. 35,
2908, 1964): that of degree n and harmonic k gives sin((n + 1) arccos s) · cas(kθ) on the line at distance s
in direction θ. So no grid favours one geometry over another, and any angles, fan or detector will do.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.opposites import in_order
from n2i.scans.calibration.margins import air_columns, noise_level, outer_sides
from n2i.scans.frames import Floats, binned

FEWEST_VIEWS, FEWEST_COLUMNS = 8, 16
DEGREES = (24, 64)  # of the polynomials, for a tiny scan and for a large one. Time grows as the sixth power
WIDE = 1.5  # the image's radius over the detector's, if the object passes its edge
PADDED = 1.1  # the detector's radius with the air beyond it, over its own
PASSED = 0.7  # the highest frequency along the detector that is compared, over the highest of the image
RIDGE = 5e-3  # at the highest degree. Without it, fine detail at the rim could pass for a shift
CORRELATED = 30  # the most by which a blur on the detector hides the noise's variance from its neighbours
PATTERNS = 60  # the independent ones that a systematic error is taken to consist of
SMOOTH_VIEWS = 9
CHANCE = 4  # standard errors
LEVEL = 0.015  # of the signal's range: how much a margin of air may slope
# A large misfit is this share of what changes in the views, and as if edges were out of place by this share
# of the detector. The real scans of docs/calibration.md stay below a third of one or the other.
UNEXPLAINED, MISPLACED = 0.05, 0.004


class Misfit(NamedTuple):
    """Sums of squares over the small copy."""

    total: float  # of the residual
    changing: float  # without what all views share, as rings and a flawed flat are
    rough: float  # of that, what changes from one view to the next
    noise: float  # the part of each of these that is noise
    signal: float  # of what changes in the views themselves
    slopes: float  # of what a shift by one column would change
    samples: float  # how many are independent

    @property
    def excess(self) -> float:
        return max(self.changing - self.noise - self.chance, 0.0)

    @property
    def chance(self) -> float:
        """The most by which the noise's share may be off."""
        return CHANCE * self.noise / math.sqrt(self.samples)

    @property
    def columns(self) -> float:
        """The excess as a distance: how far edges would have to be out of place to cause it."""
        return math.sqrt(self.excess / self.slopes)

    @property
    def variance(self) -> float:
        """Of the residual along one pattern of unit length. It gives a fitted value its standard error."""
        return self.noise / self.samples + max(self.total - self.noise - self.chance, 0.0) / PATTERNS

    def beats(self, other: "Misfit", part: str = "changing", margin: float = 1.0) -> bool:
        """Whether it gains more over the other than chance would, and `margin` times its own excess."""
        own, others = getattr(self, part), getattr(other, part)
        return bool(others - own > margin * max(own - self.noise, 0) + self.chance)

    def least_fault(self, columns: int) -> float:
        """The excess that no flaw of the values accounts for, on a detector of so many columns."""
        return max(UNEXPLAINED * self.signal, self.slopes * (MISPLACED * columns) ** 2, self.noise)


def is_checkable(geometry: Geometry) -> bool:
    return geometry.detectors >= FEWEST_COLUMNS and len(in_order(geometry.angles)[0]) >= FEWEST_VIEWS


def shows_object(sinogram: Floats) -> bool:
    """Whether it stands out of the noise of a single view."""
    mean = ndimage.uniform_filter1d(sinogram.mean(axis=0), 3, mode="nearest")
    return bool(np.ptp(mean) > noise_level(sinogram))


def clear_sides(sinogram: Floats) -> tuple[bool, bool]:
    """Whether the first columns see only air, and the last. Noise must not pass a faint slope for level."""
    views, columns = sinogram.shape
    air, mean = air_columns(binned(sinogram, max(1, views // 32), axis=0)), sinogram.mean(axis=0)
    level, noise = LEVEL * np.ptp(mean) + 1e-30, noise_level(sinogram) * math.sqrt(2 / views)
    width = round(np.clip((2 * noise / level) ** 2, max(2, 0.02 * columns), max(2, 0.08 * columns)))
    first, last = (
        column in air
        and abs(side[:width].mean() - side[width : 2 * width].mean()) < level + 2 * noise / width**0.5
        for column, side in ((0, mean), (columns - 1, mean[::-1]))
    )
    return bool(first), bool(last)


class SmallCopy:
    """Keeps the low frequencies of views [..., view, column], as their `reduced` form [..., view, mode].

    Args:
        geometry: Of one row.
        clear: Whether each side of the detector sees only air.
        yaw: Radians.
        degree: By default it grows with the scan.
    """

    def __init__(
        self, geometry: Geometry, clear: tuple[bool, bool], yaw: float = 0.0, degree: int | None = None
    ) -> None:
        self.geometry, self.whole = geometry, all(clear[side] for side in outer_sides(geometry))
        self.fan_step = step = geometry.axis_spacing * geometry.divergence
        self.offsets = np.arange(geometry.detectors) - geometry.axis_column
        reach = np.abs(self.offsets).max() + 1
        # What lies beyond a margin of air is air too, which pins the centre of mass.
        spare = (PADDED * reach - np.abs(self.offsets[[0, -1]])) * clear * self.whole
        self._padding = before, after = int(spare[0]), int(spare[1])
        offsets = np.arange(-before, geometry.detectors + after) - geometry.axis_column
        square = offsets * math.cos(yaw) / (1 + offsets * step * math.sin(yaw))
        lines = square / np.hypot(1, square * step)
        radius = (np.abs(lines[before : len(lines) - after]).max() + 1) * (1 if self.whole else WIDE)
        usual = np.clip(1.2 * (geometry.views * geometry.detectors) ** (1 / 3), *DEGREES)
        self.degree = top = int(min(degree or usual, 1.5 * radius))
        self.frequency = PASSED * top / radius * max(1 - radius * step, 0.6)  # radians per column
        modes = self._cosines(offsets, clear)
        self._modes, margin = modes[before : len(modes) - after].copy(), max(2, geometry.detectors // 25)
        self._modes[:margin] += modes[:before].sum(axis=0) / margin
        self._modes[-margin:] += modes[len(modes) - after :].sum(axis=0) / margin

        harmonics = np.arange(-top, top + 1)
        counts = (top - np.abs(harmonics)) // 2 + 1
        self._harmonic, self._starts = np.repeat(harmonics + top, counts), np.cumsum(counts) - counts
        degrees = np.concatenate([np.arange(abs(k), top + 1, 2) for k in harmonics])
        radial = np.sin(np.outer(np.arange(top + 1) + 1, np.arccos((lines / radius).clip(-1, 1))))[degrees]
        turns, lags = np.outer(geometry.angles, harmonics), np.outer(harmonics, np.arctan(square * step))
        cas = np.cos(turns) + np.sin(turns)
        # A fan's ray has the direction β - γ, and cas k(β - γ) = cas kβ cos kγ - cas(-kβ) sin kγ.
        terms = [(cas, np.cos(lags)), (cas[:, ::-1].copy(), -np.sin(lags))][: 2 if step else 1]
        self._terms = [(views, (radial * lag[self._harmonic]) @ modes) for views, lag in terms]
        normal = self._normal_matrix()
        normal.flat[:: len(normal) + 1] += RIDGE * normal.diagonal().mean() * ((degrees + 1) / top) ** 2
        self._factors = linalg.cho_factor(normal.T, overwrite_a=True, check_finite=False)

    def reduced(self, y: Floats) -> Floats:
        return np.asarray(y @ self._modes)

    def on_columns(self, reduced: Floats, count: int) -> Floats:
        """At so many even steps across the detector."""
        places = self._padding[0] + (np.arange(count) + 0.5) / count * self.geometry.detectors
        return np.asarray(reduced @ np.cos(np.outer(self._frequencies, places)))

    def residual(self, reduced: Floats) -> Floats:
        """What no image explains."""
        stack = reduced.reshape(-1, *reduced.shape[-2:])
        sums = sum(np.einsum("rjm,jm->jr", (v.T @ stack)[:, self._harmonic], own) for v, own in self._terms)
        images = linalg.cho_solve(self._factors, sums, check_finite=False).T[..., None]
        views = sum(v @ np.add.reduceat(images * own, self._starts, axis=1) for v, own in self._terms)
        return np.asarray(stack - views).reshape(reduced.shape)

    def slopes(self, y: Floats, weights: Floats | float = 1.0) -> Floats:
        """The reduced change of the views as they move to later columns, each column by its weight."""
        return self._steadied(self.reduced(np.gradient(y, axis=-1) * -weights))

    def misfit(self, y: Floats, residual: Floats | None = None) -> Misfit:
        reduced = self.reduced(y)
        residual = self.residual(reduced) if residual is None else residual
        rough, white = self._roughness(residual), _squares(self._left_of_noise)
        rows = reduced.size / self._noise.size
        between_views = rough * white / self._roughness(self._left_of_noise)
        between_columns = CORRELATED * noise_level(y[..., :: max(1, y.shape[-2] // 64), :]) ** 2
        power = self._gains**2
        return Misfit(
            total=_squares(residual),
            changing=_squares(changing(residual)),
            rough=between_views,
            noise=min(between_views, between_columns * white * rows),
            signal=_squares(changing(reduced)),
            slopes=_squares(self.slopes(y)),
            samples=rows * self.geometry.views * power.sum() ** 2 / _squares(power) * white / self._all_noise,
        )

    def by_view(self, residual: Floats) -> Floats:
        """Each view's sum of squares, without what all share. What lies outside the copy changes smoothly."""
        left = changing(residual)
        if not self.whole:
            left[self._order] -= ndimage.median_filter(left[self._order], (SMOOTH_VIEWS, 1), mode="nearest")
        return np.asarray(np.sum(left**2, axis=1))

    def noise_in_slopes(self, misfit: Misfit) -> float:
        """The part of the squares of `residual(slopes(y))` that tells nothing."""
        slopes = self.slopes(_white(*self.geometry.sinogram_shape))
        return _squares(self.residual(slopes)) * misfit.noise / _squares(self._left_of_noise)

    def _cosines(self, offsets: Floats, clear: tuple[bool, bool]) -> Floats:
        """[column, mode]. They fade out where the object passes the edge, and are blind to a view's level."""
        width = len(offsets)
        count = min(width - 1, math.ceil(1.5 * self.frequency * width / math.pi))
        self._frequencies = math.pi / width * np.arange(1, count + 1)
        self._gains = np.exp(-((self._frequencies / self.frequency) ** 4))
        places, taper = np.arange(width) + 0.5, np.ones(width)
        for is_clear, depth, axis in zip(clear, (places, places[::-1]), offsets[[0, -1]], strict=True):
            length = max(1, min(4 / self.frequency, width / 5, abs(axis)))
            taper *= 1 if is_clear else np.sin(math.pi / 2 * np.minimum(depth / length, 1)) ** 2
        modes = np.cos(np.outer(places, self._frequencies)) * taper[:, None]
        modes -= np.outer(taper, modes.sum(axis=0)) / taper.sum()
        return np.asarray(modes * self._gains * math.sqrt(2 / width))

    def _normal_matrix(self) -> Floats:
        def product(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> Floats:
            counts = np.diff(self._starts, append=len(self._harmonic))
            matrix = first[1] @ second[1].T
            matrix *= (first[0].T @ second[0]).repeat(counts, axis=1).repeat(counts, axis=0)
            return np.asarray(matrix)

        normal = product(self._terms[0], self._terms[0])
        if self.fan_step:
            mixed = product(*self._terms)
            for part in mixed, mixed.T, product(self._terms[1], self._terms[1]):
                normal += part
        return normal

    @cached_property
    def _order(self) -> Floats:
        angles = self.geometry.angles
        return np.argsort((angles - in_order(angles)[0][0] + 1e-6) % math.tau, kind="stable")

    @cached_property
    def _noise(self) -> Floats:
        return self.reduced(_white(*self.geometry.sinogram_shape))

    @cached_property
    def _all_noise(self) -> float:
        return _squares(self._noise)

    @cached_property
    def _left_of_noise(self) -> Floats:
        return self.residual(self._noise)

    def _roughness(self, reduced: Floats) -> float:
        return _squares(np.diff(reduced[..., self._order, :], axis=-2))

    def _steadied(self, reduced: Floats) -> Floats:
        """Averaged over views that are too close for the copy to tell apart."""
        step = np.ptp(in_order(self.geometry.angles)[0]) / self.geometry.views
        width = min(1 / (self.degree * step), self.geometry.views / 8)
        smooth = ndimage.gaussian_filter1d(reduced[..., self._order, :], width, axis=-2, mode="nearest")
        return np.asarray(smooth[..., np.argsort(self._order), :])


def changing(views: Floats) -> Floats:
    """Without their mean over the views, which are the last axis but one."""
    return np.asarray(views - views.mean(axis=-2, keepdims=True))


@lru_cache(maxsize=1)
def _white(views: int, columns: int) -> Floats:
    """Noise of unit variance. Put through the same steps as the views, it shows what theirs comes to."""
    return np.random.default_rng(1).standard_normal((views, columns), np.float32)


def _squares(values: Floats) -> float:
    """Above zero, so that it can divide."""
    return float(np.vdot(values, values)) + 1e-30
