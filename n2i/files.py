"""Writing files so that they are whole or absent, and so that text stays text."""

import csv
import errno
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from n2i.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # what a spreadsheet would evaluate
PARTIAL = re.compile(r"(\..+\.[0-9a-f]+|\d+\.[0-9a-f]{32})\.partial")  # as `atomic` and Zarr name them


def user_path(given: str | os.PathLike[str]) -> Path:
    """A path as a shell reads it: `~` is a home only at the very start, and only if there is such a user."""
    path = Path(os.path.expanduser(given))  # noqa: PTH111, since Path drops a "." and fails on unknown users
    try:
        path.stat()
    except ValueError:
        raise InputError(f"{os.fspath(given)!r} cannot be a file's name. Give another.") from None
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.ELOOP):  # `resolve` would not name the cause
            raise
    return path.absolute() if str(path).startswith("~") else path  # or a second reading would expand it


@contextmanager
def atomic(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a hidden path to write to. It becomes `path` only if the block ends without an error.

    If `durable` it waits for the disk, and is then whole after a power cut as well as after a kill.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with writing(path, partial):
            yield partial
            if durable:
                with partial.open("r+b") as file:
                    os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def writing(path: Path, partial: Path | None = None) -> Iterator[None]:
    """A write that fails in the block raises an OSError with the system's cause, and with that path."""
    try:
        try:
            yield
        except (OSError, RuntimeError) as error:
            if partial and not getattr(error, "errno", None):
                with partial.open("ab") as file:  # NumPy and torch drop the cause, so provoke it again
                    file.write(bytes(2**20))
            raise
    except OSError as error:
        if error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror or str(error), str(path)) from error
        raise


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_csv(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    """Write rows under the union of their keys. Text that would be a formula gets a leading apostrophe."""
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, columns))
        writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)


def _inert(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell
