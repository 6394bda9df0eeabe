"""Where the rays are, in ASTRA's conventions.

x points right and y up, from the rotation axis at the image's centre. At angle θ the detector's columns
count along (cos θ, sin θ), and the rays travel along (-sin θ, cos θ).
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.physics.checks import checked_angles, checked_count, checked_number, checked_slices

Views: TypeAlias = slice | Sequence[int] | NDArray[Any]
"""Which views: a slice, indices or a mask."""

NEAREST_DEPTH = 0.05  # in source distances; pixels nearer to the source than this get nothing from a view
MAX_ROLL = math.radians(30)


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

    def __post_init__(self) -> None:
        self._set("angles", checked_angles(self.angles))
        self._set("detectors", checked_count("detectors", self.detectors, limits.MAX_DETECTORS))
        self._set("image_size", checked_count("image_size", self.image_size, limits.MAX_IMAGE_SIZE))
        limits.check_array_size("The sinogram", (self.views, self.detectors))
        for name in self.lengths:
            self._set(name, checked_number(name, getattr(self, name)))
        for name in Geometry.lengths:
            if getattr(self, name) <= 0:
                raise InputError(f"{name} is {getattr(self, name):g}. Give a length above zero.")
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
    def scanned_radius(self) -> float:
        """Of the circle about the axis that the detector's longer side sweeps."""
        reach = np.abs(self.offsets).max() + self.axis_spacing / 2
        return float(reach / math.hypot(1, reach * self.divergence))

    @property
    def depths(self) -> tuple[float, float]:
        """The least and the greatest distance from the source to a pixel, in source distances."""
        reach = math.sqrt(2) * (self.half_width + self.pixel_size) * self.divergence
        return max(1 - reach, NEAREST_DEPTH), 1 + reach

    def slab(self, slices: range) -> Slab:
        """What it takes to reconstruct these slices. Only a cone needs other rows than their own."""
        return Slab(slices, self)

    def __getitem__(self, views: Views) -> Self:
        """The geometry of some of the views."""
        index = views if isinstance(views, slice) else np.asarray(views, None if np.size(views) else int)
        angles = np.atleast_1d(self.angles[index])
        if not len(angles):
            raise InputError(f"{views} selects none of the {self.views} views. Select at least one.")
        angles.flags.writeable = False
        subset = copy.copy(self)
        subset._set("angles", angles)
        return subset

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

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
        kind = {"cone": ConeBeam, "fan": FanBeam, "parallel": ParallelBeam}[values["beam"]]
        if isinstance(values.get("slices"), list | tuple):
            values = {**values, "slices": range(*values["slices"])}
        return kind(**{name: value for name, value in values.items() if name != "beam"})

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

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParallelBeam(Geometry):
    """Parallel rays: ASTRA's `parallel`."""

    beam = "parallel"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PointSource(Geometry):
    """What fan and cone beams share: a point source and a flat detector.

    Args:
        source_distance: From the source to the axis.
        detector_distance: From the axis to the detector.
    """

    source_distance: float
    detector_distance: float

    lengths: ClassVar[tuple[str, ...]] = (*Geometry.lengths, "source_distance", "detector_distance")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.source_distance <= self.half_width:
            raise InputError(
                f"source_distance is {self.source_distance:g}, so the source is inside the image, which "
                f"reaches {self.half_width:g} from the axis. Give all lengths in one unit, or a smaller "
                "image_size."
            )
        if self.detector_distance < 0:
            raise InputError(
                f"detector_distance is {self.detector_distance:g}. Give the distance from the axis to the "
                "detector, zero or more."
            )

    @property
    def magnification(self) -> float:
        return (self.source_distance + self.detector_distance) / self.source_distance

    @property
    def divergence(self) -> float:
        return 1 / self.source_distance


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FanBeam(PointSource):
    """One detector row, level with the source: ASTRA's `fanflat`."""

    beam = "fan"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConeBeam(PointSource):
    """A volume [slice, row, column] and its data [detector row, view, column]: ASTRA's `cone`.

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

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("rows", checked_count("rows", self.rows, limits.MAX_DETECTORS))
        self._set("_all_rows", self.slices is None)
        self._set("slices", range(self.rows) if self.slices is None else checked_slices(self.slices))
        for name in ("row_spacing", "source_row", "roll"):
            if getattr(self, name) is not None or name == "roll":
                self._set(name, checked_number(name, getattr(self, name)))
        if self.row_height <= 0:
            raise InputError(f"row_spacing is {self.row_height:g}. Give a length above zero.")
        if abs(self.plane_row) > 10 * limits.MAX_DETECTORS:
            raise InputError(f"source_row is {self.plane_row:g}, far from any detector. Count it in rows.")
        if abs(self.roll) > MAX_ROLL:
            raise InputError(
                f"roll is {self.roll:g}, or {math.degrees(self.roll):.0f}°. Give it in radians, and turn the "
                "frames first if the detector lay on its side."
            )

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.rows, self.views, self.detectors

    @property
    def image_shape(self) -> tuple[int, ...]:
        return len(self.slices), self.image_size, self.image_size

    @property
    def plane_row(self) -> float:
        """`source_row`, with None resolved."""
        return (self.rows - 1) / 2 if self.source_row is None else self.source_row

    @property
    def row_height(self) -> float:
        """`row_spacing`, with None resolved."""
        return self.detector_spacing if self.row_spacing is None else self.row_spacing

    @property
    def slice_spacing(self) -> float:
        return self.row_height / self.magnification / math.cos(self.roll)

    @property
    def fan(self) -> FanBeam:
        """The geometry of a row that is level with the source."""
        return FanBeam(**{field.name: getattr(self, field.name) for field in dataclasses.fields(FanBeam)})

    @property
    def cosines(self) -> NDArray[np.float64]:
        """[row, column]: of each ray's angle to the central ray."""
        heights = (np.arange(self.rows) - self.plane_row) * self.row_height / self.magnification
        return 1 / np.hypot(1, np.hypot(heights[:, None], self.offsets) * self.divergence)

    @property
    def stretches(self) -> NDArray[np.float64]:
        """[row, column]: each ray's length over that of its shadow in the source's plane."""
        return np.cos(self.fan_angles) / self.cosines

    @property
    def complete_slices(self) -> range:
        """Those whose scanned circle is on the detector in every view. The range may be empty."""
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
        """The slices that the rays to these rows cross."""
        return self._scaled(rows, self.depths, before=self._blur, after=0)

    def slab(self, slices: range) -> Slab:
        shadow = self.shadow(checked_slices(slices))
        # Past the detector's ends its last rows may be continued, and a roll mixes several into those.
        margin = math.ceil(2 * self._blur) + 1
        rows = range(max(0, min(shadow.start, self.rows - margin)), min(self.rows, max(shadow.stop, margin)))
        return Slab(rows, self.replace(slices=slices).cropped(rows))

    def cropped(self, rows: range) -> Self:
        """The same slices with only these rows, which may pass the detector's ends. Both count anew."""
        slices = range(self.slices.start - rows.start, self.slices.stop - rows.start)
        return self.replace(rows=len(rows), source_row=self.plane_row - rows.start, slices=slices)

    def replace(self, **changes: Any) -> Self:
        return super().replace(**({"slices": None} if vars(self)["_all_rows"] else {}) | changes)

    def scaled(self, factor: float) -> Self:
        return super().scaled(factor).replace(row_spacing=self.row_spacing and self.row_spacing * factor)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"slices": [self.slices.start, self.slices.stop]}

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
        return *super()._key(), self.rows, self.row_height, self.plane_row, self.roll, self.slices
