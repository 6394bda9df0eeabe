"""A circular scan as ASTRA's vectors, and back. ODL's geometries come by the same way."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.physics.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam

# How far vectors may stray from a circular scan, relative to their length. They are often stored as float32.
TOLERANCE = 1e-5
SLICE_TOLERANCE = 0.01  # of a slice's thickness


def _axes(angles: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Unit vectors [view, 2] across the detector, and along the central ray."""
    cos, sin = np.cos(angles), np.sin(angles)
    return np.stack([cos, sin], 1), np.stack([-sin, cos], 1)


def to_vectors(geometry: Geometry) -> NDArray[np.float64]:
    """ASTRA's rows: the source (or the way to it), the detector's middle, the step to the next column."""
    across, along = _axes(geometry.angles)
    step = across * geometry.detector_spacing
    middle = step * ((geometry.detectors - 1) / 2 - geometry.axis_column)
    if isinstance(geometry, FanBeam):
        source = -geometry.source_distance * along
        return np.hstack([source, middle + geometry.detector_distance * along, step])
    return np.hstack([-along, middle, step])


def from_vectors(vectors: NDArray[np.float64], fan: bool, sizes: dict[str, Any]) -> Geometry:
    source, middle, step = vectors[:, 0:2], vectors[:, 2:4], vectors[:, 4:6]
    angles = np.unwrap(np.arctan2(step[:, 1], step[:, 0]))
    across, along = _axes(angles)

    def constant(what: str, points: Any, axis: Any, scale: float) -> float:
        values = (points * axis).sum(1)
        if not np.ptp(values) <= TOLERANCE * scale:
            raise InputError(f"The {what} changes from view to view. Give a circular scan.")
        return float(values.mean())

    spacing = constant("detector spacing", step, across, np.abs(step).max())
    size = np.abs(middle).max() + spacing * sizes["detectors"]
    shift = constant("detector's shift", middle, across, size) / spacing
    if np.abs((source * across).sum(1)).max() > TOLERANCE * np.abs(source).max():
        raise InputError("The detector is tilted against the ray through the axis. Resample it square to it.")
    center = None if abs(shift) * spacing <= TOLERANCE * size / 10 else (sizes["detectors"] - 1) / 2 - shift
    sizes = sizes | {"angles": angles, "detector_spacing": spacing, "center": center}
    if not fan:
        return ParallelBeam(**sizes)
    source_distance = constant("source's distance", source, -along, np.abs(source).max())
    if source_distance < 0:
        raise InputError("The detector's columns count backwards. Reverse them, and the sinogram's columns.")
    distance = constant("detector's distance", middle, along, size)
    distance = 0.0 if abs(distance) <= TOLERANCE * size else distance  # rounding may leave it below zero
    return FanBeam(**sizes, source_distance=source_distance, detector_distance=distance)


def from_cone_vectors(
    vectors: NDArray[np.float64], sizes: dict[str, Any], heights: tuple[float, float, int]
) -> ConeBeam:
    """`heights` are the volume's lower and upper end, and its number of slices. What is no cone raises."""
    source, middle, column, row = np.split(vectors, 4, axis=1)
    size = float(np.abs(source).max())
    if not np.ptp(source[:, 2]) <= TOLERANCE * size:
        raise InputError("The source's height changes.")
    angles = np.unwrap(np.arctan2(source[:, 0], -source[:, 1]))
    frame = np.stack(
        [*(np.pad(axis, ((0, 0), (0, 1))) for axis in _axes(angles)), np.tile([0, 0, 1], (len(angles), 1))], 1
    )
    source, middle, column, row = (
        _turning_with(frame, what, points, size if what.endswith("place") else float(np.abs(points).max()))
        for what, points in zip(
            ("source's place", "detector's place", "column step", "row step"),
            (source, middle, column, row),
            strict=True,
        )
    )
    spacing, height = float(np.linalg.norm(column)), float(np.linalg.norm(row))
    if (
        max(abs(column[1]) / spacing, abs(row[1]) / height, abs(column @ row) / spacing / height)
        > 10 * TOLERANCE
    ):
        raise InputError("The detector is tilted against the ray through the axis.")
    if column[0] <= 0 or row[2] <= 0:
        raise InputError("The detector's columns or rows count backwards.")
    shift = middle - [0, 0, source[2]]
    offsets = [
        _rounded(float(shift @ step) / length**2, TOLERANCE * size / length / 10)
        for step, length in ((column, spacing), (row, height))
    ]
    geometry = ConeBeam(
        **sizes,
        angles=angles,
        detector_spacing=spacing,
        row_spacing=height,
        source_distance=-source[1],
        detector_distance=_rounded(middle[1], TOLERANCE * size),
        center=(sizes["detectors"] - 1) / 2 - offsets[0],
        source_row=(sizes["rows"] - 1) / 2 - offsets[1],
        roll=_rounded(math.atan2(column[2], column[0]), TOLERANCE / 10),
    )
    return geometry.replace(slices=_slices(geometry, source[2], *heights))


def _turning_with(
    frame: NDArray[np.float64], what: str, points: NDArray[np.float64], scale: float
) -> NDArray[np.float64]:
    """The points as (across the detector, along the central ray, up): the same in all views."""
    local = np.einsum("vij,vj->vi", frame, points)
    if not np.ptp(local, axis=0).max() <= 10 * TOLERANCE * scale:
        raise InputError(f"The {what} changes from view to view.")
    return local.mean(0)


def _rounded(value: float, tolerance: float) -> float:
    return 0.0 if abs(value) <= tolerance else float(value)


def _slices(geometry: ConeBeam, source: float, low: float, high: float, count: int) -> range:
    first, stop = ((end - source) / geometry.slice_spacing + geometry.plane_row + 0.5 for end in (low, high))
    slices = range(round(first), round(first) + count)
    if max(abs(first - slices.start), abs(stop - slices.stop)) > SLICE_TOLERANCE:
        raise InputError("The slices do not lie where the axis projects on the detector's rows.")
    return slices
