"""Upper bounds on sizes, well above real use, checked before anything is allocated."""

import math
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from n2i.errors import InputError

GB = 10**9
VALUE_BYTES = 4  # float32

MAX_IMAGE_SIZE = 16_384
MAX_DETECTORS = 32_768
MAX_VIEWS = 100_000
MAX_ARRAY_ELEMENTS = 2**29  # of one array held in memory at once: 2 GiB as float32


def check_array_size(what: object, shape: Sequence[int]) -> None:
    """Refuse to allocate an array whose declared shape is past the limit."""
    if math.prod(int(length) for length in shape) > MAX_ARRAY_ELEMENTS:
        raise InputError(
            f"{what}: an array of {' × '.join(map(str, shape))} is past the limit of "
            f"{MAX_ARRAY_ELEMENTS:,} values. If the size is real, bin or crop the data first."
        )


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, Fortran order and type that an .npy file declares. The file then stands at its values."""
    npy = np.lib.format
    return (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
