"""A folder of projections, a multi-page TIFF or a sinogram, with a text file that describes the scan."""

import dataclasses
import glob
import re
from pathlib import Path

import numpy as np

from n2i.errors import InputError
from n2i.scans.formats.descriptions import descriptions_of, find_description, kind_of, read_description
from n2i.scans.formats.images import is_image, open_images
from n2i.scans.formats.series import Series, image_files, sort_folder
from n2i.scans.frames import Array, Frames, Transposed
from n2i.scans.overrides import Overrides
from n2i.scans.raw import Origin, RawScan, Setup, Step

LAYOUTS = {
    "projections": (0, 1, 2),
    "sinograms": (1, 0, 2),
    "transposed": (2, 0, 1),
}  # to [view, row, column]
STORED_AS = {
    "projections": "view, row, column",
    "sinograms": "row, view, column",
    "transposed": "row, column, view",
}
SUBFOLDERS = {"projections", "projection", "projs", "proj", "tomo", "raw", "radios"}
PLAIN_WORDS = re.compile("flat|white|dark", re.IGNORECASE)
FEW_VIEWS = 12  # a stack with fewer frames is more likely one of sinograms


def recognises(path: Path) -> bool:
    if not path.is_dir():
        return is_image(path) and bool(descriptions_of(path))
    return bool(image_files(_projection_folder(path))) and bool(descriptions_of(path))


def accepts(path: Path) -> bool:
    """Whether it is images, or their description: all that a scan needs once --geometry is given."""
    return (
        bool(image_files(_projection_folder(path)))
        if path.is_dir()
        else is_image(path) or kind_of(path) is not None
    )


def read(path: Path, setup: Setup | None, given: Overrides) -> RawScan:
    if path.is_file() and not is_image(path):
        path, setup = path.parent, read_description(path).updated(setup)
    setup = _complete(path, setup)
    folder = _projection_folder(path) if path.is_dir() else path.parent
    steps: list[Step] = []
    if path.is_dir():
        found = sort_folder(folder)
        series = _choose(folder, found.projections, setup, steps)
        flats, darks = found.flats, found.darks
        if folder != path:
            _, outer_flats, outer_darks = sort_folder(path)
            flats, darks = flats or outer_flats, darks or outer_darks
    else:
        series, (flats, darks) = Series([path], [0.0]), _fields_beside(path)
    if (missing := series.missing()) and not given.skip_missing:
        raise InputError(
            f"{folder}: {missing}. Restore what is lost, or give --skip_missing to go on without."
        )
    if missing:
        steps.append(Step("Missing files", f"{missing}. Their angles are left out too.", "given"))
    stored = open_images(series.files)
    layout = _layout(stored, len(series.files), setup, given.layout, steps)
    frames = stored if layout == "projections" else Transposed(stored, LAYOUTS[layout])
    _check_shape(path, frames, setup)
    if missing and (layout != "projections" or frames.shape[0] != len(series.files)):
        raise InputError(
            f"{folder}: {missing}. Only single projections can be skipped: restore what is lost."
        )
    kind = "NumPy" if series.files[0].suffix.lower() == ".npy" else "TIFF"
    return RawScan(
        format=f"{kind} {'folder' if len(series.files) > 1 else 'file'}",
        frames=frames,
        setup=_with_closing_view(setup, frames),
        flat=None if given.flats else mean_frame("Flats", flats, frames, "guessed", steps),
        dark=None if given.darks else mean_frame("Darks", darks, frames, "guessed", steps),
        layout=layout,
        positions=series.positions() if missing else None,
        steps=steps,
    )


def named_files(pattern: str) -> list[Path]:
    """The images that a file's name, a folder's or a pattern stands for."""
    path = Path(pattern)
    if path.exists():
        files = image_files(path) if path.is_dir() else [path]
    else:
        files = sorted(map(Path, glob.glob(pattern)))  # noqa: PTH207 (the pattern is absolute)
    if not files:
        raise InputError(f"{pattern}: it names no TIFF or .npy file. Check --flats and --darks.")
    return files


