"""A constant that every pixel counts without any direct ray: scatter, or a dark that was not taken."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from n2i.errors import InputError
from n2i.physics.coverage import is_offset
from n2i.physics.geometry import Geometry
from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.corrections.survey import Part
from n2i.scans.frames import Array, Mask, binned
from n2i.scans.raw import RawScan, Step

LEAST = 0.01  # of the constant: a ray that exceeds it by less tells nothing
DIRECTIONS, ARCS = 240, 24  # of the parallel views that are compared, and of their means
EXPLAINED = 0.75  # of the variance between the views' totals, for a fit to count


@dataclass(frozen=True, eq=False)
class Scatter:
    """Takes `level` off the counts, and off those of the `beam` [row, column]."""

    level: float
    beam: Array

    margin = 0

    def __call__(self, block: Array, rows: range) -> Array:
        share = self._share(rows)
        return np.asarray(-np.log(np.maximum(np.exp(-block) - share, LEAST * share + 1e-30) / (1 - share)))

    def replaces(self, block: Array, rows: range) -> Mask:
        return np.asarray(np.exp(-block) < (1 + LEAST) * self._share(rows))

    def _share(self, rows: range) -> Array:
        return np.minimum(np.float32(self.level) / self.beam[rows, None], np.float32(0.9))


def find_scatter(
    attenuation: Attenuation,
    plane: Part,
    geometry: Geometry,
    truncated: bool,
    raw: RawScan,
    given: float | str | None,
) -> Scatter | None:
    if not given:
        return None
    beam = attenuation.beam
    air = float(np.median(beam))
    if not isinstance(given, str):
        if given >= air:
            raise InputError(f"--scatter is {given:g}, but air reads only {air:.4g}. Give a lower level.")
        level: float | None = float(given)
    elif truncated or is_offset(geometry):
        raise InputError(
            "--scatter auto needs the whole object in each view, and this one passes the detector's edge. "
            "Give the level that a pixel reads behind something opaque."
        )
    else:
        row = int(plane.y.mean(axis=(1, 2)).argmax())
        level = _fitted(plane.y[row], plane.rows[row], beam, geometry)
    if level is None:
        raw.warnings.append(
            "--scatter auto finds no level: the scan has little scatter, or the object is too round to show "
            "it. None is subtracted."
        )
        return None
    finding = f"{level:.4g}, which is {level / air:.2%} of the beam, is subtracted from every pixel."
    raw.steps.append(Step("Scatter", finding, "measured" if given == "auto" else "given"))
    return Scatter(level, beam) if level else None


def _fitted(sinogram: Array, row: int, beam: Array, geometry: Geometry) -> float | None:
    """The level at which the object weighs the same from all sides. Scatter lightens its thick ones most."""
    angles, fan = np.unwrap(geometry.angles), geometry.fan_angles
    order = np.argsort(angles)
    first, last = angles.min() - fan.min(), angles.max() - fan.max()
    if last - first < math.pi / 4:
        return None
    directions = np.linspace(first, last, DIRECTIONS)
    columns = zip(sinogram[order].T, fan, strict=True)
    parallel = np.array([np.interp(directions + turn, angles[order], y) for y, turn in columns], np.float32).T
    widths = np.cos(fan) ** 3

    def unevenness(level: float) -> float:
        totals = Scatter(level, beam)(parallel[None], range(row, row + 1))[0] @ widths
        return float(binned(totals / totals.mean(), DIRECTIONS // ARCS).var())

    darkest = float(np.percentile(np.exp(-parallel) * beam[row], 0.5))
    best = minimize_scalar(unevenness, bounds=(0, darkest), options={"xatol": 1e-3 * darkest})
    return float(f"{best.x:.4g}") if best.fun < (1 - EXPLAINED) * unevenness(0) else None
