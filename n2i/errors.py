"""The errors that a user can correct."""

import errno
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from typing import Any

WAYS_OUT = {
    (errno.ENOSPC, errno.EDQUOT): "Free some space there, or write to another disk",
    (errno.EFBIG,): "Raise the limit on a file's size (`ulimit -f`), or write to another disk",
    (errno.EACCES, errno.EPERM, errno.EROFS): "Change its permissions, or name a place that you may use",
    (errno.EEXIST, errno.ENOTDIR): "A file stands where a folder is needed. Move it, or give another path",
    (errno.EISDIR,): "Give the name of a file",
    (errno.ENAMETOOLONG,): "Give a shorter name",
    (errno.ENOENT, errno.ELOOP): "Check the path and the links in it",
    (errno.EMFILE,): "Raise the limit on open files (`ulimit -n`)",
}


class InputError(ValueError):
    """Bad input. The message names the thing, the cause and the way out; commands print it as it is."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known words, or else lists them."""
    known = sorted(known)
    nearest = get_close_matches(word, known, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(known)}."


def explained(error: OSError) -> str:
    """The file, the system's cause and the way out."""
    if not error.strerror:
        return str(error)
    where = f"{error.filename}: " if error.filename else ""
    way_out = next((text for codes, text in WAYS_OUT.items() if error.errno in codes), "Check the disk")
    return f"{where}{error.strerror}. {way_out}, then run the command again."


def check_format(what: object, found: object, supported: int) -> None:
    """Refuse a stored file whose format version this release does not know."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(
            f"{what}: it has no valid format version, so n2i did not write it. Name another file."
        )
    if found > supported:
        raise InputError(
            f"{what}: its format {found} is newer than this n2i reads (up to {supported}). Upgrade n2i."
        )


def import_extra(module: str, extra: str, what: object) -> Any:
    """A library that few users need, or else the line that installs it. `what` is the thing that needs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{what}: this needs {module}, which is not installed. "
            f"Run `pip install {module}`, or `pip install '.[{extra}]'` in n2i's folder."
        ) from None


class Interrupted(Exception):
    """A signal stopped the work, after it was saved."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message, signal)
        self.message, self.signal = message, signal
