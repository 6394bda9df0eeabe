"""What the reader of a format hands to the calibration."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from n2i.physics.geometry import Grid
from n2i.scans.frames import Array, Frames, Views

Origin: TypeAlias = Literal["given", "read", "measured", "assumed"]
NAMED = 6  # runs, in a finding
MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6, "angstrom": 1e-7, "inch": 25.4}
LENGTHS = ("source_distance", "detector_distance", "detector_spacing", "row_spacing", "propagation", "rise")


class Step(NamedTuple):
    """One step of reading or calibration, what it found or did, and on whose word."""

    name: str
    finding: str
    origin: Origin


def origin_of(given: object) -> Origin:
    """Of a choice that the data settle unless the user makes it."""
    return "measured" if given is None else "given"


def named_runs(indices: Views, name: Callable[[int], str] = str) -> str:
    """The first few runs of rising indices, for a finding: '3, 7 to 12'."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    named = [" to ".join(map(name, sorted({run[0], run[-1]}))) for run in runs[:NAMED]]
    return ", ".join(named) + ", …" * (len(runs) > NAMED)


class Reference(NamedTuple):
    """A data set's own reconstruction of detector row `row`, in our orientation and units."""

    image: Array
    pixel_size: float
    row: int
    path: Path


class Fields(NamedTuple):
    """Flats or darks, before they are averaged."""

    frames: Frames
    names: Sequence[str] | None = None  # of each frame, for messages. None numbers them
    times: NDArray[Any] | None = None  # of each frame, counted in projections: -0.5 is before the first
    exposure: float = 1.0  # of each frame, over that of a projection


class Files(NamedTuple):
    """Where a description says that its images are."""

    folder: Path
    stems: str = ""  # a regular expression for the projections' names, whose one group is the number
    flats: tuple[Path, ...] = ()
    darks: tuple[Path, ...] = ()


class Orientation(NamedTuple):
    """How stored frames become ours: first the flips, then the transposition."""

    flip_rows: bool = False
    flip_columns: bool = False
    transpose: bool = False

    def turned(self, quarters: int) -> Orientation:
        """This, followed by quarter turns that are clockwise when row 0 is on top."""
        rows, columns, transpose = self
        for _ in range(quarters % 4):
            rows, columns, transpose = rows ^ (not transpose), columns ^ transpose, not transpose
        return Orientation(rows, columns, transpose)


@dataclass(frozen=True)
class Angles:
    """Angles as a file states them: a list or, where `listed` is None, the first and the last or step."""

    source: str
    listed: NDArray[np.float64] | None = None
    ends: tuple[float, float] = (0.0, 0.0)
    unit: str | None = None
    origin: Origin = "read"
    closing: float | None = None  # of one more view, which the scanner may have taken without listing it
    step: float | None = None  # from one view to the next, starting at `ends[0]`
    reversed: bool = False  # whether the format counts them against our direction


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What a file says of the scanner. None is what it leaves open."""

    source: str
    origin: Origin = "read"
    beam: str | None = None  # "parallel", "fan" or "cone"
    angles: Angles | None = None
    detector_spacing: float | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    unit: str | None = None
    center: float | None = None
    source_row: float | None = None  # the detector row in the plane of the source's orbit
    row_spacing: float | None = None
    roll: float | None = None  # radians, as `ConeBeam` defines it
    rise: float | None = None  # of a helix's source in one turn, towards later slices
    helix: str | None = None  # what says that it is one, where the rise is not stated
    tilt: float | None = None  # radians, by which laminography's rays climb
    vectors: NDArray[np.float64] | None = None  # as `VectorBeam` takes them. `angles` then numbers them
    grid: Grid | None = None
    energy: float | None = None  # keV
    propagation: float | None = None  # from the object to the detector, in `unit`, for phase retrieval
    air: float | None = None  # the count of an unattenuated ray
    frame_shape: tuple[int, int] | None = None
    name: str | None = None  # that the projections' file names start with
    files: Files | None = None
    orientation: Orientation | None = None  # all else describes the frames after it
    warnings: tuple[str, ...] = ()

    def updated(self, other: Setup | None) -> Setup:
        """This setup, with all that the other one states."""
        if other is None:
            return self
        stated = {name: value for name, value in vars(other).items() if value is not None}
        stated["warnings"] = self.warnings + other.warnings
        if (self.center is not None or self.roll) and other.center is other.roll is other.source_row is None:
            stated["origin"] = self.origin  # a scanner's axis is checked against the data; a user's is not
        if other.detector_spacing is not None:
            stated |= {"unit": other.unit, "row_spacing": other.row_spacing}
        if other.detector_spacing is not None and other.unit is None:  # then its lengths may be in any unit
            stated["propagation"] = other.propagation
        return dataclasses.replace(self, **(self._lengths_in(other.unit) | stated))

    def _lengths_in(self, unit: str | None) -> dict[str, Any]:
        if self.unit not in MILLIMETRES or unit not in MILLIMETRES:
            return {}
        scale = MILLIMETRES[self.unit] / MILLIMETRES[unit]
        return {name: length * scale for name in LENGTHS if (length := getattr(self, name)) is not None}


@dataclass(kw_only=True)
class RawScan:
    """A scan as it is stored.

    A format's reader gives `flats`, `darks` and `shifts`. From them `read_raw` makes the mean frames
    [row, column] that the calibration takes: `flat`, `dark` and `flats_in_time`.
    """

    format: str
    frames: Frames
    setup: Setup
    flats: Fields | None = None
    darks: Fields | None = None
    shifts: NDArray[Any] | None = None  # [view, 2]: the rows and columns that each view is to be moved by
    flat: Array | None = None
    dark: Array | None = None
    values: str | None = None  # as in `ScanSettings`, where the format settles it
    layout: str | None = None
    usual_angles: Angles | None = None  # the format's default, for views that state none and do not tell
    positions: NDArray[Any] | None = None  # of the frames in a numbered series that has gaps
    reference: Reference | None = None
    flats_in_time: list[tuple[float, Array]] = field(default_factory=list)  # (at which frame, mean flat)
    times: int = 1  # of a dynamic scan, of which `frames` is one
    files: tuple[Path, ...] = ()  # that were read, which `read_raw` finds out
    steps: list[Step] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
