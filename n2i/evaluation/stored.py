"""Reading what runs and measurements left on disk. A damaged file is named."""

import csv
import json
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError, check_format
from n2i.limits import check_array_size, npy_header

Array: TypeAlias = NDArray[Any]
DAMAGE = (ValueError, TypeError, LookupError, EOFError, RecursionError, csv.Error, BadZipFile, zlib.error)


@contextmanager
def reading(path: Path, remedy: str) -> Iterator[None]:
    """Turn whatever the block trips over in that file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: it is damaged, or n2i did not write it ({cause}). {remedy}") from error


def read_json(path: Path, supported: int) -> dict[str, Any]:
    content = dict(json.loads(path.read_bytes()))
    check_format(path, content.get("format"), supported)
    return content


def read_rows(path: Path) -> list[dict[str, str]]:
    """A CSV file's rows; none if it is absent."""
    if not path.is_file():
        return []
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, restval=""))


def read_arrays(path: Path) -> dict[str, Array]:
    """An .npz file's arrays, each after a look at the size that it declares."""
    arrays = {}
    with ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as file:
                shape, _, dtype = npy_header(file)
                words = [math.ceil(dtype.itemsize / 4)] if dtype.itemsize > 4 else []
                check_array_size(path, (*shape, *words))
                file.seek(0)
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def number(cell: Any) -> float:
    """An empty cell is NaN."""
    return math.nan if cell is None or cell == "" else float(cell)


def printable(text: object) -> str:
    """One line of valid Unicode: a file's name may hold line breaks, or bytes of another encoding."""
    return "".join(
        letter if letter.isprintable() else " " if letter.isspace() else "\ufffd" for letter in str(text)
    )
