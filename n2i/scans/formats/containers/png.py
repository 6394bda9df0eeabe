"""PNG frames, at their full depth."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL.PngImagePlugin import PngImageFile

from n2i.errors import InputError
from n2i.scans.frames import check_stack

MARK = b"\x89PNG\r\n\x1a\n"
HEADER = struct.Struct(">16xIIBB")  # width, height, bits of a sample, colour type
GREY_WITH_OPACITY = 4


def header(path: Path) -> tuple[tuple[int, int], np.dtype[Any]]:
    with path.open("rb") as file:
        columns, rows, bits, colours = HEADER.unpack(file.read(HEADER.size))
    if (bits, colours) == (16, GREY_WITH_OPACITY):
        raise InputError(f"{path}: only 8 of its 16 bits can be decoded. Save it without an alpha channel.")
    dtype = np.dtype(np.uint16 if bits == 16 else np.uint8)
    check_stack(path, (rows, columns), dtype)
    return (rows, columns), dtype


def decode(path: Path) -> NDArray[Any]:
    """[row, column, sample]"""
    with PngImageFile(path) as image:
        pixels = np.atleast_3d(np.asarray(image.convert("RGBA") if image.mode == "P" else image))
    if pixels.dtype != np.uint8 or header(path)[1] == np.uint8:
        return pixels
    # Pillow keeps the high byte of 16-bit colours. Told that they are little-endian, it keeps the other.
    with PngImageFile(path) as image:
        image.tile = [tile._replace(args=f"{image.mode};16L") for tile in image.tile]
        return pixels.astype(np.uint16) << 8 | np.asarray(image)
