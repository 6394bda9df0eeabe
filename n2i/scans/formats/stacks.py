"""A folder of projections, a multi-page TIFF or a sinogram, with a text file that describes the scan."""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from n2i.errors import InputError
from n2i.scans.formats import folders, selection
from n2i.scans.formats.angle_list import angles_beside
from n2i.scans.formats.containers import fits
from n2i.scans.formats.containers.images import is_image, open_images
from n2i.scans.formats.descriptions import (
    VENDORS,
    descriptions_of,
    find_description,
    kind_of,
    read_description,
)
from n2i.scans.formats.sequence import arrange_views, two_series
from n2i.scans.formats.series import FEW_VIEWS, Series, image_files, sort_folder, with_repeats
from n2i.scans.frames import Frames, Transposed
from n2i.scans.raw import RawScan, Setup, Step
from n2i.scans.settings import ScanSettings

# As for `numpy.transpose`, to [view, row, column].
LAYOUTS = {"projections": (0, 1, 2), "sinograms": (1, 0, 2), "transposed": (2, 0, 1)}
KINDS = {".npy": "NumPy", ".png": "PNG"} | dict.fromkeys(fits.SUFFIXES, "FITS")


def recognises(path: Path) -> bool:
    if not path.is_dir():
        return is_image(path) and bool(descriptions_of(path))
    described = _described_folder(path)
    return bool(descriptions_of(described)) and any(map(_has_projections, _candidates(described)))


def accepts(path: Path) -> bool:
    """Whether it is images, or their description: all that a scan needs once --geometry is given."""
    if path.is_dir():
        return _has_projections(_projection_folder(path)) or bool(descriptions_of(path))
    return is_image(path) or kind_of(path) is not None or path.suffix.lower() in VENDORS


def read(path: Path, setup: Setup | None, given: ScanSettings) -> RawScan:
    if path.is_file() and not is_image(path):
        path, setup = path.parent, read_description(path).updated(setup)
    elif setup is None or not (setup.beam and setup.angles):
        setup = _completed(path, setup, given.entry)
    steps: list[Step] = []
    series, flats, darks = _find_files(path, setup, given.layout, steps)
    folder = series.files[0].parent
    if setup.angles is None:
        setup = dataclasses.replace(setup, angles=angles_beside({path if path.is_dir() else folder, folder}))
    stored = open_images(series.files)
    layout = _layout(stored, len(series.files), setup, given.layout, steps)
    kind = KINDS.get(series.files[0].suffix.lower(), "TIFF")
    raw = RawScan(
        format=f"{kind} {'folder' if len(series.files) > 1 else 'file'}",
        frames=stored if layout == "projections" else Transposed(stored, LAYOUTS[layout]),
        setup=setup,
        layout=layout,
        steps=steps,
    )
    arrange_views(raw, series, given.skip_missing, seek_flats=not flats and given.values in (None, "counts"))
    if flats and not given.flats:
        raw.flats = folders.open_fields("Flats", flats, raw.frames, "assumed", steps)
    if darks and not given.darks:
        raw.darks = folders.open_fields("Darks", darks, raw.frames, "assumed", steps)
    views = raw.frames.shape[0] if raw.positions is None else raw.positions[-1] + 1
    raw.setup = _with_closing_view(raw.setup, views)
    return raw


def _has_projections(folder: Path) -> bool:
    """A preview or two do not make a folder a scan."""
    files = image_files(folder)
    return len(files) > 2 or any(file.suffix.lower() != ".png" for file in files)


def _projection_folder(folder: Path) -> Path:
    return folders.projection_folder(folder, described=bool(descriptions_of(folder)))


def _candidates(folder: Path) -> Iterator[Path]:
    """Where the projections may be that a folder's description belongs to."""
    yield _projection_folder(folder)
    for file in descriptions_of(folder)[:1]:
        with suppress(InputError):
            if files := read_description(file).files:
                yield files.folder


def _described_folder(path: Path) -> Path:
    """The description of a scan in two folders may lie in either."""
    if descriptions_of(path):
        return path
    if not path.is_dir():
        return outer if (outer := _described_folder(path.parent)) in path.resolve().parents else path
    if (inner := _projection_folder(path)) != path:
        return inner
    here, outer = path.resolve(), path.resolve().parent
    with suppress(OSError):
        if _has_projections(here) and not folders.is_collection(outer) and descriptions_of(outer):
            return outer if here in _candidates(outer) else path
    return path


