"""Flats that a plain mean gets wrong: those of a beam that changes, and single frames with zingers."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.scans.calibration.margins import noise_level
from n2i.scans.corrections.gaps import filled
from n2i.scans.corrections.zingers import PLAIN, find_zingers
from n2i.scans.frames import Array
from n2i.scans.raw import RawScan

SMOOTHING = 15  # columns. Changes of the beam are wider than this, or finer
LEAST_CHANGE = 0.003  # the change of a flat, as a root mean square of its logarithm
SIGNIFICANT = 4.0  # standard errors
CHECKED_VIEWS = 5  # projections that tell a zinger in a flat from a sensitive pixel


@dataclass(frozen=True, eq=False)
class FlatsInTime:
    """Mean flats [place, row, column], and where each stands among the frames."""

    places: NDArray[np.float64]
    flats: Array

    @classmethod
    def of(cls, placed: Sequence[tuple[float, Array]]) -> FlatsInTime:
        places, flats = zip(*sorted(placed, key=lambda pair: pair[0]), strict=True)
        return cls(np.array(places), np.array(flats, np.float32))

    def at(self, frames: NDArray[np.intp], rows: range) -> Array:
        """The flats [row, view, column] of these frames. Before the first flat and after the last, those."""
        shares = [np.interp(frames, self.places, one) for one in np.eye(len(self.places))]
        return np.asarray(np.array(shares, np.float32).T @ self.flats[:, rows].transpose(1, 0, 2))


def beam_changes(by_mean: Array, in_time: Array) -> bool:
    """Whether flats differ by more than noise, from line integrals [row, view, column] made in both ways."""
    change = in_time - by_mean
    change -= change.mean(axis=1, keepdims=True)
    if change.std() < LEAST_CHANGE / 3:
        return False
    wide = ndimage.uniform_filter1d(change, SMOOTHING, mode="reflect")
    noise = noise_level(change[:, np.square(change).sum(axis=(0, 2)).argmax()]) / math.sqrt(SMOOTHING)
    if wide.std() > max(LEAST_CHANGE, 2 * noise):
        return True
    # A fine change could be the flats' own noise. It is real if the projections have it too.
    change -= wide
    fine = by_mean - ndimage.uniform_filter1d(by_mean, SMOOTHING, mode="reflect")
    seen, expected = -(fine * change).sum(axis=1), np.square(change).sum(axis=1)
    share = seen.sum() / max(expected.sum(), 1e-30)
    error = np.linalg.norm(seen - share * expected) / max(expected.sum(), 1e-30)
    return bool(share > max(0.5, SIGNIFICANT * error))


def without_zingers(raw: RawScan) -> tuple[RawScan, int]:
    """The scan with the zingers of its flats interpolated, and their number.

    A mean of several frames has lost them already. This is for a flat of one or two.
    """
    if raw.flat is None:
        return raw, 0
    dark = (np.zeros_like(raw.flat) if raw.dark is None else raw.dark)[:, None]
    flats = np.stack([raw.flat, *(flat for _, flat in raw.flats_in_time)], axis=1)  # as views
    y = _logarithm(flats, dark)
    if not (plain := find_zingers(y, PLAIN)).any():
        return raw, 0
    hit = find_zingers(y)
    some = raw.frames.read(slice(None, None, max(1, raw.frames.shape[0] // CHECKED_VIEWS))).transpose(1, 0, 2)
    views, anywhere = _logarithm(some, dark), np.asarray(hit.any(axis=1, keepdims=True))
    lasting = np.median(_bridged(views, anywhere) - views, axis=1, keepdims=True)
    hit &= lasting < (_bridged(y, hit) - y) / 2
    if not (hit & plain).any():
        return raw, 0
    repaired = np.where(hit, np.exp(-_bridged(y, hit)) + dark, flats).transpose(1, 0, 2)
    in_time = [(place, flat) for (place, _), flat in zip(raw.flats_in_time, repaired[1:], strict=True)]
    return dataclasses.replace(raw, flat=repaired[0], flats_in_time=in_time), int(hit.any(axis=1).sum())


def _logarithm(frames: Array, dark: Array) -> Array:
    with np.errstate(all="ignore"):
        return filled(np.ascontiguousarray(-np.log(frames - dark), np.float32))


def _bridged(y: Array, gaps: NDArray[np.bool_]) -> Array:
    return filled(np.where(gaps, np.float32(np.nan), y))
