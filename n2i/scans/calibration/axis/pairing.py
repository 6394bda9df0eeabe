"""How well views mirror those that come a given time later, whatever their angles are said to be."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage, optimize

from n2i.scans.frames import Floats, binned

BLUR = 1.3  # columns
PAIRS = 48  # of views, that are compared in each column
MAX_GAP = 3  # views; two that are further from opposite are not continued to meet
LEAST_CHANGE = 0.03  # of all that changes in the sinogram, in the columns that are compared

End: TypeAlias = tuple[Floats, Floats]  # the views and the columns of some rays


class Pairing(NamedTuple):
    """A guess at which rays are opposite, in parts of the scan's duration and of the detector's width."""

    half_turn: float
    center: float
    direction: int


class BinnedViews:
    """Line integrals at even `times` from 0 to 1, reduced to at most `size` (views, columns).

    A mismatch is 0 if pairs differ by noise alone, and 1 if they differ as much as any two views.
    """

    def __init__(self, sinogram: Floats, times: Floats, fan_step: float, size: tuple[int, int]) -> None:
        views, factor = min(len(times), size[0]), math.ceil(sinogram.shape[1] / size[1])
        values = ndimage.gaussian_filter1d(
            binned(sinogram, factor), BLUR, axis=1, output=np.float64, mode="nearest"
        )
        values = ndimage.uniform_filter1d(values, len(times) // views // 2 * 2 + 1, axis=0, mode="nearest")
        index = np.interp(np.linspace(0, 1, views), times, np.arange(len(times)))[:, None]
        self.values = _at(values, index, np.arange(values.shape[1]))[0]
        self.last, self.width, self.fan_step = views - 1, sinogram.shape[1] / factor, fan_step * factor
        self.noise = np.mean(np.diff(self.values, 2, axis=0) ** 2, axis=0) / 6  # variances, by column
        self.change = np.maximum(self.values.var(axis=0) - self.noise, 0)
        self.noise_share = float(self.noise.sum() / max(self.change.sum(), 1e-30))  # as a mismatch

    def table(self, direction: int, half_turns: Floats) -> tuple[Floats, Floats]:
        """For each of these half turns the best centre and its mismatch, to whole views and columns."""
        values, count = self.values, self.values.shape[1]
        squares = (
            np.cumsum(values**2, axis=0)[::-1, :, None] + np.cumsum(values[::-1] ** 2, axis=0)[::-1, None]
        )
        sums = squares - 2 * np.stack([values[: len(values) - k].T @ values[k:] for k in range(len(values))])
        twice = np.arange(count // 8, 2 * count - 1 - count // 8)[:, None]
        own = np.arange(count)
        other = (twice - own).clip(0, count - 1)
        lags = self._lags(half_turns[:, None, None], own - twice / 2, direction).round().astype(int)
        seen = (own + other == twice) & (lags <= self.last + 1)
        lags = np.broadcast_to(lags.clip(0, self.last), seen.shape)
        pairs = seen * (len(values) - lags)
        noise, change = (pairs * (x[own] + x[other]) for x in (self.noise, self.change))
        excess = np.sum(seen * sums[lags, own, other] - noise, axis=-1)
        enough = np.sum(seen * self.change, axis=-1) > LEAST_CHANGE * self.change.sum()
        mismatch = np.divide(excess, change.sum(axis=-1), out=np.ones_like(excess), where=enough)
        return (twice[mismatch.argmin(axis=1), 0] / 2 + 0.5) / self.width, mismatch.min(axis=1)

    def mismatch(self, pairing: Pairing, delay: float = 0.0) -> float:
        """Of the pairs, or of those whose second ray comes later by `delay`."""
        if (rays := self._rays(pairing, delay)) is None:
            return 1.0
        weights, columns, *ends = rays
        (first, gain), (second, other_gain) = (_at(self.values, *end) for end in ends)
        noise = gain * self.noise[columns] + other_gain * self.noise[columns][::-1]
        # A flux that drifts, or a flat field that has since tilted, parts all pairs by one straight line.
        lines = np.vander(np.linspace(-1, 1, len(columns)), 2)
        tilted = np.linalg.lstsq(
            (weights * lines.T) @ lines, (weights * lines.T) @ (first - second).mean(axis=0)
        )[0]
        excess = np.mean((first - second - lines @ tilted) ** 2 - noise, axis=0)
        return float(weights @ excess / (weights @ (self.change[columns] + self.change[columns][::-1])))

    def asymmetry(self) -> float:
        """The mismatch of the first view with its own mirror image, about the best column."""
        view, columns = self.values[0], np.arange(self.values.shape[1])
        twice = np.arange(0.2, 1.8, 0.1 / len(view))[:, None] * len(view)
        excess = np.sum((view - np.interp(twice - columns, columns, view)) ** 2, axis=1).min()
        return float(excess / (2 * self.change.sum()) - self.noise_share)

    def repeats_first(self) -> bool | None:
        """Whether a full turn's last view is its first again, not a step short. None if that is unclear."""
        across = self.values[:3] - self.values[:-4:-1]  # over the gap g, over g + 2 steps and over g + 4
        gap, wider, widest = across - across.mean(axis=1, keepdims=True)
        if wider @ widest <= 0.5 * np.linalg.norm(wider) * np.linalg.norm(widest):
            return None
        return bool(gap @ widest < 0.2 * wider @ widest)  # g / (g + 2) at g = ½

    def runs_backwards(self, pairing: Pairing) -> bool:
        """Whether the pairs move against each other, as an object with a mirror symmetry makes them."""
        if (rays := self._rays(pairing, 0.0)) is None:
            return True
        weights, _, *ends = rays
        speeds = ndimage.gaussian_filter1d(np.gradient(self.values, axis=0), 1.5, axis=0, mode="nearest")
        first, second = (_at(speeds, time.clip(0, self.last), column)[0] for time, column in ends)
        together = np.mean(first * second, axis=0) @ weights / weights.sum()
        return bool(together < -0.1 * np.mean(speeds**2))

    def refined(self, start: Pairing) -> tuple[Pairing, float]:
        """The best pairing nearby, and its mismatch."""
        units = np.array([1 / self.last, 1 / self.width])

        def moved(by: Floats) -> Pairing:
            half_turn, center = start[:2] + by * units
            return Pairing(half_turn, center, start.direction)

        options = {"initial_simplex": [[0, 0], [-0.7, 0], [0, 0.3]], "xatol": 0.02, "fatol": 1.0}
        best = optimize.minimize(
            lambda by: self.mismatch(moved(by)), [0, 0], method="Nelder-Mead", options=options
        )
        return moved(best.x), float(best.fun)

    def least_mismatch(self, pairing: Pairing, delay: float, reach: float) -> float:
        """With the best centre within `reach` of the pairing's."""
        best = optimize.minimize_scalar(
            lambda by: self.mismatch(pairing._replace(center=pairing.center + by), delay),
            bounds=(-reach, reach),
            options={"xatol": 0.02 / self.width},
        )
        return min(float(best.fun), self.mismatch(pairing, delay))

    def _lags(self, half_turn: Floats | float, offsets: Floats, direction: int) -> Floats:
        """The views from a ray to its opposite."""
        return np.asarray(
            half_turn * self.last * (1 - direction * np.arctan(offsets * self.fan_step) * 2 / math.pi)
        )

    def _rays(self, pairing: Pairing, delay: float) -> tuple[Floats, Floats, End, End] | None:
        """Each column's weight and index, and both ends of its pairs. None if too few tell anything."""
        center, count = pairing.center * self.width - 0.5, self.values.shape[1]
        reach = math.floor(min(center, count - 1 - center) - 1)
        offsets = np.arange(-reach, reach + 1)
        lags = self._lags(pairing.half_turn, offsets, pairing.direction) + delay * self.last
        room = self.last - np.abs(lags)
        weights, columns = np.maximum(room + MAX_GAP, 0), round(center) + offsets
        if not self.change[columns][weights > 0].sum() > LEAST_CHANGE * self.change.sum():
            return None
        middles = self.last / 2 + np.maximum(room, 0) * np.linspace(-0.5, 0.5, PAIRS)[:, None]
        return (
            weights,
            columns,
            (middles - lags / 2, center + offsets),
            (middles + lags / 2, center - offsets),
        )


def _at(values: Floats, views: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """Linear between the samples and past their ends; and the factor on the noise's variance."""
    view = np.floor(views).astype(int).clip(0, len(values) - 2)
    column = np.floor(columns).astype(int).clip(0, values.shape[1] - 2)
    late, right = views - view, columns - column
    before, after = (
        values[k, column] * (1 - right) + values[k, column + 1] * right for k in (view, view + 1)
    )
    return before * (1 - late) + after * late, (1 - late) ** 2 + late**2
