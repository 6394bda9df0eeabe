"""The voxels of a volume, apart from the rays that cross them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from n2i import limits
from n2i.errors import InputError
from n2i.physics.geometry.checks import checked_count, checked_length, checked_number


@dataclass(frozen=True, init=False)
class Grid:
    """A box of voxels. x runs along a slice's columns, y against its rows, and z along the slices.

    Args:
        shape: Slices, rows and columns.
        voxel_size: One length, or (z, y, x). It is kept as the three.
        middle: Where the box's middle lies: (z, y, x).
    """

    shape: tuple[int, int, int]
    voxel_size: tuple[float, float, float]
    middle: tuple[float, float, float]

    def __init__(self, shape: Any, voxel_size: Any = 1.0, middle: Any = (0, 0, 0)) -> None:
        is_one = not isinstance(voxel_size, list | tuple) and not getattr(voxel_size, "ndim", 0)
        vars(self).update(
            shape=_three("shape", shape, partial(checked_count, limit=4 * limits.MAX_DETECTORS)),
            voxel_size=_three("voxel_size", [voxel_size] * 3 if is_one else voxel_size, checked_length),
            middle=_three("middle", middle, checked_number),
        )


def _three(name: str, values: Any, checked: Callable[[str, Any], float]) -> tuple[float, ...]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple) or len(values) != 3:
        raise InputError(f"The grid's {name} is {values!r}. Give three numbers: for z, y and x.")
    return tuple(
        checked(f"The grid's {name} along {axis}", value) for axis, value in zip("zyx", values, strict=True)
    )
