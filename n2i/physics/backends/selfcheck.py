"""Trying a back end on a tiny scan before it is trusted with a real one."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from n2i.physics.backends import plain_torch
from n2i.physics.geometry import ConeBeam, Geometry, Grid, ParallelBeam, VectorBeam

if TYPE_CHECKING:
    from n2i.physics.backends import Kernels

TOLERANCE = 1e-4  # the largest relative error of a back end that has the reference's discretisation

# Nothing in them is symmetric, and every size leaves the GPU's tiles partly filled.
PARALLEL = ParallelBeam(
    angles=np.array([0.3, 1.9, 4.1]),
    detectors=45,
    detector_spacing=0.5,
    image_size=13,
    pixel_size=0.7,
    center=20.6,
)
CONE = ConeBeam(
    **{name: value for name, value in PARALLEL.to_dict().items() if name != "beam"},
    source_distance=21.0,
    detector_distance=8.0,
    rows=6,
    row_spacing=0.9,
    source_row=1.7,
    slices=range(1, 6),
)
VECTOR = VectorBeam(  # its views run mostly along y, x and z
    vectors=np.concatenate(
        [np.roll([[0.9, -21, 4], [1, 8, -2], [0.5, 0, 0.1], [-0.2, 0.1, 1.3]], -k, 1) for k in range(3)]
    ).reshape(3, 12),
    rows=9,
    detectors=21,
    grid=Grid((5, 13, 11), (0.9, 0.7, 0.6), (0.3, -0.5, 0.2)),
)
SCANS = {geometry.beam: geometry for geometry in (PARALLEL, CONE.fan, CONE, VECTOR)}


class Outcome(NamedTuple):
    """The largest relative error, and what is wrong if anything is."""

    error: float
    fault: str | None = None


def check(backend: "Kernels", device: torch.device, beam: str, tolerance: float = TOLERANCE) -> Outcome:
    """Compare its four operators on the device with plain torch's in float64 on the CPU."""
    # A new thread has none of the caller's autocast, default device or `torch.func` transforms.
    with ThreadPoolExecutor(1) as thread:
        try:
            errors = thread.submit(_errors, backend, device, beam).result()
        except torch.OutOfMemoryError:  # no fault of the back end's, and not to be remembered as one
            raise
        except Exception as error:  # a compiler, a driver or a library may raise anything
            return Outcome(np.nan, described(error))
    for what, found in errors.items():
        if not found <= tolerance:
            return Outcome(found, f"{what} differs from the reference by {found:.2g} of its norm")
    return Outcome(max(errors.values()))


def described(error: Exception) -> str:
    """In one line. Triton ends its messages with the cause, and torch begins with it."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {' … '.join(dict.fromkeys(lines[:1] + lines[-1:]))}".rstrip(".: ")


def operators(
    backend: "Kernels", geometry: Geometry
) -> dict[str, tuple[Callable[..., Tensor], tuple[int, ...]]]:
    """Each of its linear maps, with the shape that it takes."""
    image, data = geometry.image_shape, geometry.sinogram_shape
    return {
        "project": (partial(backend.project, geometry=geometry), image),
        "transpose": (partial(backend.transpose, geometry=geometry), data),
        "backproject": (partial(backend.backproject, geometry=geometry, power=2), data),
        "backproject_transpose": (partial(backend.backproject_transpose, geometry=geometry, power=2), image),
    }


def _errors(backend: "Kernels", device: torch.device, beam: str) -> dict[str, float]:
    errors, reference = {}, operators(cast("Kernels", import_module(plain_torch.BEAMS[beam])), SCANS[beam])
    for name, (operator, shape) in operators(backend, SCANS[beam]).items():
        given = blobs(shape)
        found, expected = operator(given.float().to(device)).cpu(), reference[name][0](given)
        errors[f"`{name}` in a {beam} beam"] = float((found - expected).norm() / expected.norm())
    return errors


def blobs(shape: tuple[int, ...]) -> Tensor:
    """Two different ones, off the middle. They are smooth, so that all ray models nearly agree on them."""
    places = np.stack(np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij"))
    blobs = [np.exp(-6 * ((places - centre) ** 2).sum(0)) for centre in (-0.35, 0.2)]
    return torch.from_numpy(np.stack(blobs))
