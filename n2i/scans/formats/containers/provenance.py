"""Which files a scan is made of. Each container notes what it reads, so a format's reader need not."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_FILES: ContextVar[set[Path]] = ContextVar("files")


@contextmanager
def recording() -> Iterator[set[Path]]:
    """The files that this thread reads within the block."""
    files: set[Path] = set()
    token = _FILES.set(files)
    try:
        yield files
    finally:
        _FILES.reset(token)


def note(*paths: Path) -> None:
    _FILES.get(set()).update(path.absolute() for path in paths)
