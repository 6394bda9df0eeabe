"""Any folder of slices or volumes.

A *scan* is one volume file, one DICOM series, or the loose slices of one folder. Neighbouring slices look
alike, so the split keeps scans whole where it can.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from n2i.data.sources import mixups
from n2i.data.sources.image_files import open_stack
from n2i.data.sources.image_stack import ImageStack, NoImageError
from n2i.data.sources.levels import survey
from n2i.data.sources.parts import split_scans
from n2i.data.sources.values import Levels, Window, choose_window, unpadded
from n2i.data.truth import EmptyPartError, Slice, SliceSource, content_mark, resample
from n2i.errors import InputError
from n2i.fingerprints import file_stamp

AIR_CONTRAST = 0.1  # of the greatest in the same scan; a slice with no more is air

T = TypeVar("T")


@dataclass(frozen=True)
class Reading:
    """How the user wants a folder read. `open_source` describes each."""

    window: Window | None = None
    dataset: str | None = None
    check: bool = True


@dataclass(frozen=True)
class FileSlice(Slice):
    stack: ImageStack
    index: int
    window: Window
    size: int

    def load(self) -> NDArray[np.float32]:
        low, high, clips = self.window
        image = (unpadded(self.stack.plane(self.index)) - low) / (high - low)
        return resample(np.pad(image.clip(0, 1) if clips else image, self._margins()), self.size)

    def marks(self) -> set[str]:
        return {content_mark(self.stack.plane(self.index))}

    @property
    def name_like_input(self) -> str:
        name = self.name if len(self.stack) == 1 else f"{self.name.rpartition('/')[0]}/{self.index:05}"
        return name if self.stack.copies_keep_format else f"{name}.tiff"

    def write_like_input(self, image: NDArray[np.float32], folder: Path) -> None:
        rows, columns = self.stack.shape[1:3]
        (top, _), (left, _) = self._margins()
        image = resample(image, max(rows, columns))[top : top + rows, left : left + columns]
        low, high, _ = self.window
        self.stack.write_copy(low + image * (high - low), folder / self.name_like_input)

    def _margins(self) -> list[tuple[int, int]]:
        """That make the slice square."""
        missing = [max(self.stack.shape[1:3]) - length for length in self.stack.shape[1:3]]
        return [(n // 2, n - n // 2) for n in missing]


Planes = dict[tuple[Path, int], Levels]


class Folder(SliceSource):
    """The images under `root`. Opening reads their headers; the first call of `slices` reads them all."""

    def __init__(self, root: Path, paths: Sequence[Path], image_size: int | None, reading: Reading) -> None:
        self._root, self._reading, self._found = root, reading, sorted(paths, key=_natural_order)
        chosen = mixups.of_one_kind(root, self._found, reading.dataset) if reading.check else self._found
        if reading.check:
            mixups.check_names(root, chosen)
        self._stacks: dict[Path, ImageStack] = {}
        for path in chosen:
            with suppress(NoImageError):
                self._stacks[path] = open_stack(path, reading.dataset)
        self._first = open_stack(next(iter(self._stacks), chosen[0]), reading.dataset)
        self.image_size = image_size or max(self._first.shape[1:3])

    def _slices(self, part: str) -> list[FileSlice]:
        if not self._parts[part]:
            counts = ", ".join(f"{name} {len(slices)}" for name, slices in self._parts.items())
            raise EmptyPartError(
                f"{self._root}: no slice is left for '{part}' ({counts}, without air slices). "
                "Add slices: a split needs at least three."
            )
        return self._parts[part]

    def _details(self) -> list[str]:
        low, high, clips = self._window
        levels = [each for scan in self._solid.values() for each in scan.values()]
        values = f"Values: {low:.6g} becomes 0 and {high:.6g} becomes 1"
        values += ", and the rest is clipped" if clips else " (--data.window sets that)"
        if padded := sum(bool(each.is_padded) for each in levels):
            values += f"; the padding around {padded} slices becomes air"
        unread = Counter(path.suffix or "other" for path in self._found if path not in self._stacks)
        left_out = [f"{count} {suffix} files" for suffix, count in unread.items()]
        if air := sum(map(len, self._stacks.values())) - len(levels):
            left_out.append(f"{air} slices of air")
        size = "Size: {} × {}, brought to {}²".format(*self._first.shape[1:3], self.image_size)
        return [size, values, *([f"Left out: {', '.join(left_out)}"] if left_out else [])]

    @cached_property
    def _parts(self) -> dict[str, list[FileSlice]]:
        scans = [
            [self._slice(*plane, levels) for plane, levels in each.items()] for each in self._solid.values()
        ]
        return split_scans([(scan[0].stack.path.relative_to(self._root).parts[0], scan) for scan in scans])

    @cached_property
    def _solid(self) -> dict[Path, Planes]:
        """The planes that are not air, by scan."""
        self._check_sizes()
        levels = survey(self._stacks, self._reading.dataset)
        scans = {
            name: {(path, index): each for path in paths for index, each in enumerate(levels[path])}
            for name, paths in _by_scan(self._stacks).items()
        }
        solid = {name: kept for name, planes in scans.items() if (kept := _without_air(planes))}
        if not solid:
            raise InputError(f"{self._root}: every slice is blank. Name a folder of reconstructed images.")
        if self._reading.check:
            mixups.check_contents({name: planes.values() for name, planes in solid.items()})
        return solid

    @cached_property
    def _window(self) -> Window:
        return self._reading.window or choose_window(
            [e for scan in self._solid.values() for e in scan.values()]
        )

    def _slice(self, path: Path, index: int, levels: Levels) -> FileSlice:
        stack, window = self._stacks[path], self._window
        name = path.relative_to(self._root).as_posix() + (f"/{index}" if len(stack) > 1 else "")
        marks = [window.clips and "clipped", levels.is_padded and "padded", self._reading.dataset]
        # Other files can move the window.
        stamp = " ".join(
            [file_stamp(path), f"{window.low!r}:{window.high!r}", *map(str, filter(None, marks))]
        )
        return FileSlice(name, stamp, stack, index, window, self.image_size)

    def _check_sizes(self) -> None:
        for path, stack in self._stacks.items():
            if stack.shape[1:3] != self._first.shape[1:3]:
                found, wanted = ("{} × {}".format(*each.shape[1:3]) for each in (stack, self._first))
                raise InputError(
                    f"{path}: its slices are {found}, but those of {self._first.path} are {wanted}. Keep "
                    "images of one size in the folder, or choose among them with --data.files."
                )


def _by_scan(stacks: dict[Path, ImageStack]) -> dict[Path, list[Path]]:
    """Each scan's files in order of height, under the name of its folder or of its first file."""
    scans: dict[tuple[Path, str | None], list[Path]] = defaultdict(list)
    for path, stack in stacks.items():
        scans[path if len(stack) > 1 else path.parent, stack.series and stack.series[0]].append(path)
    return {
        place if series is None else paths[0]: sorted(paths, key=lambda path: stacks[path].series or ())
        for (place, series), paths in scans.items()
    }


def _without_air(scan: dict[T, Levels]) -> dict[T, Levels]:
    greatest = max(each.peak - each.dark for each in scan.values())
    return {key: each for key, each in scan.items() if each.peak - each.dark > AIR_CONTRAST * greatest}


def _natural_order(path: Path) -> tuple[list[object], str]:
    """slice_2 comes before slice_10."""
    pieces = re.split(r"([0-9]+)", path.as_posix())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], path.as_posix()
