"""From the stored detector to what is reconstructed: binning, the image grid and the volume's geometry."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from n2i import limits
from n2i.errors import InputError
from n2i.physics.coverage import is_offset
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.scans.calibration.placement import Placement
from n2i.scans.frames import Array
from n2i.scans.raw import RawScan, Step
from n2i.scans.scan import ConeRows
from n2i.scans.settings import ScanSettings
from n2i.scans.stages import Stage


class Layout(NamedTuple):
    """The fields of a `Scan` of these names, and the stages that make the stored rows fit them."""

    geometry: Geometry
    volume_geometry: Geometry
    row_spacing: float
    cone: ConeRows | None
    stages: list[Stage]


@dataclass(frozen=True)
class Upright:
    """The stage that turns each view until the axis runs down one column."""

    placement: Placement

    @property
    def margin(self) -> int:
        placed, roll = self.placement, math.radians(self.placement.roll)
        rise = abs(math.sin(roll)) * long_side(placed.geometry) / placed.aspect
        return math.ceil(rise) + 2  # the cubic's reach

    def __call__(self, block: Array, rows: range, border: int = 0) -> Array:
        import torch  # only here, so that reading an upright scan does not wait for it

        from n2i.physics.roll import upright

        placed = self.placement
        pivot = placed.pivot - rows.start + border, placed.geometry.axis_column + border
        return upright(torch.from_numpy(block), math.radians(placed.roll), pivot, placed.aspect).numpy()

    def moved(self, weights: Array, rows: range) -> Array:
        """The weights, turned with their views. The corners that come from outside the detector get none."""
        missing = np.pad(1 - weights, [(1, 1), (0, 0), (1, 1)], constant_values=1)
        return 1 - self(missing, rows, border=1)[1:-1, :, 1:-1].clip(0, 1)


def lay_out(placed: Placement, raw: RawScan, given: ScanSettings) -> Layout:
    """A cone keeps its roll, which its projector takes. The views of any other beam are turned upright."""
    binned = binned_placement(placed, given.row_binning, given.binning, raw.steps)
    geometry = volume = _with_image(binned.geometry, is_offset(placed.geometry), given.image_size, raw.steps)
    is_cone = raw.setup.beam == "cone" and placed.rows > 1
    turn = bool(placed.roll) and placed.rows > 1 and not is_cone
    if is_cone:
        volume = ConeBeam(
            **{name: value for name, value in geometry.to_dict().items() if name != "beam"},
            rows=binned.rows,
            row_spacing=binned.row_pitch,
            source_row=binned.pivot,
            roll=math.radians(placed.roll),
        )
    elif binned.cone and len(near := binned.plane_rows) < binned.rows:
        raw.warnings.append(
            f"The beam is described as a fan, so each of the {binned.rows} rows is a slice of its own. If "
            f"they share one source, that holds only for rows {near[0]} to {near[-1]}: write 'beam: cone'."
        )
    thickness = binned.row_pitch / geometry.magnification / math.cos(math.radians(placed.roll))
    stages: list[Stage | None] = [placed.realigned, Upright(placed) if turn else None]
    return Layout(geometry, volume, thickness, binned.cone, list(filter(None, stages)))


def long_side(geometry: Geometry) -> float:
    """From the axis to the farther edge of the detector, in columns."""
    return max(geometry.axis_column + 0.5, geometry.detectors - 0.5 - geometry.axis_column)


def binned_placement(placed: Placement, height: int, width: int, steps: list[Step]) -> Placement:
    geometry = placed.geometry
    rows, columns = placed.rows // height, geometry.detectors // width
    if columns < 2:
        raise InputError(f"--binning {width} leaves too few of the {geometry.detectors} columns. Bin less.")
    if rows < 1:
        raise InputError(f"--row_binning {height} leaves none of the {placed.rows} rows. Bin less.")
    if width > 1:
        steps.append(Step("Binning", f"Every {width} columns are averaged, which leaves {columns}.", "given"))
    if height > 1:
        finding = f"Every {height} rows are averaged, which leaves {rows}. Slices are numbered by those."
        steps.append(Step("Row binning", finding, "given"))
    geometry = geometry.binned(width)
    pivot = (placed.pivot - (height - 1) / 2) / height
    return replace(placed, geometry=geometry, rows=rows, row_pitch=placed.row_pitch * height, pivot=pivot)


def _with_image(geometry: Geometry, offset: bool, given: int | None, steps: list[Step]) -> Geometry:
    """One pixel for each column or, with an offset detector, for each that a full turn stands in for."""
    columns = math.ceil(2 * long_side(geometry) - 1e-6) if offset else geometry.detectors
    pixel, size = geometry.axis_spacing, min(columns, limits.MAX_IMAGE_SIZE)
    if size * pixel / math.sqrt(2) * geometry.divergence >= 1:  # its corners would reach the source
        size = max(1, min(size, int(2 * geometry.scanned_radius / pixel)))
    geometry = geometry.replace(image_size=size if given is None else given, pixel_size=pixel)
    finding = f"{geometry.image_size} × {geometry.image_size} pixels of {pixel:.6g}, centred on the axis."
    if offset:
        finding += f" The detector is offset, so the full turn sees {columns} columns' width."
    steps.append(Step("Image", finding, "read" if given is None else "given"))
    return geometry
