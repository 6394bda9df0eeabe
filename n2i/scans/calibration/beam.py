"""From a file's setup to a geometry: the beam, the cone and the image grid."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.physics.geometry import FanBeam, Geometry
from n2i.scans.overrides import Overrides
from n2i.scans.raw import RawScan, Step
from n2i.scans.scan import Cone

MAX_HALF_FAN = math.radians(75)  # past any scanner, so the lengths are in mixed units


def detector_geometry(path: Path, raw: RawScan, angles: NDArray[np.float64], steps: list[Step]) -> Geometry:
    """The rays, with the axis in the middle and an image of one pixel: both are settled later."""
    setup = raw.setup
    distances = {"source_distance": setup.source_distance, "detector_distance": setup.detector_distance}
    lengths: dict[str, Any] = {"detector_spacing": setup.detector_spacing}
    if setup.beam is None:
        raise InputError(
            f"{setup.source}: it names no beam. Add 'beam: cone', 'beam: fan' or 'beam: parallel'."
        )
    if setup.beam != "parallel":
        lengths |= distances
        if missing := [name for name, length in lengths.items() if length is None]:
            raise InputError(
                f"{setup.source}: a {setup.beam} beam needs {' and '.join(missing)}. Add a line for each."
            )
    elif setup.detector_spacing is None:
        lengths["detector_spacing"] = 1.0
    for name, length in lengths.items():
        if not (0 <= length < 1e12 if name == "detector_distance" else 1e-12 < length < 1e12):
            raise InputError(f"{setup.source}: {name} is {length:g}. Give a length above zero.")
    beam = "parallel" if setup.beam == "parallel" else "fan"  # of one row
    rays = {"beam": beam, "angles": angles, "detectors": raw.frames.shape[2], **lengths}
    geometry = Geometry.from_dict(rays | {"image_size": 1, "pixel_size": 1e-12})
    if geometry.fan_angles[-1] > MAX_HALF_FAN:
        raise InputError(
            f"{setup.source}: with these lengths the fan of {path} is "
            f"{2 * math.degrees(geometry.fan_angles[-1]):.0f}° wide, and the source is inside the object. "
            "Give source_distance, detector_distance and detector_spacing in one unit."
        )
    steps.append(_describe(geometry, raw))
    return geometry


def find_cone(raw: RawScan, geometry: Geometry, steps: list[Step]) -> Cone | None:
    rows, setup = raw.frames.shape[1], raw.setup
    if not isinstance(geometry, FanBeam) or rows == 1:
        return None
    cone = Cone(
        source_row=(rows - 1) / 2 if setup.source_row is None else setup.source_row,
        slope=(setup.row_spacing or geometry.detector_spacing) / geometry.magnification * geometry.divergence,
        reach=geometry.source_distance / geometry.scanned_radius,
    )
    near = cone.near_rows(rows)
    finding = (
        f"The source plane is at row {cone.source_row:g}. Rows {near[0]} to {near[-1]}, at cone angles up to "
        f"{max(map(cone.angle, near)):.2g}°, are near enough to be fan-beam slices."
    )
    steps.append(Step("Cone beam", finding, "guessed" if setup.source_row is None else setup.origin))
    return cone


def with_grid(geometry: Geometry, given: Overrides, steps: list[Step]) -> Geometry:
    """Bin the detector, and give the image one pixel for each of its columns."""
    binning = int(given.binning)
    columns = geometry.detectors // binning
    if columns < 2:
        raise InputError(f"--binning {binning} leaves too few of the {geometry.detectors} columns. Bin less.")
    if binning > 1:
        steps.append(
            Step("Binning", f"Every {binning} columns are averaged, which leaves {columns}.", "given")
        )
    geometry = geometry.replace(
        detectors=columns,
        detector_spacing=geometry.detector_spacing * binning,
        center=(geometry.axis_column - (binning - 1) / 2) / binning,
    )
    pixel, size = geometry.axis_spacing, min(columns, limits.MAX_IMAGE_SIZE)
    if size * pixel / math.sqrt(2) * geometry.divergence >= 1:  # its corners would reach the source
        size = max(1, min(size, int(2 * geometry.scanned_radius / pixel)))
    geometry = geometry.replace(
        image_size=size if given.image_size is None else given.image_size, pixel_size=pixel
    )
    finding = f"{geometry.image_size} × {geometry.image_size} pixels of {pixel:.6g}, centred on the axis."
    steps.append(Step("Image", finding, "read" if given.image_size is None else "given"))
    return geometry


def _describe(geometry: Geometry, raw: RawScan) -> Step:
    setup = raw.setup
    if setup.detector_spacing is None:
        finding = "Parallel beam. No pixel size is stated, so lengths are in detector columns."
        return Step("Geometry", finding, setup.origin)
    unit = f" {setup.unit}" if setup.unit else ""
    finding = f"{str(setup.beam).capitalize()} beam, with columns of {geometry.detector_spacing:.6g}{unit}"
    if isinstance(geometry, FanBeam):
        finding += (
            f"; the source is {geometry.source_distance:.6g}{unit} and the detector "
            f"{geometry.detector_distance:.6g}{unit} from the axis"
        )
    return Step("Geometry", f"{finding} ({setup.source}).", setup.origin)
