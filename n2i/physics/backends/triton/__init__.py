"""The GPU back end: Triton kernels, one launch for each call, on the tensor's device and current stream.

The kernels are imported on first use, since Triton decides then whether to compile or to interpret them.
"""

from importlib.util import find_spec

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.physics.geometry import NEAREST_DEPTH, ConeBeam, Geometry
from n2i.physics.resident import resident

BEAMS = dict.fromkeys(("parallel", "fan", "cone"), __name__)  # in a cone they interpolate between layers too
BEAMS["vector"] = f"{__name__}.vector"
# A program's layers and points. Each thread takes one point, whose geometry serves all its layers.
TILE, CONE_TILE = (1, 128), (4, 128)
INTERPRETED_TILE = (16, 2**14)  # at most; the interpreter's time goes with the number of programs


def supports(device: torch.device) -> bool:
    """Whether Triton is installed, and the device is a GPU or else the interpreter is on."""
    if find_spec("triton") is None:
        return False
    return device.type == "cuda" or (device.type == "cpu" and is_interpreted())


def is_interpreted() -> bool:
    from triton import knobs

    return bool(knobs.runtime.interpret)


def project(x: Tensor, geometry: Geometry) -> Tensor:
    return _launch("project", x, geometry, geometry.sinogram_shape)


def transpose(y: Tensor, geometry: Geometry) -> Tensor:
    return _launch("transpose", y, geometry, geometry.image_shape)


def backproject(y: Tensor, geometry: Geometry, power: int) -> Tensor:
    return _launch("backproject", y, geometry, geometry.image_shape, power)


def backproject_transpose(x: Tensor, geometry: Geometry, power: int) -> Tensor:
    return _launch("backproject_transpose", x, geometry, geometry.sinogram_shape, power)


def workspace(operator: str, geometry: Geometry, views: int, batch: int) -> float:
    return 0


def _launch(name: str, source: Tensor, geometry: Geometry, shape: tuple[int, ...], power: int = 0) -> Tensor:
    """A cone's layers are its slices or detector rows. In other beams the batch takes their place."""
    from n2i.physics.backends.triton import kernels

    result = source.new_empty(len(source), *shape)
    if not len(source):
        return result
    is_cone = not geometry.separable
    slices, rows = (geometry.image_shape[0], geometry.sinogram_shape[0]) if is_cone else [len(source)] * 2
    volumes = len(source) if is_cone else 1
    layers, points = result.shape[-3], shape[-2] * shape[-1]
    tile = _interpreted_tile(layers, points) if is_interpreted() else CONE_TILE if is_cone else TILE
    programs = volumes * -(-layers // tile[0]) * -(-points // tile[1])
    tensors = source.contiguous(), result, resident(_table, geometry, like=source)
    counts = geometry.image_size, geometry.views, geometry.detectors, slices, rows
    with torch.cuda.device_of(source):  # Triton launches on the current device, whichever holds the tensors
        getattr(kernels, name)[(programs,)](*tensors, *counts, power, is_cone, *tile)
    return result


def _interpreted_tile(*counts: int) -> tuple[int, ...]:
    limits = zip(counts, INTERPRETED_TILE, strict=True)
    return tuple(min(1 << (count - 1).bit_length(), limit) for count, limit in limits)


def _table(geometry: Geometry) -> NDArray[np.float64]:
    """The `sampling.ScanFields`, then each view's cosine and sine. Arguments would all be float32."""
    pixel, divergence = geometry.pixel_size, geometry.divergence
    plane = [pixel, geometry.axis_column, geometry.axis_spacing / pixel, divergence * pixel, NEAREST_DEPTH]
    height = [0.0, 0.0, 0.0]
    if isinstance(geometry, ConeBeam):
        level = geometry.plane_row
        height = [level, level - geometry.slices.start, geometry.slice_spacing * divergence]
    turns = np.column_stack([np.cos(geometry.angles), np.sin(geometry.angles)])
    return np.concatenate([plane, height, turns.ravel()])
