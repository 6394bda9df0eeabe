"""The CWI walnuts (Der Sarkissian et al., Sci. Data 6, 215, 2019), prepared as for the N2I-LPD paper."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.data.sources.image_files import open_stack
from n2i.data.sources.levels import survey
from n2i.data.truth import IMAGE_SIZE, EmptyPartError, Slice, SliceSource, content_mark, resample
from n2i.errors import InputError
from n2i.fingerprints import file_stamp

DEFAULT_FOLDER = Path("data/walnuts")
WALNUT_FOLDER = re.compile(r"Walnut(\d+)")
GROUND_TRUTH = re.compile(r"full_AGD_50_(\d{6})\.tiff?")  # the fdk_pos* files beside it have cone artefacts

RELEASE_SIZE = 501
CROP = slice(2, 498)  # this, every second pixel and SCALE are from the code of the N2I-LPD paper
SCALE = 0.07584485627272729

TEST_WALNUTS = (8, 25, 30, 32)
VALIDATION_WALNUTS = (24, 36)
TEST_SLICES = 50
AIR_LEVEL = 0.25  # half the kernel's value; a slice with under 1% of its pixels above it is air


@dataclass(frozen=True)
class WalnutSlice(Slice):
    path: Path
    size: int

    def load(self) -> NDArray[np.float32]:
        stack = open_stack(self.path)
        if stack.shape[:3] != (1, RELEASE_SIZE, RELEASE_SIZE):
            raise InputError(
                f"{self.path}: it is {' × '.join(map(str, stack.shape[:3]))}, but a slice of the release "
                f"is {RELEASE_SIZE}². Download it again, or keep other images in a folder of another name."
            )
        image = stack.plane(0)[CROP, CROP] / SCALE
        return resample(image[::2, ::2] if self.size == IMAGE_SIZE else image, self.size)

    def marks(self) -> set[str]:
        """A walnut's slices look alike, so one stands for all."""
        return {content_mark(open_stack(self.path).plane(0)), self.name.partition("/")[0]}

    @property
    def name_like_input(self) -> str:
        return f"{self.name.partition('/')[0]}/Reconstructions/{self.path.name}"

    def write_like_input(self, image: NDArray[np.float32], folder: Path) -> None:
        step = (CROP.stop - CROP.start) / self.size
        first = CROP.start + (0 if self.size == IMAGE_SIZE else (step - 1) / 2)  # where its first pixel lies
        shape = RELEASE_SIZE, RELEASE_SIZE
        whole = ndimage.affine_transform(image, [1 / step] * 2, -first / step, shape, order=1, mode="nearest")
        open_stack(self.path).write_copy(whole * SCALE, folder / self.name_like_input)


class Walnuts(SliceSource):
    """Any subset of the release, split by walnut. Only a part that is asked for has its pixels read."""

    def __init__(self, source: Path, paths: Iterable[Path], image_size: int | None) -> None:
        self.image_size = image_size or IMAGE_SIZE
        self._source = source
        self._paths = _by_walnut_and_height(paths)
        if not self._paths:
            raise InputError(
                f"{source}: its walnuts have no ground truth, Reconstructions/full_AGD_50_*.tiff. "
                "Fetch it with `n2i download walnuts`."
            )
        self._walnuts = split_walnuts({walnut for walnut, _ in self._paths})

    def _details(self) -> list[str]:
        return [f"Size: {RELEASE_SIZE}², brought to {self.image_size}²", f"Values: divided by {SCALE:.6g}"]

    def _slices(self, part: str) -> list[Slice]:
        paths = {key: path for key, path in self._paths.items() if key[0] in self._walnuts[part]}
        levels = survey(paths.values())
        slices: list[Slice] = [
            WalnutSlice(f"Walnut{walnut}/{height}", file_stamp(path), path, self.image_size)
            for (walnut, height), path in paths.items()
            if levels[path][0].bright / SCALE > AIR_LEVEL
        ]
        if not slices:
            raise EmptyPartError(self._why_empty(part))
        if part == "test" and len(slices) > TEST_SLICES:
            return [slices[round(index)] for index in np.linspace(0, len(slices) - 1, TEST_SLICES)]
        return slices

    def _why_empty(self, part: str) -> str:
        if self._walnuts[part]:
            cause = f"every slice of its {part} walnuts {self._walnuts[part]} is air"
        else:
            held = ", ".join(f"{name} {walnuts}" for name, walnuts in self._walnuts.items() if walnuts)
            cause = f"the split is by walnut, and after {held} none is left for '{part}'"
        example = {"train": 1, "validation": VALIDATION_WALNUTS[0], "test": TEST_WALNUTS[0]}[part]
        return f"{self._source}: {cause}. Add one, for example by `n2i download walnuts --walnuts {example}`."


def walnut_number(path: Path) -> int | None:
    """Of the walnut whose folder is this one or its parent."""
    match = WALNUT_FOLDER.fullmatch(path.name) or WALNUT_FOLDER.fullmatch(path.parent.name)
    return int(match[1]) if match else None


def split_walnuts(present: Collection[int]) -> dict[str, list[int]]:
    """The protocol's split. An empty part takes the last training walnut, unless that is the only one."""
    parts = {
        "train": sorted(set(present) - {*VALIDATION_WALNUTS, *TEST_WALNUTS}),
        "validation": [walnut for walnut in VALIDATION_WALNUTS if walnut in present],
        "test": [walnut for walnut in TEST_WALNUTS if walnut in present],
    }
    for part in ("validation", "test"):  # validation first: no fit runs without it
        if not parts[part] and len(parts["train"]) > 1:
            parts[part].append(parts["train"].pop())
    return parts


def _by_walnut_and_height(paths: Iterable[Path]) -> dict[tuple[int, int], Path]:
    found: dict[tuple[int, int], Path] = {}
    for path in paths:
        match = GROUND_TRUTH.fullmatch(path.name)
        if match and (walnut := walnut_number(path.parent)) is not None:
            first = found.setdefault((walnut, int(match[1])), path)
            if first != path:
                raise InputError(f"{path}: {first} is the same slice. Name a folder with one copy of each.")
    return dict(sorted(found.items()))
