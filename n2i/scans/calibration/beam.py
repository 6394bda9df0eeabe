"""From a file's setup to the rays of one detector row."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.physics.geometry import Geometry
from n2i.scans.raw import RawScan, Step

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
    pitch = {} if setup.row_spacing is None else {"row_spacing": setup.row_spacing}
    for name, length in (lengths | pitch).items():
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


def _describe(geometry: Geometry, raw: RawScan) -> Step:
    setup = raw.setup
    if setup.detector_spacing is None:
        finding = "Parallel beam. No pixel size is stated, so lengths are in detector columns."
        return Step("Geometry", finding, setup.origin)
    unit = f" {setup.unit}" if setup.unit else ""
    finding = f"{str(setup.beam).capitalize()} beam, with columns of {geometry.detector_spacing:.6g}{unit}"
    if geometry.divergence:
        finding += (
            f"; the source is {setup.source_distance:.6g}{unit} and the detector "
            f"{setup.detector_distance:.6g}{unit} from the axis, which magnifies "
            f"{geometry.magnification:.4g} times"
        )
    width = geometry.detectors * geometry.axis_spacing
    finding += f" ({setup.source}). At the axis, the field of view is {width:.4g}{unit} wide."
    return Step("Geometry", finding, setup.origin)
