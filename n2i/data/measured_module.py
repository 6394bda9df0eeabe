"""The DataModule of measured scans."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from n2i.data.measured import Rows, row_shards, some_views
from n2i.data.references import HELD_OUT, Choice, Referenced, ScanReference, references
from n2i.data.sharded import ShardedData, StartMethod
from n2i.data.shards import Shard
from n2i.data.simulation import check_physics
from n2i.errors import InputError
from n2i.files import user_path
from n2i.fingerprints import digest
from n2i.physics.geometry import Geometry
from n2i.scans import Scan
from n2i.scans.reading import read_circle
from n2i.scans.working import working_scan

Measurement = str | os.PathLike[str] | Scan | Rows
ALL_VIEWS = (
    "The methods had all the views that the reference was made from, so a high score only means a likeness "
    "to FBP. Give --data.views or --data.arc, or --data.reference held_out."
)
ON_VIEWS = (
    "There is no reference, so the scores are those of predicting every tenth view from the others. "
    "They include those views' own noise: compare only their differences."
)


class MeasuredSinograms(ShardedData):
    """Measured scans, which have no ground truth. Every tenth view is kept out of training, to validate on.

    Args:
        scans: What `n2i.read_scan` returns or reads, or a list of those. Their geometries may differ.
        rows: The detector rows to use of each. None is all that are true slices.
        cache: A folder for shards of the training rows. None holds them in memory.
        views: Use only so many evenly spaced views of each, in training and in the test. None is all.
        arc: Use only the views within so many degrees of the first.
        reference: What the test scores against. "auto" is the data set's own reference, or else the full
            scan's FBP; where that has no more views than the method, it is "held_out" views.

    The other arguments are those of `Sinograms`. `from_arrays` takes sinograms that are in memory.
    """

    has_truth = False

    def __init__(
        self,
        scans: Measurement | list[Measurement],
        rows: Sequence[int] | None = None,
        split: str | int = "3:1",
        scattered: bool = False,
        batch_size: int = 1,
        num_workers: int = 0,
        start_method: StartMethod | None = None,
        cache: str | os.PathLike[str] | None = None,
        views: int | None = None,
        arc: float | None = None,
        reference: Choice = "auto",
    ) -> None:
        check_physics(arc)
        super().__init__(split, scattered, batch_size, num_workers, start_method)
        self._given, self._rows = scans if isinstance(scans, list) else [scans], rows
        self.cache = None if cache is None else user_path(cache)
        self.views, self.arc, self.reference = views, arc, reference
        if not self._given or (rows is not None and not len(rows)):
            raise InputError("There is nothing to train on. Give at least one scan, and one row of it.")

    @classmethod
    def from_arrays(
        cls, y: ArrayLike, geometry: Geometry, rows: Sequence[int] | None = None, **settings: Any
    ) -> Self:
        """From line integrals [view, detector] or [row, view, detector], on the geometry's own grid."""
        array = np.asarray(y)
        if geometry.sinogram_shape not in (array.shape, array.shape[1:]):
            raise InputError(
                f"The sinograms have shape {array.shape}, but the geometry needs [row, view, detector] to "
                f"end in {geometry.sinogram_shape}. Give the geometry that belongs to them."
            )
        array = array.reshape(-1, *geometry.sinogram_shape)
        return cls(Rows("array", array, geometry, range(len(array))), rows, **settings)

    @cached_property
    def whole_scans(self) -> list[Rows]:
        return [self._chosen(_opened(given, number)) for number, given in enumerate(self._given)]

    @cached_property
    def scans(self) -> list[Rows]:
        """With only the views that the methods get."""
        return [some_views(scan, self.views, self.arc) for scan in self.whole_scans]

    @cached_property
    def references(self) -> dict[str, ScanReference]:
        return {each.used.name: each for each in references(self.whole_scans, self.scans, self.reference)}

    def shards(self, part: str) -> list[Shard]:
        return [shard for scan in self.scans for shard in row_shards(scan, part, self.cache)]

    def describe(self) -> str:
        return "\n".join(
            f"{each.scan.path if each.scan else each.name}: a measured scan. {len(each.rows)} rows train, of "
            f"{each.geometry.views} views, for images of {each.geometry.image_size}². "
            "Every tenth view validates."
            for each in self.scans
        )

    def batches(self, part: str, with_truth: bool = True) -> Any:
        """Only the test has the references."""
        batches = super().batches(part)
        return Referenced(batches, self.references) if part == "test" and with_truth else batches

    def fingerprint(self, part: str, count: int | None = None) -> str:
        own = super().fingerprint(part, count)
        return digest([own, [each.stamp() for each in self.references.values()]]) if part == "test" else own

    def scored_against(self) -> tuple[dict[str, str], str | None]:
        """Each test slice's kind of reference, and what a reader of the scores must know."""
        found = self.references.values()
        kinds = {f"{each.used.name}/{row}": each.kind for each in found for row in each.used.rows}
        is_circular = any(each.shares_all_views for each in found)
        return kinds, ON_VIEWS if HELD_OUT in kinds.values() else ALL_VIEWS if is_circular else None

    def _chosen(self, scan: Rows) -> Rows:
        if self._rows is None:
            return scan
        count = len(scan.sinograms)
        if outside := [row for row in self._rows if not 0 <= row < count]:
            raise InputError(f"{scan.name}: it has no row {outside[0]}. Give rows from 0 to {count - 1}.")
        return scan._replace(rows=self._rows)


def _opened(given: Measurement, number: int) -> Rows:
    if isinstance(given, Rows):
        return given
    scan = working_scan(given if isinstance(given, Scan) else read_circle(given))
    return Rows(f"{number}_{scan.path.stem}", scan.sinograms, scan.geometry, scan.default_slices, scan)
