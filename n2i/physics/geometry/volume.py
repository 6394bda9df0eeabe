"""What the geometry of a volume can be asked, and the simplest one: a stack of slices."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.physics.geometry.base import KINDS, Geometry, Slab
from n2i.physics.geometry.checks import checked_count, checked_length, checked_slices
from n2i.physics.geometry.grid import Grid
from n2i.physics.geometry.planar import PointSource


class Rays(NamedTuple):
    """All columns of some detector rows in some views."""

    rows: range
    views: range

    @property
    def at(self) -> tuple[slice, slice]:
        """Their index in the data."""
        return slice(self.rows.start, self.rows.stop), slice(self.views.start, self.views.stop)


class VolumeGeometry(Geometry, ABC):
    """A volume [slice, row, column] and its data [detector row, view, column].

    The data always has `rows` rows. `slices` may be fewer, or pass the detector's ends.
    """

    rows: int
    slices: range
    slice_spacing: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("rows", checked_count("rows", self.rows, limits.MAX_DETECTORS))
        self._set("_all_rows", self.slices is None)
        self._set("slices", range(self.rows) if self.slices is None else checked_slices(self.slices))

    @abstractmethod
    def rays(self, slices: range) -> Rays:
        """The measured rays that FBP or the transpose needs for these slices: one row at least."""

    @abstractmethod
    def crossed(self, rows: range) -> range:
        """The slices that the rays to these rows cross, whether or not they are among `slices`."""

    @abstractmethod
    def subsampled(self, rows: range) -> Self:
        """Only every so many rows, with one thick slice for each."""

    @property
    @abstractmethod
    def complete_slices(self) -> range:
        """Those whose scanned circle is on the detector in every view. The range may be empty."""

    @property
    @abstractmethod
    def level_row(self) -> float | None:
        """The row whose rays cross the fewest slices. None if all are alike."""

    @property
    @abstractmethod
    def planar_rows(self) -> range:
        """The rows that may each be taken as a sinogram of `plane`."""

    @property
    def all_slices(self) -> range:
        """Those of the whole scan. Unless the grid is placed apart from the detector, one for each row."""
        return range(self.rows)

    @property
    def has_local_fbp(self) -> bool:
        """Whether FBP has a formula, which takes the views and the voxels apart. If not, it iterates."""
        return True

    @property
    def missing_cone(self) -> float:
        """The half angle about the axis of the frequencies that no view measures, as in laminography."""
        return 0.0

    def rays_at(self, index: int) -> Rays:
        """The one row, and the views, that show most of a slice."""
        row = min(max(index, 0), self.rows - 1)
        return Rays(range(row, row + 1), range(self.views))

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.rows, self.views, self.detectors

    @property
    def image_shape(self) -> tuple[int, ...]:
        return len(self.slices), self.image_size, self.image_size

    @property
    def grid(self) -> Grid:
        """Heights count from `level_row`, or else from the middle row."""
        level = (self.rows - 1) / 2 if self.level_row is None else self.level_row
        height = ((self.slices[0] + self.slices[-1]) / 2 - level) * self.slice_spacing
        return Grid(self.image_shape, (self.slice_spacing, self.pixel_size, self.pixel_size), (height, 0, 0))

    @property
    def plane(self) -> Geometry:
        plane = object.__new__(KINDS["fan" if self.divergence else "parallel", False])
        vars(plane).update({field.name: getattr(self, field.name) for field in fields(plane)})
        return plane

    def stacked(self, rows: int, slice_spacing: float | None = None) -> Self:
        return self

    def part(self, slices: range, rows: range) -> Self:
        """Just these slices and rows, which may pass the detector's ends. Both count anew."""
        slices, rows = checked_slices(slices), checked_slices(rows, "rows")
        slices = range(slices.start - rows.start, slices.stop - rows.start)
        return self._unchecked(rows=len(rows), slices=slices, _all_rows=False)

    def squared(self) -> Self:
        """With square slices, which learning takes. Its own pixels are the middle ones."""
        return self

    def self_contained(self, slices: range) -> range:
        """A slab like this one that can be held against its views, since many of their rays stay in it."""
        return slices

    def overshoots(self) -> NDArray[np.float64]:
        """[row, view], or [row, 1]: by how many slices the rays leave `slices`."""
        spans, own = (self.crossed(range(row, row + 1)) for row in range(self.rows)), self.slices
        return np.array([[max(0, own.start - span.start, span.stop - own.stop)] for span in spans], float)

    def inner(self, margin: int) -> Self:
        """Without so many pixels at each side of a slice."""
        return self.replace(image_size=self.image_size - 2 * margin) if margin else self

    def cropped(self, rows: range) -> Self:
        return self.part(self.slices, rows)

    def slab(self, slices: range) -> Slab:
        rows = self.rays(slices).rows
        return Slab(rows, self.part(slices, rows))

    def replace(self, **changes: Any) -> Self:
        return super().replace(**({"slices": None} if vars(self)["_all_rows"] else {}) | changes)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"slices": [self.slices.start, self.slices.stop]}

    def _key(self) -> tuple[object, ...]:
        return *super()._key(), self.rows, self.slices


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stack(VolumeGeometry):
    """Parallel beams, of which row k is the sinogram of slice k. `geometry.stacked(rows)` makes one.

    A row without a slice projects to zero, and a slice without a row is reconstructed as zero.
    """

    rows: int
    slice_spacing: float
    slices: range = None  # type: ignore[assignment]

    beam = "parallel"
    lengths: ClassVar[tuple[str, ...]] = (*Geometry.lengths, "slice_spacing")

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_length("slice_spacing", self.slice_spacing)

    @property
    def vectors(self) -> NDArray[np.float64]:
        if self.divergence and self.rows > 1:
            raise InputError("Each row of a stack of fans has its own source. Convert `geometry.plane`.")
        return self._vectors(self.slice_spacing * self.magnification)

    def rays(self, slices: range) -> Rays:
        first = min(max(checked_slices(slices).start, 0), self.rows - 1)
        return Rays(range(first, max(first + 1, min(slices.stop, self.rows))), range(self.views))

    def crossed(self, rows: range) -> range:
        return rows

    def subsampled(self, rows: range) -> Self:
        return self.replace(rows=len(rows), slice_spacing=rows.step * self.slice_spacing, slices=None)

    @property
    def complete_slices(self) -> range:
        return range(self.rows)

    @property
    def level_row(self) -> None:
        return None

    @property
    def planar_rows(self) -> range:
        return range(self.rows)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FanStack(Stack, PointSource):
    """The same of fan beams."""

    beam = "fan"
    lengths: ClassVar[tuple[str, ...]] = (*PointSource.lengths, "slice_spacing")
