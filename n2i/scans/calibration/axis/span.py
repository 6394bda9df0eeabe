"""How far the object turned, from the views alone: half a turn lies between a view and its mirror image."""

import math
from typing import NamedTuple

import numpy as np

from n2i.scans.calibration.axis.pairing import BinnedViews, Pairing
from n2i.scans.frames import Floats

COARSE, MEDIUM, FINE = (120, 64), (120, 128), (1024, 256)  # views and columns
FEWEST = 16  # views, and columns
# Half a turn as a part of the scan: in about a full turn, in less, and where only the two ends are opposite.
KINDS = ((0.4, 0.6), (0.6, 0.94), (0.94, 1.03))
SEAM = KINDS[-1][0]
WORTH_REFINING, MATCH = 0.6, 0.25  # mismatches
CLEARLY = 4  # times the mismatch of the best pairing
# What other pairings must be worse by besides. A round object with a flawed flat fits many spans to 0.005.
USUAL, UNUSUAL = 0.006, 0.02
ASIDE = 0.08  # of the scan: so far from a true half turn, the views must fit clearly worse
WANDER = 0.06  # of the detector: how far another pairing may move the axis
TOLERANCE = 0.015  # of a span
LONGEST = 400  # degrees; a scan that seems longer is more likely one of a symmetric object


class Match(NamedTuple):
    pairing: Pairing
    worse: float  # the mismatch above which another pairing is out


def measure_span(sinogram: Floats, times: Floats, fan_step: float) -> float | None:
    """The degrees from the first view to the last, at `times` 0 and 1. None if the views leave it open."""
    if min(sinogram.shape) < FEWEST:
        return None
    views = BinnedViews(sinogram, times, fan_step, MEDIUM)
    matches = _matches(views, _candidates(BinnedViews(sinogram, times, fan_step, COARSE)))
    if not matches or any(_allows(views, matches[0], other.pairing.half_turn) for other in matches[1:]):
        return None
    span = _degrees(BinnedViews(sinogram, times, fan_step, FINE), times, matches[0].pairing)
    return span if span <= LONGEST else None


def other_span(sinogram: Floats, angles: Floats, fan_step: float) -> float | None:
    """The span in degrees that fits, if the views clearly contradict these angles, which run one way."""
    turned = np.abs(np.unwrap(angles) - angles[0])
    steps = np.diff(turned)
    if min(sinogram.shape) < FEWEST or steps.min() < 0 or steps.max() > 5 * np.median(steps):
        return None
    times, stated = turned / turned[-1], math.pi / turned[-1]
    coarse = BinnedViews(sinogram, times, fan_step, COARSE)
    candidates = _candidates(coarse)
    if not candidates or abs(candidates[0].half_turn - stated) <= 1.01 / coarse.last:
        return None
    views = BinnedViews(sinogram, times, fan_step, MEDIUM)
    if not (matches := _matches(views, candidates)) or _allows(views, matches[0], stated):
        return None
    (pairing, worse), partial = matches[0], matches[0].pairing.half_turn > KINDS[0][1]
    if partial and stated < KINDS[-1][1]:  # with so few pairs, the stated angles get their own best axis
        if views.least_mismatch(pairing._replace(half_turn=stated), 0, WANDER) < worse + UNUSUAL:
            return None
    elif partial and views.asymmetry() < CLEARLY * worse:  # symmetric views mirror each other at any angle
        return None
    found = _degrees(BinnedViews(sinogram, times, fan_step, FINE), times, pairing)
    return found if abs(found * stated / 180 - 1) > max(TOLERANCE, 2 / len(times)) else None


def _candidates(views: BinnedViews) -> list[Pairing]:
    """The best of each kind, if it is any good. Those with the most pairs of views come first."""
    if views.noise_share > 2:
        return []
    half_turns = np.arange(math.ceil(KINDS[0][0] * views.last), views.last + 1) / views.last
    directions = (1, -1) if views.fan_step else (1,)
    centers, mismatches = np.stack([views.table(direction, half_turns) for direction in directions], axis=1)
    found = []
    for low, high in KINDS:
        within = np.where((low <= half_turns) & (half_turns < high), mismatches, np.inf)
        way, lag = np.unravel_index(within.argmin(), within.shape)
        if within[way, lag] < min(WORTH_REFINING, mismatches.min() + MATCH):
            found.append(Pairing(half_turns[lag], centers[way, lag], directions[way]))
    return found


def _matches(views: BinnedViews, candidates: list[Pairing]) -> list[Match]:
    matches: list[Match] = []
    for match in filter(None, (_match(views, candidate) for candidate in candidates)):
        if all(abs(match.pairing.half_turn - earlier.pairing.half_turn) > ASIDE / 2 for earlier in matches):
            matches.append(match)
    return matches


def _match(views: BinnedViews, start: Pairing) -> Match | None:
    """A round object's views mirror each other at any time, about some column. That is no match."""
    pairing, mismatch = views.refined(start)
    if mismatch > MATCH or pairing.half_turn > 1.02 + 1.5 / views.last or views.runs_backwards(pairing):
        return None
    chance = views.noise_share * (1.5 if pairing.half_turn > SEAM else 0.5)  # a seam is a single pair
    worse = CLEARLY * max(mismatch, 0) + chance + (UNUSUAL if 0.55 < pairing.half_turn < 0.97 else USUAL)
    for half_turn in pairing.half_turn - ASIDE, pairing.half_turn + ASIDE:
        if half_turn <= 1 and views.least_mismatch(pairing._replace(half_turn=half_turn), 0, WANDER) < worse:
            return None
    return Match(pairing, worse)


def _allows(views: BinnedViews, match: Match, half_turn: float) -> bool:
    """Whether another half turn fits too, as for a symmetric object. The match tells how the scan goes on."""
    turn = 2 * match.pairing.half_turn
    delay = (half_turn + turn / 2) % turn - turn
    return views.least_mismatch(match.pairing, delay, 1 / views.width) < match.worse


def _degrees(views: BinnedViews, times: Floats, start: Pairing) -> float:
    """A half or a full turn, with or without its last step, unless the measurement is clearly neither."""
    pairing, least = views.refined(start)
    span, step = 180 / pairing.half_turn, float(np.median(np.diff(times)))
    turn = 180 if span < 270 else 360
    usual = {
        degrees: views.least_mismatch(pairing._replace(half_turn=180 / degrees), 0, 2 / views.width)
        for degrees in (turn, turn / (1 + step))
    }
    best = min(usual, key=usual.__getitem__)
    if turn == 360 and (repeats := views.repeats_first()) is not None:
        best = turn if repeats else turn / (1 + step)
    miss, as_good = abs(best / span - 1), usual[best] < 2 * max(least, 0) + views.noise_share
    return float(best if miss < max(TOLERANCE / 3, step / 3) or (as_good and miss < 0.04) else round(span, 1))
