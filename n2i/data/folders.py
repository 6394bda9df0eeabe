"""Any folder of TIFF or .npy slices or volumes.

A *scan* is one volume file, or the loose slices of one folder. Neighbouring slices look alike, so the
split keeps scans whole where it can.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from n2i.data.image_files import file_stamp, open_stack
from n2i.data.levels import Levels, survey
from n2i.data.truth import Slice, Source, resample
from n2i.errors import InputError

HELD_OUT = 0.1  # of the scans or slices, for the test and again for validation
AIR_CONTRAST = 0.1  # of the greatest in the same scan; a slice with no more is air
READY_PEAKS = (0.5, 1.5)  # data that peak in this range are on our scale already
NEGATIVE_AIR = -0.25  # of the peak; darker than this is an offset, as in Hounsfield units, and not noise
PART_FOLDERS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}

T = TypeVar("T")


class Window(NamedTuple):
    """The stored values that become 0 and 1."""

    low: float
    high: float


@dataclass(frozen=True)
class FileSlice(Slice):
    path: Path
    index: int
    window: Window
    size: int

    def load(self) -> NDArray[np.float32]:
        low, high = self.window
        image = (open_stack(self.path).plane(self.index) - low) / (high - low)
        missing = [max(image.shape) - length for length in image.shape]
        return resample(np.pad(image, [(n // 2, n - n // 2) for n in missing]), self.size)


Scan = list[FileSlice]


class Folder(Source):
    """The images under `root`. Opening reads one header; the first call of `slices` surveys them all."""

    def __init__(self, root: Path, paths: Sequence[Path], image_size: int | None) -> None:
        self._root = root
        self._paths = sorted(paths, key=_natural_order)
        self._shape = open_stack(self._paths[0]).shape[1:3]
        self.image_size = image_size or max(self._shape)

    def _slices(self, part: str) -> list[FileSlice]:
        if not self._parts[part]:
            counts = ", ".join(f"{name} {len(slices)}" for name, slices in self._parts.items())
            raise InputError(
                f"{self._root}: no slice is left for '{part}' ({counts}, without air slices). "
                "Add slices: a split needs at least three."
            )
        return self._parts[part]

    @cached_property
    def _parts(self) -> dict[str, list[FileSlice]]:
        scans: dict[str, list[Scan]] = {"train": [], "validation": [], "test": []}
        for scan in self._scans():
            top_folder = scan[0].path.relative_to(self._root).parts[0]
            scans[PART_FOLDERS.get(top_folder.lower(), "train")].append(scan)
        _hold_out(scans)
        return {part: [each for scan in members for each in scan] for part, members in scans.items()}

    def _scans(self) -> list[Scan]:
        """The slices that are not air, by scan."""
        self._check_sizes()
        levels = survey(self._paths)
        planes: dict[Path, dict[tuple[Path, int], Levels]] = defaultdict(dict)
        for path in self._paths:
            scan = path if len(levels[path]) > 1 else path.parent
            planes[scan] |= {(path, index): each for index, each in enumerate(levels[path])}
        solid = [kept for scan in planes.values() if (kept := _without_air(scan))]
        if not solid:
            raise InputError(f"{self._root}: every slice is blank. Name a folder of reconstructed images.")
        window = _window([each for scan in solid for each in scan.values()])
        return [[self._slice(*plane, len(levels[plane[0]]), window) for plane in scan] for scan in solid]

    def _slice(self, path: Path, index: int, planes: int, window: Window) -> FileSlice:
        name = path.relative_to(self._root).as_posix() + (f"/{index}" if planes > 1 else "")
        stamp = f"{file_stamp(path)} {window.low!r}:{window.high!r}"  # other files can move the window
        return FileSlice(name, stamp, path, index, window, self.image_size)

    def _check_sizes(self) -> None:
        for path in self._paths:
            rows, columns = open_stack(path).shape[1:3]
            if (rows, columns) != self._shape:
                raise InputError(
                    f"{path}: its slices are {rows} × {columns}, but those of {self._paths[0]} are "
                    f"{self._shape[0]} × {self._shape[1]}. Keep images of one size in the folder."
                )


def _without_air(scan: dict[T, Levels]) -> dict[T, Levels]:
    greatest = max(each.peak - each.dark for each in scan.values())
    return {key: each for key, each in scan.items() if each.peak - each.dark > AIR_CONTRAST * greatest}


def _window(levels: Sequence[Levels]) -> Window:
    peak = max(each.peak for each in levels)
    dark = float(np.median([each.dark for each in levels]))
    if dark < NEGATIVE_AIR * peak or peak <= 0:
        return Window(dark, peak)
    return Window(0.0, 1.0 if READY_PEAKS[0] <= peak <= READY_PEAKS[1] else peak)


def _hold_out(scans: dict[str, list[Scan]]) -> None:
    """Fill empty parts from the end of the training data: with whole scans, or else a block of the last."""
    train = scans["train"]
    slices = sum(map(len, train))
    whole, block = (max(1, round(HELD_OUT * count)) for count in (len(train), slices))
    wanted = [part for part in ("validation", "test") if not scans[part]]
    for part in reversed(wanted[: max(0, slices - 1)]):  # of two slices, validation gets one, not the test
        if len(train) > 1:
            scans[part], train[:] = train[-whole:], train[:-whole]
        elif len(train[0]) > 1:
            cut = len(train[0]) - max(1, min(block, len(train[0]) // 5))
            scans[part], train[0] = [train[0][cut:]], train[0][:cut]


def _natural_order(path: Path) -> tuple[list[object], str]:
    """slice_2 comes before slice_10."""
    pieces = re.split(r"([0-9]+)", path.as_posix())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], path.as_posix()
