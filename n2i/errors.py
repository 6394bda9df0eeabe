"""The errors that a user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the thing, the cause and the way out; commands print it as it is."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known words, or else lists them."""
    known = sorted(known)
    nearest = get_close_matches(word, known, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(known)}."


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
