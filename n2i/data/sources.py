"""Open ground truth by name: a walnut folder, any other folder of images, or the phantoms."""

import os
from collections.abc import Iterator
from numbers import Integral
from pathlib import Path

from n2i import limits
from n2i.data.folders import Folder
from n2i.data.image_files import SUFFIXES
from n2i.data.phantoms import Phantoms
from n2i.data.truth import PARTS, Slice, Source
from n2i.data.walnuts import DEFAULT_FOLDER, GROUND_TRUTH, Walnuts, walnut_number
from n2i.errors import InputError

__all__ = ["PARTS", "Slice", "Source", "open_source"]

MAX_PHANTOMS = 1_000_000


def open_source(source: str, *, image_size: int | None = None, phantoms: int = 64) -> Source:
    """Find a source's slices, without reading their pixels and without writing into it.

    Args:
        source: A folder in the CWI walnuts' layout, a folder of TIFF or .npy slices or volumes, one such
            file, or "phantoms".
        image_size: Resample to this size. None is 248 for walnuts and phantoms, and else the files' own.
        phantoms: How many phantoms train. An eighth as many again validate, and as many test.

    >>> open_source("phantoms", image_size=32).slices("test")[0].load().shape
    (32, 32)
    """
    if image_size is not None:
        _check_count("image_size", image_size, limits.MAX_IMAGE_SIZE)
    if source == "phantoms":
        _check_count("phantoms", phantoms, MAX_PHANTOMS)
        return Phantoms(phantoms, image_size)
    path = Path(os.path.normpath(Path(source).expanduser().absolute()))
    files = list(_images_under(path, set())) if source and path.is_dir() else []
    if path.is_file() and path.suffix.lower() in SUFFIXES:
        files = [path]
    if not files:
        raise InputError(_why_no_images(source, path))
    if any(map(_is_of_the_release, files)):
        return Walnuts(path, files, image_size)
    return Folder(path if path.is_dir() else path.parent, files, image_size)


def _images_under(folder: Path, ancestors: set[Path]) -> Iterator[Path]:
    """Follows links, but not round a loop. Skips what is hidden, as half-written files are."""
    if folder.resolve() in ancestors:
        return
    with os.scandir(folder) as listing:
        entries = [entry for entry in listing if not entry.name.startswith(".")]
    for entry in entries:
        if not entry.is_dir():
            if entry.name.lower().endswith(SUFFIXES):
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
        cause = "it holds no TIFF or .npy slices" if path.is_dir() else "it is not a TIFF or .npy file"
    if path == DEFAULT_FOLDER.absolute():
        return (
            f"{source}: {cause}. Fetch the walnuts with `n2i download walnuts`, or use the built-in phantoms "
            "with `--data.source phantoms`."
        )
    return (
        f"{source or repr(source)}: {cause}. Give --data.source a folder of walnuts or images, or `phantoms`."
    )


def _check_count(name: str, value: object, limit: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or not 1 <= int(value) <= limit:
        raise InputError(f"{name} is {value!r}. Give a whole number from 1 to the limit of {limit:,}.")
