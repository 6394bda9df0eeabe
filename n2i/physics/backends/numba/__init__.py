"""The CPU back end: Numba kernels, threaded and vectorised, with no system matrix."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from n2i.physics.backends.numba import joseph, pixel_driven
from n2i.physics.backends.numba.packing import COSTS, packs
from n2i.physics.geometry import Geometry

BEAMS = {"parallel": __name__, "fan": __name__, "cone": f"{__name__}.cone", "vector": f"{__name__}.vector"}


def supports(device: torch.device) -> bool:
    """Any whose tensors have values: they are copied to the CPU."""
    return device.type != "meta"


def project(x: Tensor, geometry: Geometry) -> Tensor:
    return _run(joseph.project, x, geometry, _rays(geometry), to_image=False).mul_(geometry.pixel_size)


def transpose(y: Tensor, geometry: Geometry) -> Tensor:
    def kernel(*arguments: Any) -> None:
        joseph.transpose(*arguments, torch.get_num_threads())

    return _run(kernel, y, geometry, _rays(geometry), to_image=True).mul_(geometry.pixel_size)


def backproject(y: Tensor, geometry: Geometry, power: int) -> Tensor:
    return _run(
        pixel_driven.backproject, y, geometry, _beam(geometry, power), to_image=True, border=joseph.BORDER
    )


def backproject_transpose(x: Tensor, geometry: Geometry, power: int) -> Tensor:
    return _run(
        pixel_driven.transpose, x, geometry, _beam(geometry, power), to_image=False, border=joseph.BORDER
    )


@lru_cache(maxsize=256)
def workspace(operator: str, geometry: Geometry, views: int, batch: int) -> float:
    """The widest pack. How some of the views fill the lanes depends on which they are."""
    size, columns = (length + 2 * joseph.BORDER for length in (geometry.image_size, geometry.detectors))
    if views < geometry.views:
        return max(COSTS) * (size**2 + views * columns)
    return max(pack.width * (size**2 + len(pack.plan.angles) * columns) for pack in packs(geometry, batch))


def _rays(geometry: Geometry) -> tuple[Any, ...]:
    return geometry.offsets / geometry.pixel_size, geometry.divergence * geometry.pixel_size


def _beam(geometry: Geometry, power: int) -> tuple[Any, ...]:
    pixel = geometry.pixel_size
    return ((geometry.divergence * pixel, pixel / geometry.axis_spacing, geometry.axis_column, power),)


def _run(
    kernel: Callable[..., None],
    source: Tensor,
    geometry: Geometry,
    arguments: tuple[Any, ...],
    to_image: bool,
    border: int = 0,
) -> Tensor:
    """Pack the source into lanes, apply the kernel and unpack its result, pass by pass."""
    result = source.new_zeros(len(source), *(geometry.image_shape if to_image else geometry.sinogram_shape))
    given, wanted = source.detach().numpy(), result.numpy()
    for pack in packs(geometry, len(source)):
        image = pack.blank_image(geometry.image_size, given.dtype)
        sinogram = pack.blank_sinogram(geometry.detectors + 2 * border, given.dtype)
        sides = [(pack.exchange_images, image), (pack.exchange_sinograms, sinogram)]
        (fill, filled), (drain, drained) = reversed(sides) if to_image else sides
        fill(given, filled, unpack=False)
        kernel(
            image,
            sinogram,
            np.cos(pack.plan.angles),
            np.sin(pack.plan.angles),
            *arguments,
            (0,) * pack.width,
        )
        drain(wanted, drained, unpack=True)
    return result
