"""FITS images, as neutron beamlines write them. Rows count in the order in which they are stored."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
from numpy.typing import NDArray

from n2i.errors import import_extra

MARK = b"SIMPLE  "
SUFFIXES = {".fits", ".fit", ".fts"}
TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX


class Image(NamedTuple):
    """The first one in a file. A value is `zero` + `scale` times what is stored."""

    offset: int | None  # None if it is compressed
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    zero: float
    scale: float


def header(path: Path) -> Image:
    with _first_image(path) as unit:
        cards, plain = unit.header, not hasattr(unit, "compressed_data")
        shape = tuple(length for length in unit.shape[:-2] if length > 1) + unit.shape[-2:]
        scaling = float(cards.get("BZERO", 0)), float(cards.get("BSCALE", 1))
        return Image(
            unit.fileinfo()["datLoc"] if plain else None, shape, np.dtype(TYPES[cards["BITPIX"]]), *scaling
        )


def decode(path: Path, layer: int) -> NDArray[Any]:
    """The stored values [row, column, 1] of one frame."""
    with _first_image(path) as unit:
        return np.asarray(unit.section[(*np.unravel_index(layer, unit.shape[:-2]), ...)])[..., None]


@contextmanager
def _first_image(path: Path) -> Iterator[Any]:
    fits = import_extra("astropy", "fits", path) and import_extra("astropy.io.fits", "fits", path)
    # Cameras bend the standard, and astropy warns of each card.
    with catch_warnings(action="ignore"), fits.open(path, do_not_scale_image_data=True) as units:
        unit = next((unit for unit in units if unit.is_image and len(unit.shape) > 1), None)
        if unit is None:
            raise ValueError("it holds no image")
        yield unit
