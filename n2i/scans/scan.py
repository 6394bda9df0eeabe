"""A measured scan, calibrated."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from n2i.errors import InputError
from n2i.fingerprints import fingerprint
from n2i.indices import parse_indices
from n2i.physics.geometry import Geometry, VolumeGeometry
from n2i.scans.frames import Array
from n2i.scans.raw import Reference, Step
from n2i.scans.sinograms import Projections


class ConeRows(NamedTuple):
    """How the rays to each detector row are tilted out of the plane of the source's orbit."""

    source_row: float
    slope: float  # the tangent of the cone angle, per row
    reach: float  # in rows; within it, a ray stays within one row's height of its slice across the object

    def angle(self, row: int) -> float:
        """In degrees."""
        return math.degrees(math.atan(abs(row - self.source_row) * self.slope))

    def near_rows(self, rows: int) -> list[int]:
        distances = [abs(row - self.source_row) for row in range(rows)]
        reach = max(self.reach, min(distances))
        return [row for row in range(rows) if distances[row] <= reach]


class Residuals(NamedTuple):
    """What a small copy, reconstructed and projected again, leaves of the views.

    Each figure is a root mean square, as a share of the copy's own.
    """

    by_view: Array
    by_column: Array  # at even steps across the detector
    by_row: dict[int, float]  # of the stored rows that were examined
    noise: float  # what it alone would leave


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scan:
    """What `read_scan` returns.

    Attributes:
        sinograms: Line integrals; `sinograms[row]` is [view, detector], `sinograms[a:b]` a block of rows,
            and `sinograms[a:b, views]` that block in some views.
        geometry: Of one of those sinograms, after binning. In a cone beam, of those near the source plane.
        volume_geometry: Of all of them: a `ConeBeam`, a `VectorBeam`, or else `geometry`.
        row_spacing: The thickness of a slice.
        steps: What was given, read, measured and assumed, in the order of the work.
        settings: The keywords of `read_scan` that give this scan again.
        truncated: Whether the object is wider than the detector.
        reference: The data set's own reconstruction, where one lies beside the scan.
        cone: None for parallel rays, and for a single row.
        warnings: What may make the result wrong.
        times: How many a dynamic scan has. This is one of them.
        unit: Of the lengths, where it is known.
        files: Every file that it was read from, in order: frames, fields, angles, descriptions, HDF5 links.
        residuals: How well the geometry explains the views. None if that was not checked.
    """

    path: Path
    format: str
    sinograms: Projections
    geometry: Geometry
    volume_geometry: Geometry
    row_spacing: float
    steps: list[Step]
    settings: dict[str, Any]
    truncated: bool
    reference: Reference | None
    cone: ConeRows | None
    warnings: list[str] = field(default_factory=list)
    times: int = 1
    unit: str | None = None
    files: tuple[Path, ...] = ()
    residuals: Residuals | None = None

    @property
    def weights(self) -> Projections:
        """Of each ray, indexed like `sinograms`: 1 if it was measured, and 0 if its value is filled in."""
        return self.sinograms.weights

    @property
    def stacked_geometry(self) -> VolumeGeometry:
        """`volume_geometry`, in three dimensions for every beam."""
        return self.volume_geometry.stacked(len(self.sinograms), self.row_spacing)

    @property
    def default_slices(self) -> list[int]:
        """The rows that `geometry` describes: all or, with a point source, those near its plane."""
        rows = len(self.sinograms)
        if not self.stacked_geometry.planar_rows:
            raise InputError(
                f"{self.path}: on its trajectory no detector row is the sinogram of a slice. Use `n2i "
                "reconstruct`, or a volume experiment."
            )
        return self.cone.near_rows(rows) if self.cone else list(range(rows))

    def fingerprint(self) -> str:
        """Changes whenever a file that the scan was read from does."""
        return fingerprint(self.files or [self.path], self.path)

    def select(self, text: str | None) -> list[int]:
        """The rows, in order, that text like `148` or `0:10,100:200:5` names. Ranges are Python's.

        None names all. Where the grid is placed apart from the detector, they are its slices.
        """
        count = len(self.stacked_geometry.all_slices)
        if text is None:
            return list(range(count))
        return parse_indices(
            "--slices", text, count, "row" if count == len(self.sinograms) else "slice", self.path
        )

    def cone_warning(self, rows: Iterable[int]) -> str | None:
        """A warning if some of the rows are too far from the source plane to be fan-beam slices."""
        near = self.default_slices
        far = set(rows).difference(near)
        if not self.cone or not far:
            return None
        worst = max(far, key=self.cone.angle)
        return (
            f"Row {worst} is at a cone angle of {self.cone.angle(worst):.2g}°. It is reconstructed as a "
            "fan-beam slice, which blurs and shifts whatever changes along the axis. The rows near the "
            f"source plane are {near[0]}:{near[-1] + 1}; {len(far)} of those asked for lie outside."
        )

    def __repr__(self) -> str:
        return f"<Scan {self.path}: {self.format}, {len(self.sinograms)} rows, {self.geometry}>"
