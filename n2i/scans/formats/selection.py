"""The series that a user means by one of its files, or by a pattern."""

import re
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import takewhile
from operator import eq
from pathlib import Path

from n2i.errors import InputError
from n2i.scans.formats import folders
from n2i.scans.formats.angle_list import angles_beside
from n2i.scans.formats.containers.images import open_images
from n2i.scans.formats.glances import are_repeats
from n2i.scans.formats.sequence import two_series
from n2i.scans.formats.series import (
    FEW_VIEWS,
    Series,
    image_files,
    numbered_series,
    sort_folder,
    with_repeats,
)
from n2i.scans.raw import Setup

SINOGRAM = re.compile("sino|slice", re.IGNORECASE)


def matches(pattern: Path) -> list[Path]:
    """The images whose names fit."""
    if not re.search(r"[*?\[]", pattern.name) or not pattern.parent.is_dir():
        return []
    return [file for file in image_files(pattern.parent) if fnmatchcase(file.name, pattern.name)]


def series_of(path: Path, setup: Setup, layout: str | None) -> Series | None:
    """None if the file is a scan by itself: a stack, or a sinogram."""
    if not path.exists():
        return _matched(path)
    if layout not in (None, "projections") or SINOGRAM.search(path.stem):
        return None
    frames, rows, columns = open_images([path]).shape
    with suppress(InputError, OSError):  # about files that are not this scan's
        found = numbered_series(image_files(path.parent)) if frames == 1 else []
        for series in (one for one in found if path in one.files and len(one.files) >= FEW_VIEWS):
            angles = setup.angles or angles_beside([path.parent])
            listed = None if angles is None or angles.listed is None else len(angles.listed)
            if listed in (rows, columns) and listed != len(series.files):
                return None
            return _with_its_repeats(series, found)
    return None


def fields_of(series: Series) -> tuple[list[Path], list[Path]]:
    """Its flats and darks. Where several scans share the folder, those whose names start as its own do."""
    folder = series.files[0].parent
    _, *inner = sort_folder(folder)
    flats, darks = (
        _most_like(series.files[0].stem, own) or outer
        for own, outer in zip(inner, folders.fields_around(folder, folder), strict=True)
    )
    return flats, darks


def _most_like(name: str, files: list[Path]) -> list[Path]:
    """Those that share the most leading words with a name."""
    words = re.split(r"[\W_]", name)
    shared = [sum(takewhile(bool, map(eq, words, re.split(r"[\W_]", file.stem)))) for file in files]
    return [file for file, count in zip(files, shared, strict=True) if count == max(shared)]


def _matched(pattern: Path) -> Series:
    files = matches(pattern)
    _, flats, darks = sort_folder(pattern.parent)
    best, *rest = numbered_series(sorted(set(files) - {*flats, *darks}) or files)
    series = with_repeats(best, rest)
    if rivals := [
        one for one in rest if 2 * len(one.files) > len(best.files) and one.files[0] not in series.files
    ]:
        raise two_series(pattern.parent, best.files[0], rivals[0].files[0])
    return series


def _with_its_repeats(series: Series, others: list[Series]) -> Series:
    """The other frames of its views, unless they show something else, as those at another energy do."""
    every = with_repeats(series, others)
    repeated = len(every.files) > len(series.files) and are_repeats(open_images(every.files), every.starts())
    return every if repeated else series