def _completed(path: Path, given: Setup | None, entry: str | None) -> Setup:
    """A geometry file that gives only some keys adds to the description beside the images."""
    if beside := find_description(_described_folder(path), entry):
        return beside.updated(given)
    if given is None:
        raise InputError(
            f"{path}: no file beside the images gives their geometry. Give --geometry FILE, with "
            "lines like 'beam: parallel' and 'angles: {first: 0, last: 180}'."
        )
    return given


def _find_files(
    path: Path, setup: Setup, layout: str | None, steps: list[Step]
) -> tuple[Series, list[Path], list[Path]]:
    """The projections, the flats and the darks."""
    if not path.is_dir():
        if not (series := selection.series_of(path, setup, layout)):
            return Series([path], [0.0]), *folders.fields_around(path, path.parent)
        finding = f"{folders.listed(series.files)}: the series of {path.name}."
        alone = " With --layout sinograms, that file alone is read." * path.exists()
        steps.append(Step("Files", finding + alone, "given"))
        return series, *selection.fields_of(series)
    files, folder = setup.files, _projection_folder(path)
    if files and (path.resolve() in files.folder.resolve().parents or not _has_projections(folder)):
        folder = files.folder
    if files and files.stems and (series := _named_series(folder, files.stems)):
        steps.append(Step("Files", f"{folders.listed(series.files)}.", "read"))
        return series, list(files.flats), list(files.darks)
    found = sort_folder(folder)
    series = _choose(folder, found.projections, setup, steps)
    flats, darks = found.flats, found.darks
    if files:
        flats, darks = list(files.flats) or flats, list(files.darks) or darks
    outer_flats, outer_darks = ([], []) if flats and darks else folders.fields_around(path, folder)
    return series, flats or outer_flats, darks or outer_darks


def _named_series(folder: Path, stems: str) -> Series | None:
    matches = ((re.fullmatch(stems, file.stem, re.IGNORECASE), file) for file in image_files(folder))
    numbered = sorted((float(match[1]), file) for match, file in matches if match)
    if len({number for number, _ in numbered}) < max(2, len(numbered)):
        return None
    return Series([file for _, file in numbered], [number for number, _ in numbered])


def _choose(folder: Path, candidates: list[Series], setup: Setup, steps: list[Step]) -> Series:
    """The series that the description names, or else the one that is far longer than the rest."""
    if not candidates:
        raise InputError(f"{folder}: it holds no projections. Name the folder with the images.")
    name = (setup.name or "").lower()
    named = [
        one
        for one in candidates
        if name and one.files[0].name.lower().startswith(name) and len(one.files) > 1
    ]
    best, *rest = named or candidates
    longest = len(best.files)
    if rest and 2 * len(rest[0].files) > longest >= FEW_VIEWS:
        best = with_repeats(best, rest)
    own = set(best.files)
    if rivals := [one for one in rest if one.files[0] not in own and 2 * len(one.files) > longest]:
        raise two_series(folder, best.files[0], rivals[0].files[0])
    finding = f"{folders.listed(best.files)}."
    if strays := [file for other in candidates for file in other.files if file not in own]:
        finding += f" Ignored, as not of this series: {folders.listed(strays)}."
    steps.append(Step("Files", finding, "assumed"))
    return best


def _layout(stored: Frames, files: int, setup: Setup, given: str | None, steps: list[Step]) -> str:
    """The order of the axes: the first in which the views are as many as the angles."""
    count = None if setup.angles is None or setup.angles.listed is None else len(setup.angles.listed)
    few = stored.shape[0] == 1 or (
        files == 1 and not count and 4 * stored.shape[0] < min(4 * FEW_VIEWS, stored.shape[1])
    )
    usual = "sinograms" if few else "projections"
    fitting = [name for name, axes in LAYOUTS.items() if stored.shape[axes[0]] == count]
    # A count that is nearly right is a lost or repeated view, whatever another axis happens to measure.
    if files > 1 or not fitting or abs(stored.shape[LAYOUTS[usual][0]] - (count or 0)) <= 2:
        fitting = [usual]
    layout = given or fitting[0]
    if given or files == 1:
        axes = [("view", "row", "column")[axis] for axis in np.argsort(LAYOUTS[layout])]
        order = ", ".join(axes).removeprefix("row, " * (stored.shape[0] == 1))
        size = " × ".join(map(str, stored.shape[stored.shape[0] == 1 :]))
        steps.append(Step("Layout", f"The array of {size} is [{order}].", "given" if given else "assumed"))
    return layout


def _with_closing_view(setup: Setup, views: int) -> Setup:
    angles = setup.angles
    if angles is None or angles.listed is None or angles.closing is None or len(angles.listed) + 1 != views:
        return setup
    listed = np.append(angles.listed, angles.closing)
    return dataclasses.replace(setup, angles=dataclasses.replace(angles, listed=listed))
