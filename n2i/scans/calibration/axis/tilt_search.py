"""Settling the axis's tilt and the source's row, from the user, the file or the data, in that order."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from n2i.physics.coverage import is_offset
from n2i.physics.geometry import Geometry
from n2i.scans.calibration.axis.opposites import in_order
from n2i.scans.calibration.axis.radiographs import Radiographs, around, seam
from n2i.scans.calibration.axis.source_row import find_source_row
from n2i.scans.calibration.axis.tilt import Fit, Line, find_line
from n2i.scans.calibration.sampling import Sample
from n2i.scans.raw import RawScan, Step

FEWEST = 16  # rows, and columns, to measure either in
SIGNIFICANT = 4  # standard errors
LEAST_SHIFT = 0.4  # pixels, at the detector's corner. A smaller tilt blurs less than undoing it does
STALE_SHIFT = 1.0  # the same, between the tilt that a file states and the one that its views show
LEAST_ROWS = 2.0  # from the middle row, for the source to be put elsewhere
# The ends of a cone's short scan see a feature at different heights, so one that leans passes for a tilt.
SHORT_CONE_ERROR = 0.01  # radians of tilt, per radian of the fan's half angle


@dataclass
class TiltSearch:
    """Measures about `rough`, the axis as far as it is known. Views are read only when that needs them."""

    sample: Sample
    geometry: Geometry
    rough: Line
    raw: RawScan

    def roll(self, given: float | None, aligned: float) -> tuple[float, Step]:
        """In degrees. `aligned` is the radians that were fitted with the views' shifts, or zero."""
        setup = self.raw.setup
        if given is None and setup.roll is None:
            if found := round(math.degrees(aligned), 3):
                return found, Step("Tilt", f"{self._describe(found)}, fitted with the shifts.", "measured")
            if (other := self._other_than(0, LEAST_SHIFT)) is None:
                return 0.0, Step("Tilt", self._why_none(), "measured" if self._fit else "assumed")
        else:
            stated = math.degrees(setup.roll or 0) if given is None else float(given)
            source, origin = (setup.source, setup.origin) if given is None else ("--roll", "given")
            other = self._other_than(math.radians(stated), STALE_SHIFT)
            yields = stated and origin == "read"
            if other is not None:
                advice = (
                    f", which is used. To keep the file's value, give --roll {stated:.3g}."
                    if yields
                    else f". The stated tilt is used. If few slices are sharp, give --roll {other:g}."
                )
                self.raw.warnings.append(
                    f"{source} tilts the axis by {stated:.3g}°, but opposite views agree at "
                    f"{other:g}°{advice}"
                )
            if other is None or not yields:
                return stated, Step("Tilt", f"{self._describe(stated)} ({source}).", origin)
        return other, Step("Tilt", f"{self._describe(other)}, where opposite views agree best.", "measured")

    def axis(self, roll: float) -> Line | None:
        """The best axis of that tilt in degrees, from all rows. None if the views do not settle it."""
        start = self.rough._replace(roll=math.radians(roll))
        fit = find_line(self._pair, start, fixed_roll=True) if self._pair else None
        return fit.line if fit else None

    def source_row(self, axis: Line) -> tuple[float, str]:
        """And the evidence for it."""
        middle, geometry = (self._shape[0] - 1) / 2, self.geometry
        distance = 1 / (geometry.divergence * geometry.axis_spacing)
        found = find_source_row(self._turn, axis, distance) if self._turn else None
        row, error = (round(found.row, 1), max(found.standard_error, 0.1)) if found else (middle, math.inf)
        if abs(row - middle) > max(LEAST_ROWS, SIGNIFICANT * error):
            return row, f"where opposite rays coincide, to about {error:.1f} rows"
        if SIGNIFICANT * error < middle / 4:
            return middle, f"the middle; opposite rays put it at {row:g} ± {error:.1f}"
        return middle, "the middle, since these views do not settle it; if you know better, give --source_row"

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sample.stored.shape[0], self.geometry.detectors

    @property
    def _measurable(self) -> bool:
        return min(*self._shape, len(in_order(self.geometry.angles)[0])) >= FEWEST

    @cached_property
    def _turn(self) -> Radiographs | None:
        return around(self.sample, self.geometry) if self._measurable else None

    @cached_property
    def _pair(self) -> Radiographs | None:
        if self._turn is None:
            return seam(self.sample, self.geometry) if self._measurable else None
        if self.raw.setup.beam != "cone" or is_offset(self.geometry):
            return self._turn
        # Of a cone's views only the mean over the whole turn is exactly symmetric.
        return self._turn._replace(images=np.mean(self._turn.images, axis=0, keepdims=True))

    @cached_property
    def _fit(self) -> Fit | None:
        fit = find_line(self._pair, self.rough) if self._pair else None
        if fit and self._turn is None and self.raw.setup.beam == "cone":
            return Fit(
                fit.line, math.hypot(fit.standard_error, SHORT_CONE_ERROR * self.geometry.fan_angles[-1])
            )
        return fit

    def _other_than(self, roll: float, shift: float) -> float | None:
        """The views' tilt in degrees, if it clearly differs from `roll` radians, and by `shift` pixels."""
        fit, least = self._fit, shift / (math.hypot(*self._shape) / 2)
        if fit and abs(fit.line.roll - roll) > max(least, SIGNIFICANT * fit.standard_error):
            return round(math.degrees(fit.line.roll), 3)
        return None

    def _why_none(self) -> str:
        if self._shape[0] < FEWEST:
            return "Taken to be none: there are too few rows to measure it."
        if self._fit is None:
            return "Taken to be none: the views do not settle it. If few slices are sharp, give --roll."
        found, error = math.degrees(self._fit.line.roll), math.degrees(self._fit.standard_error)
        return f"None to correct: opposite views show {found:+.2f}° ± {max(error, 0.01):.2f}°."

    def _describe(self, roll: float) -> str:
        shift = (self._shape[0] - 1) * self.rough.aspect * math.tan(math.radians(roll))
        return f"{roll:.4g}°, or {shift:+.1f} columns from the first row to the last" if roll else "None"
