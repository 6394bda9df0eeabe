"""The rows in which flaws are looked for. A correction costs nothing where they show none."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from n2i.scans.blocks import READ_VALUES, StoredRows
from n2i.scans.calibration.attenuation import STUCK_VIEWS, Attenuation
from n2i.scans.calibration.margins import value_range
from n2i.scans.calibration.sampling import Sample, sample_rows
from n2i.scans.corrections import zingers
from n2i.scans.corrections.rings import pattern
from n2i.scans.corrections.rings.nonlinear import repair_nonlinear
from n2i.scans.frames import Array
from n2i.scans.raw import Step, origin_of

BAND_VALUES = 2**22  # in the band, unless a patch of the stripes' filter needs more rows
FEWEST_VIEWS = 4  # whole ones, that show the stuck pixels
RANGE_VIEWS = 64  # at least so many, evenly spaced, give the range of the line integrals


class Part(NamedTuple):
    """The line integrals [row, view, column] of some detector rows."""

    rows: range
    y: Array


@dataclass(frozen=True, eq=False)
class Survey:
    """Parts of a scan, without their zingers if the scan is to lose them.

    Attributes:
        band: Neighbouring rows in the middle of the detector. A small scan's are all its rows.
        spread: A few rows from all over the detector.
        plane: A few rows whose rays stay in their slice.
    """

    band: Part
    spread: Part
    plane: Part
    zingers: bool

    @classmethod
    def of(
        cls,
        stored: StoredRows,
        attenuation: Attenuation,
        plane: range,
        plane_values: Array,
        in_flats: int,
        given: bool | None,
        steps: list[Step],
    ) -> Survey:
        """Decides on the zingers, of which the flats had `in_flats`. `plane_values` are stored ones."""
        count, views, columns = stored.shape
        height = min(count, max(pattern.HEIGHT, BAND_VALUES // (views * columns)))
        rows = range((count - height) // 2, (count + height) // 2)
        band = attenuation(stored.read(rows), rows)
        remove = bool(in_flats or zingers.has_zingers(band)) if given is None else given
        steps.append(_describe_zingers(band, in_flats, remove, given))
        band = zingers.remove_zingers(band) if remove else band

        def part(some: range) -> Part:
            if height == count:
                return Part(some, band[some])
            if remove:
                return Part(some, np.stack([_repaired_row(stored, attenuation, row) for row in some]))
            return Part(some, attenuation(plane_values if some == plane else stored.read(some), some))

        spread = part(sample_rows(stored, range(count)))
        return cls(Part(rows, band), spread, spread if plane == spread.rows else part(plane), remove)

    @property
    def scale(self) -> float:
        """The range of the line integrals."""
        step = max(1, self.spread.y.shape[1] // RANGE_VIEWS)
        low, high = value_range(np.concatenate([self.spread.y[:, ::step], self.plane.y[:, ::step]]))
        return max(high - low, 1e-12)

    def less(self, offset: float | Array) -> Survey:
        """With the level of air taken off."""
        return self.after(lambda y, _: np.asarray(y - offset)) if np.any(offset) else self

    def after(self, stage: Callable[[Array, range], Array]) -> Survey:
        """With a correction that treats each row by itself, and gives a new array."""
        band, spread, plane = (Part(rows, stage(y, rows)) for rows, y in (self.band, self.spread, self.plane))
        return Survey(band, spread, plane, self.zingers)

    def for_the_axis(self, stored: StoredRows, attenuation: Attenuation) -> Sample:
        """What the placement is measured on, as clean as it can be before the axis is known."""
        rows, y = self.plane.rows, self.plane.y - np.float32(attenuation.offset)
        y = repair_nonlinear(y, np.full(len(y), -1.0), self.scale)
        # Whole views come a few at a time, which cannot tell what is stuck.
        views = int(np.clip(READ_VALUES // (stored.shape[0] * stored.shape[2]), FEWEST_VIEWS, STUCK_VIEWS))
        stuck = cache(partial(attenuation.stuck_in, stored, views=views))
        return Sample(rows, y, stored, dataclasses.replace(attenuation, zingers=self.zingers, stuck=stuck))


def _repaired_row(stored: StoredRows, attenuation: Attenuation, row: int) -> Array:
    rows = range(max(0, row - zingers.MARGIN), min(stored.shape[0], row + zingers.MARGIN + 1))
    return np.array(zingers.remove_zingers(attenuation(stored.read(rows), rows))[row - rows.start])


def _describe_zingers(band: Array, in_flats: int, remove: bool, given: bool | None) -> Step:
    finding = "None in the rows examined." if given is None else "Left as they are."
    if remove:
        hit = int(zingers.find_zingers(band).sum())
        finding = (
            f"They hit {hit:,} of the {band.size:,} values examined ({hit / band.size:.2%})"
            f"{f', and {in_flats:,} pixels of the flats' if in_flats else ''}. Each is interpolated from its "
            "neighbours in the same view."
        )
    return Step("Zingers", finding, origin_of(given))
