"""Open ground truth by name: a walnut folder, any other folder of images, or the phantoms."""

import math
import os
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from numbers import Integral
from pathlib import Path

from n2i import limits
from n2i.data.phantoms import Phantoms
from n2i.data.sources.folders import Folder, Reading
from n2i.data.sources.image_files import kind_of
from n2i.data.sources.values import Window
from n2i.data.sources.walnuts import DEFAULT_FOLDER, GROUND_TRUTH, Walnuts, walnut_number
from n2i.data.truth import PARTS, Slice, SliceSource
from n2i.errors import InputError
from n2i.files import user_path

__all__ = ["PARTS", "Slice", "SliceSource", "Source", "open_source"]
Source = SliceSource  # its former name

MAX_PHANTOMS = 1_000_000
FORMATS = "TIFF, .npy, PNG, DICOM, NIfTI or HDF5"


def open_source(
    source: str,
    *,
    image_size: int | None = None,
    phantoms: int = 64,
    window: Sequence[float] | None = None,
    files: str | None = None,
    dataset: str | None = None,
    check: bool = True,
) -> SliceSource:
    """Find a source's slices, without reading their pixels and without writing into it.

    Args:
        source: A folder of CWI walnuts, a folder of slices or volumes, one such file, or "phantoms".
        image_size: Resample to this size. None is 248 for walnuts and phantoms, and else the files' own.
        phantoms: How many phantoms train. An eighth as many again validate, and as many test.
        window: The stored values that become 0 and 1; the rest is clipped. None finds a map.
        files: A pattern for the files to read, such as "images/*", relative to the folder.
        dataset: Of HDF5 files that hold several.
        check: Refuse what seems to be masks, sinograms or a mixture of formats.

    >>> open_source("phantoms", image_size=32).slices("test")[0].load().shape
    (32, 32)
    """
    if image_size is not None:
        _check_count("image_size", image_size, limits.MAX_IMAGE_SIZE)
    reading = Reading(None if window is None else _checked_window(window), dataset, check)
    if source == "phantoms":
        _check_count("phantoms", phantoms, MAX_PHANTOMS)
        _check_no_window(source, reading)
        return Phantoms(phantoms, image_size)
    path = Path(os.path.normpath(user_path(source).absolute()))
    root = path if path.is_dir() else path.parent
    found = list(_images_under(path, set())) if source and path.is_dir() else []
    if path.is_file() and kind_of(path):
        found = [path]
    if not found:
        raise InputError(_why_no_images(source, path))
    chosen = [file for file in found if files is None or fnmatch(file.relative_to(root).as_posix(), files)]
    if not chosen:
        raise InputError(
            f"{source}: no file matches --data.files '{files}'. Give a pattern for paths such as "
            f"{found[0].relative_to(root).as_posix()}, or null for all."
        )
    if any(map(_is_of_the_release, chosen)):
        _check_no_window(source, reading)
        return Walnuts(path, chosen, image_size)
    return Folder(root, chosen, image_size, reading)


def _images_under(folder: Path, ancestors: set[Path]) -> Iterator[Path]:
    """Follows links, but not round a loop. Skips what is hidden, as half-written files are."""
    if folder.resolve() in ancestors:
        return
    with os.scandir(folder) as listing:
        entries = [entry for entry in listing if not entry.name.startswith(".")]
    for entry in entries:
        if not entry.is_dir():
            if kind_of(folder / entry.name):
                yield folder / entry.name
        elif entry.name != "Projections" or walnut_number(folder) is None:
            yield from _images_under(folder / entry.name, ancestors | {folder.resolve()})


def _is_of_the_release(path: Path) -> bool:
    named_so = GROUND_TRUTH.fullmatch(path.name) or path.name.startswith("fdk_pos")
    return bool(named_so) and walnut_number(path.parent) is not None


def _why_no_images(source: str, path: Path) -> str:
    if not source or not path.exists():
        cause = "there is no such folder"
    else:
        cause = f"it holds no {FORMATS} slices" if path.is_dir() else f"it is not a {FORMATS} file"
    if path == DEFAULT_FOLDER.absolute():
        return (
            f"{source}: {cause}. Fetch the walnuts with `n2i download walnuts`, or use the built-in phantoms "
            "with `--data.source phantoms`."
        )
    return (
        f"{source or repr(source)}: {cause}. Give --data.source a folder of walnuts or images, or `phantoms`."
    )


def _checked_window(window: Sequence[float]) -> Window:
    if len(window) != 2 or not -math.inf < window[0] < window[1] < math.inf:
        raise InputError(
            f"data.window is {list(window)}. Give a low and a higher value, such as [-1000, 1000]."
        )
    return Window(float(window[0]), float(window[1]), clips=True)


def _check_no_window(source: str, reading: Reading) -> None:
    if reading.window:
        raise InputError(f"{source}: these slices have a scale of their own. Pass `--data.window null`.")


def _check_count(name: str, value: object, limit: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or not 1 <= int(value) <= limit:
        raise InputError(f"{name} is {value!r}. Give a whole number from 1 to the limit of {limit:,}.")
