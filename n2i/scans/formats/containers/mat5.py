"""The sizes of the arrays in a version 5 MATLAB file, before SciPy loads a variable whole.

The layout is that of MathWorks' "MAT-File Format".
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from n2i import limits
from n2i.errors import InputError

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15  # types of elements
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and text
CELL, STRUCT, OBJECT, FUNCTION, OPAQUE = 1, 2, 3, 16, 17  # classes of arrays
MAX_ARRAYS = 100_000  # in one variable
MAX_DEPTH = 16
PIECE = 2**20


class Stream:
    """The bytes of one variable, inflated a piece at a time."""

    def __init__(self, file: BinaryIO, length: int, compressed: bool, order: str) -> None:
        self.file, self.left, self.order, self.place = file, length, order, 0
        self.inflater = zlib.decompressobj() if compressed else None

    def read(self, count: int) -> bytes:
        if count > PIECE:
            raise ValueError("an array's header is too long")
        data = b""
        while len(data) < count:
            data += self._some(count - len(data))
        self.place += count
        return data

    def _some(self, count: int) -> bytes:
        if self.inflater and (data := self.inflater.decompress(self.inflater.unconsumed_tail, count)):
            return data
        stored = self.file.read(min(self.left, PIECE // 16 if self.inflater else count))
        if not stored:
            raise ValueError("it ends early")
        self.left -= len(stored)
        return self.inflater.decompress(stored, count) if self.inflater else stored

    def skip(self, count: int) -> None:
        for start in range(0, count, PIECE):
            self.read(min(PIECE, count - start))

    def tag(self) -> tuple[int, int, bytes | None]:
        """An element's type and length. One of up to four bytes lies within its tag."""
        tag = self.read(8)
        kind, length = struct.unpack(f"{self.order}II", tag)
        return (kind & 0xFFFF, kind >> 16, tag[4 : 4 + (kind >> 16)]) if kind >> 16 else (kind, length, None)

    def element(self) -> bytes:
        _, length, small = self.tag()
        return self.read(length + -length % 8)[:length] if small is None else small


def check_variable(path: Path, name: str) -> None:
    """Refuse a variable past the limits. A damaged one raises ValueError, or one of zlib's errors."""
    with path.open("rb") as file:
        order = "<" if file.read(HEADER_BYTES)[-2:] == b"IM" else ">"
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            stream = Stream(file, length, kind == COMPRESSED, order)
            arrays = _arrays(stream, stream.tag()[1] if kind == COMPRESSED else length, 0)
            own, shape = next(arrays, ("", ()))
            if own == name:
                _check_shapes(f"{path}, {name}", shape, arrays)
            file.seek(end)


def _check_shapes(what: str, first: tuple[int, ...], arrays: Iterator[tuple[str, tuple[int, ...]]]) -> None:
    limits.check_array_size(what, first)
    total = math.prod(first)
    for count, (_, shape) in enumerate(arrays):
        limits.check_array_size(what, shape)
        total += math.prod(shape)
        if total > limits.MAX_ARRAY_ELEMENTS or count > MAX_ARRAYS or max(shape) > limits.MAX_VIEWS:
            raise InputError(
                f"{what}: with an array of {' × '.join(map(str, shape))} it is past the limit of what is "
                "loaded at once. Save it with '-v7.3', or bin or crop the data."
            )


def _arrays(stream: Stream, length: int, depth: int) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and shape of an array, and then of those within it. Each comes before its values."""
    end = stream.place + length
    if not length:
        return
    kind = struct.unpack(f"{stream.order}I", stream.element()[:4])[0] & 0xFF
    sizes = b"" if kind == OPAQUE else stream.element()
    shape = struct.unpack(f"{stream.order}{len(sizes) // 4}i", sizes) or (1,)
    if (
        min(shape) < 0
        or depth > MAX_DEPTH
        or (kind in (CELL, STRUCT, OBJECT) and math.prod(shape) > MAX_ARRAYS)
    ):
        raise ValueError("an array's shape makes no sense")
    yield stream.element().decode("latin-1"), shape
    while stream.place < end:
        inner, size, small = stream.tag()
        if inner == MATRIX and small is None and kind in (CELL, STRUCT, OBJECT, FUNCTION, OPAQUE):
            yield from _arrays(stream, size, depth + 1)
        elif inner not in PLAIN_TYPES or size > 16 * math.prod(shape) + PIECE:
            raise ValueError("an array holds other values than it declares")
        elif small is None:
            stream.skip(size + -size % 8)