def mean_frame(
    name: str, files: list[Path], projections: Frames, origin: Origin, steps: list[Step]
) -> Array | None:
    if not files:
        return None
    frames, shape = open_images(files), projections.shape[1:]
    if frames.shape[1:] != shape and (shape[0] > 1 or frames.shape[2] != shape[1]):
        raise InputError(
            f"{files[0]}: its name makes it one of the {name.lower()}, but it has {frames.shape[1]} × "
            f"{frames.shape[2]} pixels and the projections {shape[0]} × {shape[1]}. Remove it, or give "
            f"--{name.lower()}."
        )
    steps.append(Step(name, f"{_listed(files)}.", origin))
    mean = frames.mean()
    return mean if mean.shape == shape else mean.mean(axis=0, keepdims=True)  # a sinogram's flats are lines


def _complete(path: Path, given: Setup | None) -> Setup:
    """A geometry file that gives only some keys adds to the description beside the images."""
    if given is not None and given.beam and given.angles:
        return given
    if beside := find_description(path):
        return beside.updated(given)
    if given is None:
        raise InputError(
            f"{path}: no file beside the images gives their geometry. Give --geometry FILE, with "
            "lines like 'beam: parallel' and 'angles: {first: 0, last: 180}'."
        )
    return given


def _projection_folder(folder: Path) -> Path:
    inner = (path for path in sorted(folder.iterdir()) if path.name.lower() in SUBFOLDERS and path.is_dir())
    return next((path for path in inner if len(image_files(path)) > len(image_files(folder))), folder)


def _fields_beside(path: Path) -> tuple[list[Path], list[Path]]:
    """A single file may lie among unrelated ones, so only names that leave no doubt count."""
    try:
        _, flats, darks = sort_folder(path.parent)
    except InputError:  # about the numbering of files that are not this scan's
        return [], []
    plain = {file for file in flats + darks if PLAIN_WORDS.search(str(file.relative_to(path.parent)))} - {
        path
    }
    return sorted(plain.intersection(flats)), sorted(plain.intersection(darks))


def _choose(folder: Path, candidates: list[Series], setup: Setup, steps: list[Step]) -> Series:
    """The series that the description names, or else the one that is far longer than the rest."""
    if not candidates:
        raise InputError(f"{folder}: it holds no projections. Name the folder with the TIFF files.")
    name = (setup.name or "").lower()
    named = [
        one
        for one in candidates
        if name and one.files[0].name.lower().startswith(name) and len(one.files) > 1
    ]
    best, *rest = named or candidates
    if rest and 2 * len(rest[0].files) > len(best.files):
        raise InputError(
            f"{folder}: both {_listed(best.files)} and {_listed(rest[0].files)} could be the scan. "
            "Name one file, or give each series a folder of its own."
        )
    finding = f"{_listed(best.files)}."
    if strays := [file for other in candidates if other is not best for file in other.files]:
        finding += f" Ignored, as not of this series: {_listed(strays)}."
    steps.append(Step("Files", finding, "guessed"))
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
        order = STORED_AS[layout] if stored.shape[0] > 1 else STORED_AS[layout].removeprefix("row, ")
        size = " × ".join(map(str, stored.shape[stored.shape[0] == 1 :]))
        steps.append(Step("Layout", f"The array of {size} is [{order}].", "given" if given else "guessed"))
    return layout


def _check_shape(path: Path, frames: Frames, setup: Setup) -> None:
    """Rows may have been cropped; other columns would mean another pixel size."""
    if setup.frame_shape and frames.shape[2] != setup.frame_shape[1]:
        raise InputError(
            f"{path}: the projections have {frames.shape[2]} columns, but {setup.source} describes "
            f"{setup.frame_shape[1]}. If they were binned or cropped, describe them in --geometry FILE."
        )


def _with_closing_view(setup: Setup, frames: Frames) -> Setup:
    """Nikon scanners may take the first view again at the end, without counting it."""
    angles = setup.angles
    if (
        not setup.frame_shape
        or angles is None
        or angles.listed is None
        or len(angles.listed) + 1 != frames.shape[0]
    ):
        return setup
    turn = (angles.listed[-1] - angles.listed[0]) * (1 + 1 / max(1, len(angles.listed) - 1))
    if abs(abs(turn) - 360) > 36 / len(angles.listed):
        return setup
    listed = np.append(angles.listed, angles.listed[0] + turn)
    return dataclasses.replace(setup, angles=dataclasses.replace(angles, listed=listed))


def _listed(files: list[Path]) -> str:
    if len(files) <= 3:
        return ", ".join(file.name for file in files)
    return f"{files[0].name} … {files[-1].name} ({len(files)} files)"
