"""Telling whether files or code have changed, at a cost that does not grow with their size."""

import hashlib
import inspect
import json
import os
import pickle
import pkgutil
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path

READ_BYTES = 2**28  # at most, of all the files together
BLOCK_BYTES = 2**20
PAGE_BYTES = 4096  # are read of each file, however many there are


def fingerprint(files: Sequence[Path], root: Path) -> str:
    """Of the files' contents, and of their names below `root`. A copy in another place has the same.

    Each file has an equal share of READ_BYTES. Of a larger one, evenly spaced blocks are read, and its time
    of modification stands for the rest. Asking again costs a `stat` of each file, unless one was touched.
    """
    return _fingerprint(tuple(files), root.absolute(), tuple(map(_status, files)))


def file_stamp(path: Path) -> str:
    """Cheaper than a fingerprint, for caches: it changes with a copy too."""
    status = path.stat()
    return f"{status.st_size}-{status.st_mtime_ns}"


def digest(value: object) -> str:
    """Of plain values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def code_fingerprint(function: object) -> str | None:
    """Of a function or its dotted name: its file, and what is bound to it. None for a plain name."""
    if isinstance(function, str):
        if not {".", ":"} & set(function):
            return None
        function = pkgutil.resolve_name(function)
    bound: list[object] = []
    while isinstance(function, partial):
        bound, function = [*bound, *function.args, *function.keywords.items()], function.func
    bound += [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    bound += [getattr(function, name, None) for name in ("__qualname__", "__defaults__", "__dict__")]
    code = function if inspect.isfunction(function) or inspect.isclass(function) else type(function)
    if inspect.isfunction(code):
        bound.append(code.__code__.co_code)
    with suppress(OSError, TypeError):  # a prompt's function has no file
        bound += [inspect.getsource(code), Path(inspect.getfile(code)).read_bytes()]
    hashed = hashlib.sha256()
    for value in bound:
        with suppress(Exception):  # what cannot be pickled does not count
            hashed.update(pickle.dumps(value))
    return hashed.hexdigest()[:20]


def _status(file: Path) -> tuple[int, ...]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


@lru_cache(maxsize=8)
def _fingerprint(files: tuple[Path, ...], root: Path, statuses: tuple[tuple[int, ...], ...]) -> str:
    share, entries = max(PAGE_BYTES, READ_BYTES // len(files)), []
    for file, (size, modified, *_) in zip(files, statuses, strict=True):
        name = (
            os.fspath(file.absolute().relative_to(root))
            if file.absolute().is_relative_to(root)
            else file.name
        )
        entries.append((name, size, _checksum(file, size, share), modified if size > share else 0))
    return hashlib.sha256(repr(sorted(entries)).encode()).hexdigest()[:20]


def _checksum(path: Path, size: int, share: int) -> int:
    block, checksum = min(share, BLOCK_BYTES), 0
    count = share // block
    spread = ((2 * k + 1) * (size - block) // (2 * count) for k in range(count))
    with path.open("rb") as file:
        for start in spread if size > share else range(0, size, block):
            file.seek(start)
            checksum = zlib.crc32(file.read(block), checksum)
    return checksum
