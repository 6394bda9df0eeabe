"""Geometries to and from ASTRA and ODL, which are imported only when needed.

Angles and sinograms mean the same in all three. Images do in ASTRA; ODL indexes them [x, y] with y upwards.
Volumes need converting for both, since ASTRA's y runs upwards too in three dimensions.
"""

from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.physics.convert.vectors import (
    TOLERANCE,
    from_cone_vectors,
    from_vectors,
    to_vectors,
)
from n2i.physics.geometry import ConeBeam, FanBeam, Geometry, Grid, ParallelBeam, VectorBeam

Image = TypeVar("Image", torch.Tensor, NDArray[Any])

KINDS = [f"{beam}{form}" for form in ("", "_vec") for beam in ("parallel", "fanflat", "parallel3d", "cone")]


def to_astra(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
    """ASTRA's projection geometry and volume geometry. An off-centre axis needs its `_vec` kinds."""
    import astra

    if isinstance(geometry, ConeBeam):
        return _cone_to_astra(geometry)
    if isinstance(geometry, VectorBeam):
        return _vectors_to_astra(geometry)
    geometry = geometry.plane
    reach = geometry.half_width
    volume = astra.create_vol_geom(*geometry.image_shape, -reach, reach, -reach, reach)
    kind = "fanflat" if isinstance(geometry, FanBeam) else "parallel"
    if not geometry.is_centered:
        return astra.create_proj_geom(f"{kind}_vec", geometry.detectors, to_vectors(geometry)), volume
    arguments = [geometry.detector_spacing, geometry.detectors, geometry.angles.copy()]
    if isinstance(geometry, FanBeam):
        arguments += [geometry.source_distance, geometry.detector_distance]
    return astra.create_proj_geom(kind, *arguments), volume


def from_astra(projection: Mapping[str, Any], volume: Mapping[str, Any]) -> Geometry:
    """From any of ASTRA's beams. A volume's is a `ConeBeam` if it can be, and otherwise a `VectorBeam`."""
    kind = projection.get("type")
    if kind not in KINDS:
        raise InputError(
            f"The ASTRA geometry's type is {kind!r}. Give a projection geometry ({', '.join(KINDS)}), then "
            "the volume geometry."
        )
    if kind.startswith(("cone", "parallel3d")) != ("GridSliceCount" in volume):
        raise InputError(f"The volume does not suit the geometry {kind!r}. Only a 3D geometry's has slices.")
    shape = [volume[key] for key in ("GridColCount", "GridRowCount", "GridSliceCount") if key in volume]
    low, high = (
        [
            volume.get("option", {}).get(f"Window{end}{axis}", side * n / 2)
            for axis, n in zip("XYZ", shape, strict=False)
        ]
        for end, side in (("Min", -1), ("Max", 1))
    )
    if len(shape) == 3:
        vectors = projection if kind.endswith("_vec") else import_module("astra").geom_2vec(projection)
        detector = projection["DetectorRowCount"], projection["DetectorColCount"]
        return _volume(vectors["Vectors"], detector, kind.startswith("parallel"), shape, low, high)
    sizes = {"detectors": projection["DetectorCount"], **_grid(shape, low, high)}
    if kind.endswith("_vec"):
        return from_vectors(np.asarray(projection["Vectors"], float), kind == "fanflat_vec", sizes)
    sizes |= {"angles": projection["ProjectionAngles"], "detector_spacing": projection["DetectorWidth"]}
    if kind == "parallel":
        return ParallelBeam(**sizes)
    return FanBeam(
        **sizes,
        source_distance=projection["DistanceOriginSource"],
        detector_distance=projection["DistanceOriginDetector"],
    )


def to_odl(geometry: Geometry) -> Any:
    """ODL's `RayTransform`, on ASTRA's CPU projectors. It takes images as `image_to_odl` gives them."""
    odl, tomo = import_module("odl"), import_module("odl.applications.tomo")
    if not geometry.separable:
        raise InputError("ODL projects a volume only with CUDA. Use `to_astra`, or n2i's own transform.")
    geometry = geometry.plane
    if (np.diff(geometry.angles) <= 0).any():
        raise InputError("ODL takes only increasing angles. Sort the views and drop repeated ones.")
    if not (geometry.is_centered or isinstance(geometry, FanBeam)):
        raise InputError(
            f"center is {geometry.center:g}, but ODL's CPU projector ignores an off-centre axis in a "
            "parallel beam. Use n2i's own transform and FBP, or shift the sinogram to the middle."
        )
    reach, spacing = geometry.half_width, geometry.detector_spacing
    space = odl.uniform_discr([-reach] * 2, [reach] * 2, geometry.image_shape, dtype="float32")
    first = -(geometry.axis_column + 0.5) * spacing
    columns = odl.uniform_partition(first, first + geometry.detectors * spacing, geometry.detectors)
    # A single view needs some extent, which ODL's weights divide by.
    extent = {"max_pt": geometry.angles[0] + np.pi} if geometry.views == 1 else {}
    angles = odl.nonuniform_partition(geometry.angles.copy(), **extent)
    if isinstance(geometry, FanBeam):
        beam = tomo.FanBeamGeometry(angles, columns, geometry.source_distance, geometry.detector_distance)
    else:
        beam = tomo.Parallel2dGeometry(angles, columns)
    return tomo.RayTransform(space, beam, impl="astra_cpu")


def from_odl(transform: Any, space: Any = None) -> Geometry:
    """From ODL's `RayTransform` of any beam with a flat, evenly divided detector.

    Without CUDA, ODL makes no transform of a volume: give its geometry and the volume's space.
    """
    tomo = import_module("odl.applications.tomo")
    if space is None and not hasattr(transform, "domain"):
        raise InputError("An ODL geometry says nothing of the image. Give `from_odl(geometry, space)`.")
    space, beam = (transform.domain, transform.geometry) if space is None else (space, transform)
    if isinstance(beam.detector, tomo.Flat2dDetector) and beam.det_partition.is_uniform:
        return _volume_from_odl(beam, space, parallel=not isinstance(beam, tomo.ConeBeamGeometry))
    if not (isinstance(beam.detector, tomo.Flat1dDetector) and beam.det_partition.is_uniform):
        raise InputError("The ODL geometry has no flat, evenly divided detector. Give one that has.")
    fan = isinstance(beam, tomo.FanBeamGeometry)
    middle = beam.det_params.mid_pt.item()
    vectors = np.hstack(
        [
            beam.src_position(beam.angles) if fan else beam.det_to_src(beam.angles, middle),
            beam.det_point_position(beam.angles, middle),
            beam.det_axis(beam.angles) * beam.det_partition.cell_sides[0],
        ]
    )
    sizes = {"detectors": beam.det_partition.size, **_grid(space.shape, space.min_pt, space.max_pt)}
    return from_vectors(vectors, fan, sizes)


def image_to_odl(image: Image) -> Image:
    """[..., row, column] to ODL's [..., x, y]."""
    return _turned(image, -1)


def image_from_odl(image: Image) -> Image:
    """ODL's [..., x, y] to [..., row, column]."""
    return _turned(image, 1)


def volume_to_astra(volume: Image) -> Image:
    """[..., slice, row, column] to ASTRA's [..., z, y, x], and back. The data need no conversion."""
    return volume.flip(-2) if isinstance(volume, torch.Tensor) else np.flip(volume, -2).copy()


volume_from_astra = volume_to_astra


def volume_from_odl(volume: Image) -> Image:
    """ODL's [..., x, y, z] to [..., slice, row, column]."""
    return volume_from_astra(volume.swapaxes(-1, -3))


def data_from_odl(data: Image) -> Image:
    """A cone's [..., view, column, row] in ODL to [..., detector row, view, column]."""
    return data.swapaxes(-1, -2).swapaxes(-2, -3)


def _cone_to_astra(geometry: ConeBeam) -> tuple[dict[str, Any], dict[str, Any]]:
    import astra

    reach, size, slices = geometry.half_width, geometry.image_size, geometry.slices
    heights = ((k - 0.5 - geometry.plane_row) * geometry.slice_spacing for k in (slices.start, slices.stop))
    volume = astra.create_vol_geom(size, size, len(slices), -reach, reach, -reach, reach, *heights)
    shape = geometry.rows, geometry.detectors
    if geometry.roll or not geometry.is_centered or geometry.plane_row != (geometry.rows - 1) / 2:
        return astra.create_proj_geom("cone_vec", *shape, geometry.vectors), volume
    pitch = geometry.detector_spacing, geometry.row_height
    distances = geometry.source_distance, geometry.detector_distance
    return astra.create_proj_geom("cone", *pitch, *shape, geometry.angles.copy(), *distances), volume


def _vectors_to_astra(geometry: VectorBeam) -> tuple[dict[str, Any], dict[str, Any]]:
    import astra

    (count, rows, columns), grid = geometry.image_shape, geometry.grid
    reach = np.multiply(grid.shape, grid.voxel_size) / 2
    ends = np.column_stack([grid.middle - reach, grid.middle + reach])[::-1].ravel().tolist()
    kind = "parallel3d_vec" if geometry.parallel else "cone_vec"
    projection = astra.create_proj_geom(kind, geometry.rows, geometry.detectors, geometry.vectors)
    return projection, astra.create_vol_geom(rows, columns, count, *ends)


def _volume_from_odl(beam: Any, space: Any, parallel: bool) -> Geometry:
    """Where there are several angles, as with Euler's, the views are their grid's points in C order."""
    turns, centre = beam.motion_grid.points().T, beam.det_params.mid_pt
    turns = turns[0] if len(turns) == 1 else list(turns)
    steps = beam.det_axes(turns) * beam.det_partition.cell_sides[:, None]
    source = -beam.det_to_src(turns, centre) if parallel else beam.src_position(turns)
    vectors = np.hstack([source, beam.det_point_position(turns, centre), steps[:, 0], steps[:, 1]])
    return _volume(vectors, beam.det_partition.shape[::-1], parallel, space.shape, space.min_pt, space.max_pt)


def _volume(vectors: Any, detector: Any, parallel: bool, shape: Any, low: Any, high: Any) -> Geometry:
    """`detector` is its rows and columns. The window's shape and corners are (x, y, z)."""
    vectors, sizes = np.asarray(vectors, float), {"rows": int(detector[0]), "detectors": int(detector[1])}
    if not parallel:
        with suppress(InputError):
            return from_cone_vectors(vectors, sizes | _grid(shape, low, high), (low[2], high[2], shape[2]))
    grid = Grid(list(shape)[::-1], (np.subtract(high, low) / shape)[::-1], np.add(high, low)[::-1] / 2)
    return VectorBeam(vectors=vectors, **sizes, grid=grid, parallel=parallel)


def _turned(image: Image, quarters: int) -> Image:
    if isinstance(image, torch.Tensor):
        return torch.rot90(image, quarters, (-2, -1)).contiguous()
    return np.ascontiguousarray(np.rot90(image, quarters, (-2, -1)))


def _grid(shape: Any, low: Any, high: Any) -> dict[str, Any]:
    """`image_size` and `pixel_size` of a window from the corner `low` to the corner `high`."""
    reach = float(high[0])
    if shape[0] != shape[1] or not np.allclose([-low[0], -low[1], high[1]], reach, rtol=TOLERANCE, atol=0):
        raise InputError(
            f"The image has {shape[0]} × {shape[1]} pixels from ({low[0]:g}, {low[1]:g}) to ({high[0]:g}, "
            f"{high[1]:g}). Give a square one that is centred on the axis."
        )
    return {"image_size": int(shape[0]), "pixel_size": 2 * reach / shape[0]}
