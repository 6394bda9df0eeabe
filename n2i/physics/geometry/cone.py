"""The circular cone beam."""

import math
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.physics.geometry.checks import checked_length, checked_number, checked_slices
from n2i.physics.geometry.planar import FanBeam, PointSource
from n2i.physics.geometry.volume import Rays, VolumeGeometry

MAX_ROLL = math.radians(30)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConeBeam(VolumeGeometry, PointSource):
    """A point source and a flat detector on a circular orbit: ASTRA's `cone`.

    Slice k lies at the height where the axis projects on detector row k.

    Args:
        rows: Of the detector.
        row_spacing: Height of a row, at the detector. None is `detector_spacing`.
        source_row: The row level with the source. None is the middle, (rows - 1) / 2.
        roll: The detector's turn in its own plane about (source_row, center), in radians. If it is
            positive, the axis projects on higher columns in later rows.
        slices: A range, which may pass the detector's ends. None is range(rows).
    """

    rows: int
    row_spacing: float | None = None
    source_row: float | None = None
    roll: float = 0.0
    slices: range = None  # type: ignore[assignment]

    beam = "cone"
    separable = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("row_spacing", "source_row", "roll"):
            if getattr(self, name) is not None or name == "roll":
                self._set(name, checked_number(name, getattr(self, name)))
        checked_length("row_spacing", self.row_height)
        if abs(self.plane_row) > 10 * limits.MAX_DETECTORS:
            raise InputError(f"source_row is {self.plane_row:g}, far from any detector. Count it in rows.")
        if abs(self.roll) > MAX_ROLL:
            raise InputError(
                f"roll is {self.roll:g}, or {math.degrees(self.roll):.0f}°. Give it in radians, and turn the "
                "frames first if the detector lay on its side."
            )

    @property
    def plane_row(self) -> float:
        """`source_row`, with None resolved."""
        return (self.rows - 1) / 2 if self.source_row is None else self.source_row

    @property
    def level_row(self) -> float:
        return self.plane_row

    @property
    def planar_rows(self) -> range:
        """Those whose rays climb less than a slice across the scanned radius, or else the nearest."""
        distances = np.abs(np.arange(self.rows) - self.plane_row)
        near = np.flatnonzero(distances <= max(self.source_distance / self.scanned_radius, distances.min()))
        return range(near[0], near[-1] + 1)

    @property
    def row_height(self) -> float:
        """`row_spacing`, with None resolved."""
        return self.detector_spacing if self.row_spacing is None else self.row_spacing

    @property
    def slice_spacing(self) -> float:  # type: ignore[override]
        return self.row_height / self.magnification / math.cos(self.roll)

    @property
    def fan(self) -> FanBeam:
        """The geometry of a row that is level with the source."""
        return cast(FanBeam, self.plane)

    @property
    def cosines(self) -> NDArray[np.float64]:
        heights = (np.arange(self.rows) - self.plane_row) * self.row_height / self.magnification
        return 1 / np.hypot(1, np.hypot(heights[:, None], self.offsets) * self.divergence)

    @property
    def stretches(self) -> NDArray[np.float64]:
        """[row, column]: each ray's length over that of its shadow in the source's plane."""
        return np.cos(self.fan_angles) / self.cosines

    @property
    def vectors(self) -> NDArray[np.float64]:
        return self._vectors(self.row_height, (self.rows - 1) / 2 - self.plane_row, self.roll)

    @property
    def complete_slices(self) -> range:
        reach = min(self.scanned_radius, self.half_width) * self.divergence
        ends = np.array([self._slant - 0.5, self.rows - 0.5 - self._slant]) - self.plane_row
        low, high = np.outer(ends, [1 - reach, 1 + reach]) + self.plane_row
        first = math.ceil(low.max() - 1e-9)
        return range(first, max(first, math.floor(high.min() + 1e-9) + 1))

    def shadow(self, slices: range) -> range:
        """The rows that these slices project on, were the detector endless."""
        near, far = self.depths
        return self._scaled(slices, (1 / far, 1 / near), before=1, after=self._blur)

    def crossed(self, rows: range) -> range:
        return self._scaled(rows, self.depths, before=self._blur, after=0)

    def rays(self, slices: range) -> Rays:
        shadow = self.shadow(checked_slices(slices))
        # Past the detector's ends its last rows may be continued, and a roll mixes several into those.
        margin = math.ceil(2 * self._blur) + 1
        rows = range(max(0, min(shadow.start, self.rows - margin)), min(self.rows, max(shadow.stop, margin)))
        return Rays(rows, range(self.views))

    def subsampled(self, rows: range) -> Self:
        spacing, source_row = rows.step * self.row_height, (self.plane_row - rows.start) / rows.step
        return self.replace(rows=len(rows), row_spacing=spacing, source_row=source_row, slices=None)

    def part(self, slices: range, rows: range) -> Self:
        return super().part(slices, rows)._unchecked(source_row=self.plane_row - rows.start)

    def scaled(self, factor: float) -> Self:
        return super().scaled(factor).replace(row_spacing=self.row_spacing and self.row_spacing * factor)

    @property
    def _slant(self) -> float:
        """The most rows by which the roll lifts a level line."""
        reach = float(np.abs(self.offsets).max()) * self.magnification
        return abs(math.tan(self.roll)) * reach / self.row_height

    @property
    def _blur(self) -> float:
        """In rows: how far turning a view upright reaches, with its cubic interpolation."""
        if not self.roll:
            return 0.0
        height = max(self.plane_row, self.rows - 1 - self.plane_row)
        return self._slant + math.tan(self.roll) ** 2 * height + 2

    def _scaled(self, places: range, factors: tuple[float, float], before: float, after: float) -> range:
        """Rows or slices scaled about the source's plane, with a margin before and after the scaling."""
        ends = np.outer(np.array([places[0] - before, places[-1] + before]) - self.plane_row, factors)
        low, high = ends.min() + self.plane_row - after, ends.max() + self.plane_row + after
        return range(math.floor(low), math.ceil(high) + 1)

    def _key(self) -> tuple[object, ...]:
        return *super()._key(), self.row_height, self.plane_row, self.roll
