"""What all geometries share."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.physics.geometry.checks import checked_angles, checked_count, checked_length, checked_number
from n2i.physics.geometry.grid import Grid
from n2i.physics.geometry.orbit import turning_vectors

if TYPE_CHECKING:
    from n2i.physics.geometry.vector import VectorBeam
    from n2i.physics.geometry.volume import VolumeGeometry

Views: TypeAlias = slice | Sequence[int] | NDArray[Any]
"""Which views: a slice, indices or a mask."""

NEAREST_DEPTH = 0.05  # in source distances; pixels nearer to the source than this get nothing from a view
KINDS: dict[tuple[str, bool], Any] = {}  # each class that names a beam, by that and whether it has rows


class Slab(NamedTuple):
    """The detector rows that some slices need, and the geometry of just those rows and slices."""

    rows: range
    geometry: Geometry


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Geometry:
    """What all beams share. Lengths have one unit, of the user's choice.

    Args:
        angles: Radians, in any spacing or order.
        detectors: Number of detector columns.
        detector_spacing: Width of a column, at the detector.
        image_size: Pixels along each side of the square image.
        pixel_size: Width of a pixel.
        center: The column that the axis projects on. None is the middle, (detectors - 1) / 2.
    """

    angles: NDArray[np.float64]
    detectors: int
    detector_spacing: float
    image_size: int
    pixel_size: float
    center: float | None = None

    beam: ClassVar[str]
    lengths: ClassVar[tuple[str, ...]] = ("detector_spacing", "pixel_size")
    per_view: ClassVar[tuple[str, ...]] = ("angles",)
    separable: ClassVar[bool] = True  # whether each detector row is the sinogram of one slice

    def __init_subclass__(cls) -> None:
        if "beam" in vars(cls):
            KINDS.setdefault((cls.beam, hasattr(cls, "rays")), cls)

    def __post_init__(self) -> None:
        self._set("angles", checked_angles(self.angles))
        self._set("detectors", checked_count("detectors", self.detectors, limits.MAX_DETECTORS))
        self._set("image_size", checked_count("image_size", self.image_size, limits.MAX_IMAGE_SIZE))
        limits.check_array_size("The sinogram", (self.views, self.detectors))
        for name in self.lengths:
            self._set(name, checked_number(name, getattr(self, name)))
        for name in Geometry.lengths:
            checked_length(name, getattr(self, name))
        if self.center is not None:
            self._set("center", checked_number("center", self.center))

    @property
    def views(self) -> int:
        return len(self.angles)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.views, self.detectors

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.image_size, self.image_size

    @property
    def view_size(self) -> int:
        """The number of rays in a view."""
        return math.prod(self.sinogram_shape) // self.views

    @property
    def grid(self) -> Grid:
        return Grid((1, self.image_size, self.image_size), self.pixel_size)

    @property
    def plane(self) -> Geometry:
        """The two-dimensional geometry of one detector row."""
        return self

    @property
    def axis_column(self) -> float:
        """`center`, with None resolved."""
        return (self.detectors - 1) / 2 if self.center is None else self.center

    @property
    def is_centered(self) -> bool:
        return abs(self.axis_column - (self.detectors - 1) / 2) < 1e-9

    @property
    def half_width(self) -> float:
        """From the axis to the image's side."""
        return self.image_size * self.pixel_size / 2

    @property
    def magnification(self) -> float:
        """Of an object at the axis."""
        return 1.0

    @property
    def divergence(self) -> float:
        """1 / the distance from source to axis. With zero, the fan's formulas are the parallel beam's."""
        return 0.0

    @property
    def axis_spacing(self) -> float:
        """The width of a detector column, scaled to the axis."""
        return self.detector_spacing / self.magnification

    @property
    def offsets(self) -> NDArray[np.float64]:
        """Each column's signed distance from the central ray, scaled to the axis."""
        return (np.arange(self.detectors) - self.axis_column) * self.axis_spacing

    @property
    def fan_angles(self) -> NDArray[np.float64]:
        """Each column's angle to the central ray."""
        return np.arctan(self.offsets * self.divergence)

    @property
    def cosines(self) -> NDArray[np.float64]:
        """[row, column]: of each ray's angle to the central ray. One row stands for all that are alike."""
        return np.cos(self.fan_angles)[None]

    @property
    def scanned_radius(self) -> float:
        """Of the circle about the axis that the detector's longer side sweeps."""
        reach = np.abs(self.offsets).max() + self.axis_spacing / 2
        return float(reach / math.hypot(1, reach * self.divergence))

    @property
    def swept(self) -> NDArray[np.bool_]:
        """[row, column]: the pixels inside the detector's sweep."""
        return self._within(self.scanned_radius)

    @property
    def scanned(self) -> NDArray[np.bool_]:
        """Those that are also inside the inscribed circle."""
        return self._within(min(self.scanned_radius, self.half_width))

    @property
    def vectors(self) -> NDArray[np.float64]:
        """[view, 12], as `VectorBeam` takes them."""
        return self._vectors(self.detector_spacing)

    def as_vectors(self) -> VectorBeam:
        """The same rays and grid. A single slice becomes a volume of depth one, with one detector row."""
        rows, parallel = self.view_size // self.detectors, not self.divergence
        return KINDS["vector", True](
            vectors=self.vectors, rows=rows, detectors=self.detectors, grid=self.grid, parallel=parallel
        )

    @property
    def depths(self) -> tuple[float, float]:
        """The least and the greatest distance from the source to a pixel, in source distances."""
        reach = math.sqrt(2) * (self.half_width + self.pixel_size) * self.divergence
        return max(1 - reach, NEAREST_DEPTH), 1 + reach

    def stacked(self, rows: int, slice_spacing: float | None = None) -> VolumeGeometry:
        """The volume of so many rows of this beam, by default a pixel apart. A volume gives itself."""
        spacing = self.pixel_size if slice_spacing is None else slice_spacing
        return KINDS[self.beam, True](**vars(self), rows=rows, slice_spacing=spacing)

    def slab(self, slices: range) -> Slab:
        """What it takes to reconstruct these slices. Only a cone needs other rows than their own."""
        return Slab(slices, self)

    def __getitem__(self, views: Views) -> Self:
        """The geometry of some of the views."""
        index = (
            views if isinstance(views, slice) else np.atleast_1d(views if np.size(views) else np.arange(0))
        )
        chosen = {name: getattr(self, name)[index] for name in self.per_view}
        if not len(chosen["angles"]):
            raise InputError(f"{views} selects none of the {self.views} views. Select at least one.")
        for values in chosen.values():
            values.flags.writeable = False
        return self._unchecked(**chosen)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def holding(self, width: float) -> Self:
        """With an image for a circle of this width about the axis, whose pixels lie as these do."""
        size = max(2, round(width / self.pixel_size))
        return self.replace(image_size=size + (size - self.image_size) % 2)

    def padded(self, before: int, after: int) -> Self:
        """With so many more columns at the detector's ends, whatever the limits."""
        return self._unchecked(detectors=before + self.detectors + after, center=self.axis_column + before)

    def binned(self, columns: int) -> Self:
        """With every so many columns joined into one. Those left over at the end are dropped."""
        return self.replace(
            detectors=self.detectors // columns,
            detector_spacing=self.detector_spacing * columns,
            center=(self.axis_column - (columns - 1) / 2) / columns,
        )

    def scaled(self, factor: float) -> Self:
        """The same scan with every length multiplied by `factor`: a change of unit."""
        return self.replace(**{name: getattr(self, name) * factor for name in self.lengths})

    def to(self, *_: Any, **__: Any) -> Self:
        """Itself: it holds no tensor. Lightning would otherwise take it apart to look for some."""
        return self

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON or YAML."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {"beam": self.beam, **fields, "angles": self.angles.tolist()}

    @staticmethod
    def from_dict(values: Mapping[str, Any]) -> Geometry:
        kind = KINDS[values["beam"], "rows" in values]
        return kind._from_plain({name: value for name, value in values.items() if name != "beam"})

    @classmethod
    def _from_plain(cls, values: dict[str, Any]) -> Self:
        if isinstance(values.get("slices"), list | tuple):
            values["slices"] = range(*values["slices"])
        return cls(**values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        values = self.to_dict() | {"angles": f"<{self.views} views>"}
        del values["beam"]
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in values.items())})"

    def _key(self) -> tuple[object, ...]:
        lengths = (getattr(self, name) for name in self.lengths)
        return self.beam, self.angles.tobytes(), self.detectors, self.image_size, self.axis_column, *lengths

    def _within(self, radius: float) -> NDArray[np.bool_]:
        x = (np.arange(self.image_size) - (self.image_size - 1) / 2) * self.pixel_size
        return np.hypot(x[:, None], x) <= radius

    def _vectors(self, row_height: float, row_shift: float = 0.0, roll: float = 0.0) -> NDArray[np.float64]:
        source = 1 / self.divergence if self.divergence else 0.0
        distances = (source, source * (self.magnification - 1)) if source else None
        shift = row_shift, (self.detectors - 1) / 2 - self.axis_column
        return turning_vectors(self.angles, distances, (row_height, self.detector_spacing), shift, roll)

    def _unchecked(self, **changes: object) -> Self:
        """`replace` for values that are known to be valid, at a fraction of its cost."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)
