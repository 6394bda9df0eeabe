"""Finding the column that the rotation axis projects on.

Three kinds of evidence, the strongest first: rays that were measured from both ends; the seam where a half
circle meets its own mirror image; and the path of the centre of mass.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.opposites import (
    COARSE_COLUMNS,
    NO_MATCH,
    Floats,
    Views,
    has_opposite_rays,
    lowest,
    matches,
    ordered,
    rebinned,
    search,
)
from n2i.scans.calibration.margins import air_columns
from n2i.scans.frames import binned

ARCS = 8  # over which the centre of mass is averaged, to judge its fit
SEAM_GAP = math.radians(6)  # the most that a half circle may lack, beyond one step
CLOSE_MATCH = 0.05  # a mismatch that no other centre is worth trying against
EDGE_STRIP = 0.25  # of the detector's width


class Axis(NamedTuple):
    center: float
    evidence: str
    sure: bool = False  # enough to overrule a scanner's own value


def find_axis(sinogram: Floats, geometry: Geometry) -> Axis | None:
    """The axis of line integrals [view, column], or None where they do not settle it."""
    views = ordered(sinogram, geometry.angles, geometry)
    if len(views.angles) < 4:
        return None
    if has_opposite_rays(views):
        return _from_opposite_rays(views)
    lack = math.pi - np.ptp(views.angles) - views.step
    by_mass = _from_centre_of_mass(views)
    if lack > (SEAM_GAP if by_mass is None else views.step / 4):
        return by_mass
    by_seam = _from_seam(views, whole=_is_whole(views))
    if by_seam and by_mass and abs(by_seam.center - by_mass.center) < 1:  # their errors are unrelated
        return Axis(
            (by_seam.center + by_mass.center) / 2, f"{by_seam.evidence}, and by the centre of mass", True
        )
    return by_seam or by_mass


def turns_backwards(sinogram: Floats, geometry: Geometry) -> bool:
    """Whether a fan's opposite rays agree clearly better with the angles negated."""
    both = [ordered(sinogram, sign * geometry.angles, geometry) for sign in (1, -1)]
    if len(both[0].angles) < 4 or not has_opposite_rays(both[0]):
        return False
    listed, negated = (_best_match(views, 2 * COARSE_COLUMNS)[1] for views in both)
    return negated < min(0.6 * listed - 1e-4, NO_MATCH)


def _from_opposite_rays(views: Views) -> Axis | None:
    center, _, matched = _best_match(views, views.columns)
    return Axis(center, "where opposite rays agree best", sure=True) if matched else None


def _best_match(views: Views, resolution: int) -> tuple[float, float, bool]:
    """The centre, its mismatch, and whether that is a match. In a full turn, the edges are searched too.

    An offset detector measures only a strip twice, which a coarse search of the whole width can miss.
    """

    def within(first: int, count: int) -> tuple[float, float, bool]:
        part = views._replace(values=views.values[:, first : first + count])
        center, mismatch = search(part, finest=max(1, views.columns // resolution))
        return first + center, mismatch, matches(part, center)

    whole, strip = within(0, views.columns), round(EDGE_STRIP * views.columns)
    settled = whole[1] < CLOSE_MATCH and strip / 2 < whole[0] < views.columns - strip / 2
    if settled or strip < 12 or math.tau - np.ptp(views.angles) > SEAM_GAP + views.step:
        return whole
    edge = min(within(0, strip), within(views.columns - strip, strip), key=lambda found: found[1])
    same = abs(edge[0] - whole[0]) < 1
    return edge if edge[2] and (not whole[2] or (edge[1] < whole[1] / 2 and not same)) else whole


def _from_seam(views: Views, whole: bool) -> Axis | None:
    count, center = max(4, round(math.pi / views.step)), (views.columns - 1) / 2
    near, measured = max(2, count // 60), min(count, round(np.ptp(views.angles) * count / math.pi) + 1)
    for _ in range(3 if views.fan_step else 1):
        half = rebinned(views, center, views.angles[0] + np.arange(count) * math.pi / count)
        # Both ends, each continued to the middle of the gap between them.
        ends = [half[:near], half[: max(near, measured)][::-1][:near]]
        fits = [np.polynomial.polynomial.polyfit(np.arange(near), end, 1) for end in ends]
        seam = np.stack([level - (count - measured + 1) / 2 * slope for level, slope in fits])
        center = _emptiest_spectrum(half) if whole else search(_opposite(seam))[0]
    if not matches(_opposite(np.stack([end.mean(axis=0) for end in ends])), center):
        return None
    return Axis(center, "where the half circle joins its mirror image best")


def _opposite(pair: Floats) -> Views:
    return Views(pair, np.array([0, math.pi]), 0.0)


def _emptiest_spectrum(half: Floats) -> float:
    """After Vo et al., Opt. Express 22, 19078 (2014), with squares, so that one FFT tries every centre.

    The spectrum of a full circle is empty where the angular frequency is above radius × the spatial one.
    A half circle joined to its mirror image about the wrong column puts energy there.
    """
    count, columns = half.shape
    size, first = 4 * columns, columns // 5
    slopes = ndimage.gaussian_filter1d(half, 1.0, axis=1, order=1, mode="nearest")  # blind to air's level
    spectrum = np.fft.fft(np.fft.rfft(slopes, size), 2 * count, axis=0)
    harmonic, frequency = np.fft.fftfreq(2 * count, 0.5 / count)[:, None], math.tau * np.fft.rfftfreq(size)
    empty = np.abs(harmonic) > frequency * columns / 2 + 1
    overlap = empty * np.cos(math.pi * harmonic) * spectrum * np.roll(spectrum[::-1], 1, axis=0)
    energy = -np.fft.irfft(overlap.sum(axis=0), size)
    return (first + lowest(energy[first : 2 * columns - first])) / 2


def _is_whole(views: Views) -> bool:
    air = air_columns(views.values)
    return 0 in air and views.columns - 1 in air


def _from_centre_of_mass(views: Views) -> Axis | None:
    """In parallel views of a whole object, the centre of mass follows center + a cos θ + b sin θ."""
    middle = (views.columns - 1) / 2
    half_fan = math.atan(views.fan_step * middle)
    first, last = views.angles[0] + half_fan, views.angles[-1] - half_fan
    angles = views.angles[(first <= views.angles) & (views.angles <= last)]
    if len(angles) < ARCS or not _is_whole(views):
        return None
    views = views._replace(values=views.values - views.values[:, air_columns(views.values)].mean())
    model = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    solver, center = np.linalg.pinv(model), middle
    for _ in range(3):
        parallel = rebinned(views, center, angles)
        mass = parallel.sum(axis=1)
        if mass.min() <= 0:
            return None
        path = parallel @ np.arange(views.columns) / mass
        center = float(solver[0] @ path)
    # Beam hardening bends the path smoothly: unlike noise, that does not average out over an arc.
    misfit, masses = (binned(x, len(angles) // ARCS) for x in (path - model @ solver @ path, mass))
    error = (misfit.std() + 0.1 * middle * masses.std() / mass.mean()) * np.abs(solver[0]).sum()
    if (error > 0.5 and abs(center - middle) < 3 * error) or abs(center - middle) > 0.8 * middle:
        return None
    return Axis(center, f"from the path of the centre of mass, to about {max(error, 0.1):.1f} columns")
