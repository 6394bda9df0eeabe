"""Where a scan's projections, flats and darks lie: in one folder, or in a folder and one below it."""

import glob
import os
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.containers.images import open_images
from n2i.scans.formats.series import FEW_VIEWS, image_files, is_late, is_only_a_role, role_of, sort_folder
from n2i.scans.frames import Frames, InMemory
from n2i.scans.raw import Fields, Origin, Step
from n2i.settings import PathLike

SUBFOLDERS = {"projections", "projection", "projs", "proj", "tomo", "raw", "radios"}
RESULTS = re.compile(r"slice|recon|result|volume|preview|(?<![a-z])(rec|out|output)(?![a-z])", re.IGNORECASE)
MAX_SUBFOLDERS = 32  # of one scan
PLAIN_WORDS = re.compile("flat|white|dark", re.IGNORECASE)


def projection_folder(folder: Path, described: bool) -> Path:
    """The folder itself, or the subfolder that its flats or its description belong to."""
    own = image_files(folder)
    inner = [path for path in sorted(folder.iterdir()) if path.name[0] != "." and path.is_dir()]
    for path in inner:
        if path.name.lower() in SUBFOLDERS and len(image_files(path)) > len(own):
            return path
    if not inner or not _holds_only_fields(own):
        return folder
    has_fields = any(role_of(path.stem, "") and is_only_a_role(path.stem) for path in own + inner)
    if not described and not has_fields:
        return folder
    series = [path for path in inner if not RESULTS.search(path.name) and _holds_a_series(path)]
    return series[0] if len(series) == 1 else folder


def _holds_only_fields(files: list[Path]) -> bool:
    """A few strays may lie among the flats, but nothing as large as a stack."""
    sizes = {file: file.stat().st_size for file in files}
    largest = max((size for file, size in sizes.items() if role_of(file.stem, "")), default=0)
    strays = [file for file in files if not role_of(file.stem, "")]
    return len(strays) < FEW_VIEWS and all(
        sizes[file] <= 2 * largest or file.suffix.lower() == ".png" for file in strays
    )


def _holds_a_series(folder: Path) -> bool:
    try:
        return not role_of(folder.name, "") and len(image_files(folder)) > 2
    except PermissionError:
        return False


def is_collection(folder: Path) -> bool:
    """Whether it has too many subfolders to be one scan. It stops early, as each of them may ask."""
    with os.scandir(folder) as entries:
        return any(islice((entry for entry in entries if entry.is_dir()), MAX_SUBFOLDERS, None))


def fields_around(path: Path, folder: Path) -> tuple[list[Path], list[Path]]:
    """The flats and darks outside `folder`, which holds the projections of the scan that `path` names."""
    outer = path if path.is_dir() and path != folder else folder.absolute().parent
    with suppress(InputError, OSError):  # about files that are not this scan's
        if path.is_file():  # it may lie among unrelated ones, so only names that leave no doubt count
            _, flats, darks = sort_folder(folder)
            plain = {file for file in flats + darks if PLAIN_WORDS.search(str(file.relative_to(folder)))}
            plain.discard(path)
            return sorted(plain.intersection(flats)), sorted(plain.intersection(darks))
        if outer == path or _holds_only_fields(image_files(outer)):
            _, flats, darks = sort_folder(outer)
            ours = {file for file in flats + darks if outer == path or _is_shared(file, outer, folder)}
            return sorted(ours.intersection(flats)), sorted(ours.intersection(darks))
    return [], []


def _is_shared(file: Path, outer: Path, folder: Path) -> bool:
    """A neighbour called flat_fish is another scan."""
    if file.parent == outer:
        return bool(PLAIN_WORDS.search(file.stem)) or is_only_a_role(file.stem)
    return file.parent != folder.absolute() and is_only_a_role(file.parent.name)


def named_files(pattern: PathLike) -> list[Path]:
    """The images that a file's name, a folder's or a pattern stands for."""
    path = Path(pattern)
    if path.exists():
        files = image_files(path) if path.is_dir() else [path]
    else:
        files = sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207 (the pattern is absolute)
    if not files:
        raise InputError(f"{pattern}: it names no TIFF, FITS, PNG or .npy file. Check --flats and --darks.")
    return files


def open_fields(
    name: str, files: list[Path], projections: Frames, origin: Origin, steps: list[Step]
) -> Fields | None:
    if not files:
        return None
    frames, (views, rows, columns) = open_images(files), projections.shape
    if frames.shape[1:] != (rows, columns) and (rows > 1 or frames.shape[2] != columns):
        raise InputError(
            f"{files[0]}: its name makes it one of the {name.lower()}, but it has {frames.shape[1]} × "
            f"{frames.shape[2]} pixels and the projections {rows} × {columns}. Remove it, or give "
            f"--{name.lower()}."
        )
    steps.append(Step(name, f"{listed(files)}.", origin))
    owners = [plane.path for plane in getattr(frames, "planes", ())] or files * frames.shape[0]
    if frames.shape[1] != rows:  # a sinogram's flats are lines
        limits.check_array_size(files[0], frames.shape)
        owners = [file for file in owners for _ in range(frames.shape[1])]
        frames = InMemory(frames.read().astype(frames.dtype).reshape(-1, 1, columns))
    times = np.array([_time(file, views) for file in owners])
    return Fields(frames, _frame_names(owners), times if name == "Flats" and times.max() > 0 else None)


def _time(flat: Path, views: int) -> float:
    """When it was taken, counted in projections. The ALS ends a flat's name with that count."""
    if match := re.search(r"bak_[0-9]+_([0-9]{1,9})$", flat.stem):
        return min(int(match[1]), views) - 0.5
    return views - 0.5 if is_late(flat) else -0.5


def _frame_names(owners: list[Path]) -> list[str]:
    counts, seen = Counter(owners), Counter[Path]()
    names = []
    for file in owners:
        names.append(f"frame {seen[file]} of {file.name}" if counts[file] > 1 else file.name)
        seen[file] += 1
    return names


def listed(files: list[Path]) -> str:
    if len(files) <= 3:
        return ", ".join(file.name for file in files)
    return f"{files[0].name} … {files[-1].name} ({len(files)} files)"
