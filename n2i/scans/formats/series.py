"""Sorting a folder's files into a numbered series of projections, flats, darks and strays."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.scans.formats.containers.images import SUFFIXES

FLAT_WORDS = re.compile(
    r"flat|white|bright|open.?beam|(?<![a-z])(ff|io|i0|ob|refs?|air|gain|blank|bg|background)(?![a-z])"
    r"|bak(?=_[0-9]+_[0-9]+$)"  # the ALS's. Elsewhere it marks a backup
)
DARK_WORDS = re.compile(r"dark|drk|(?<![a-z])(df|di|dc|dk|offset|black)(?![a-z])")
LATE_WORDS = re.compile(r"after|post|final|(?<![a-z])end(?![a-z])|^flats2/")  # the last is tofu's
EARLY_WORDS = re.compile(r"before|begin|start|initial|(?<![a-z])pre|^flats/")
FEW_VIEWS = 12  # fewer frames than this are more likely sinograms, or pictures, than a scan's projections
INTEGER, DECIMAL = re.compile("[0-9]+"), re.compile("[0-9]+(?:[.,][0-9]+)?")
CLOCK = re.compile(r"(?<![0-9])([0-2][0-9])[-:h]([0-5][0-9])[-:m]([0-5][0-9])(?![0-9])")
JITTER = 0.6  # time stamps in even steps are at least this share of the usual step apart


class Series(NamedTuple):
    """Files in the order of their numbers. Several frames of one view have one number."""

    files: list[Path]
    numbers: list[float]

    def positions(self) -> NDArray[np.intp]:
        """Of each file, were none missing. Numbers may advance by any constant step."""
        gaps = np.diff(_in_seconds(np.array(self.numbers)))
        if not len(gaps):
            return np.zeros(1, np.intp)
        # Numbers with decimals are angles. They jitter, as time stamps do.
        jitter = np.any(gaps % 1) or gaps.min() >= JITTER * np.median(gaps)
        step = np.median(gaps) if jitter else float(math.gcd(*map(int, gaps)))
        return np.append(0, np.cumsum(np.maximum(1, np.round(gaps / step)))).astype(np.intp)

    def starts(self) -> NDArray[np.intp]:
        """The place of the first file of each number."""
        return np.unique(self.numbers, return_index=True)[1]

    def distinct(self) -> "Series":
        return Series([self.files[index] for index in self.starts()], sorted(set(self.numbers)))

    def missing(self, positions: NDArray[np.intp] | None = None) -> str | None:
        """The gaps, in words."""
        gaps = np.diff(self.positions() if positions is None else positions) - 1
        if not gaps.any():
            return None
        places = [
            f"between {self.files[i].name} and {self.files[i + 1].name}" for i in np.flatnonzero(gaps)[:3]
        ]
        first = int(np.flatnonzero(gaps)[0])
        number = self.numbers[first] + (self.numbers[first + 1] - self.numbers[first]) / (gaps[first] + 1)
        count = (
            f"Number {number:.10g} is"
            if gaps.sum() == 1
            else f"{gaps.sum()} files, from number {number:.10g}, are"
        )
        return f"{count} missing from the series, {', '.join(places)}"


def _in_seconds(numbers: NDArray[np.float64]) -> NDArray[np.float64]:
    """Numbers like 93059 and 93100 as the times of day that they are. Others stay."""
    days, hours, minutes, seconds = (
        numbers // 10**6,
        numbers // 10**4 % 100,
        numbers // 100 % 100,
        numbers % 100,
    )
    if numbers[0] < 10**3 or hours.max() > 23 or max(minutes.max(), seconds.max()) >= 60:
        return numbers
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


class Sorted(NamedTuple):
    projections: list[Series]  # the longest first
    flats: list[Path]
    darks: list[Path]


def image_files(folder: Path) -> list[Path]:
    """Hidden files are left out: macOS leaves a ._name.tif beside each file on a shared disk."""
    files = sorted(
        file
        for file in folder.iterdir()
        if file.suffix.lower() in SUFFIXES and file.name[0] != "." and not file.is_dir()
    )
    # PNG is mostly for previews, and counts only where nothing else could be the scan.
    pictures = [file for file in files if file.suffix.lower() == ".png"]
    others = [file for file in files if file.suffix.lower() != ".png"]
    if not pictures or not others:
        return files
    plain = [file for file in others if not role_of(file.stem, "")]
    outweigh = len(plain) < FEW_VIEWS <= len(pictures) and _bytes(plain) < _bytes(pictures)
    return files if outweigh else others


def sort_folder(folder: Path) -> Sorted:
    """Flats and darks are known by their names, or by those of the subfolders that hold them."""
    groups = numbered_series(image_files(folder))
    # A word that the projections share says nothing: the object may be a flat_fish, or dark_chocolate.
    longest = max(groups, key=lambda group: _bytes(group.files)).files[0].stem if groups else ""
    if is_only_a_role(longest):
        longest = ""  # there are more flats than projections
    roles: dict[str | None, list[Series]] = defaultdict(list)
    for group in groups:
        roles[role_of(group.files[0].stem, longest)].append(group)
    fields = {role: [file for group in roles[role] for file in group.files] for role in ("flat", "dark")}
    for inner in sorted(folder.iterdir()):
        if (role := role_of(inner.name, "")) and inner.is_dir():
            fields[role] += image_files(inner)
    if any(file.suffix.lower() != ".png" for group in roles[None][:1] for file in group.files):
        fields = {
            role: [file for file in files if file.suffix.lower() != ".png"] for role, files in fields.items()
        }
    return Sorted(roles[None], fields["flat"], fields["dark"])


def is_only_a_role(name: str) -> bool:
    """Whether a name like 'flat_fields_before_01' says nothing else."""
    for words in (FLAT_WORDS, DARK_WORDS, LATE_WORDS, EARLY_WORDS):
        name = words.sub("", name.lower())
    return not re.sub(r"fields?|[\W_s0-9]", "", name)


def is_late(file: Path) -> bool:
    """Whether a flat's name, or else its folder's, says that it was taken after the scan."""
    for name in (file.stem.lower(), f"{file.parent.name.lower()}/"):
        if (late := bool(LATE_WORDS.search(name))) != bool(EARLY_WORDS.search(name)):
            return late
    return False


def numbered_series(files: Sequence[Path]) -> list[Series]:
    """Group the files whose names differ only in their numbers, the longest series first."""
    templates = defaultdict(list)
    for file in files:
        templates[_template(file)].append(file)
    found = [series for group in templates.values() for series in _split(group)]
    return sorted(found, key=lambda series: -len(series.files))


def with_repeats(best: Series, others: Sequence[Series]) -> Series:
    """With the series whose names differ from its own in a later number, as in p_0007_0 and p_0007_1."""
    alike = [
        best,
        *(one for one in others if one is not best and _template(one.files[0]) == _template(best.files[0])),
    ]
    files = sorted(
        (_numbers(file, INTEGER), number, file) for one in alike for file, number in zip(*one, strict=True)
    )
    numbers = [number for _, number, _ in files]
    if numbers != sorted(numbers) or len(set(numbers)) > 1.1 * len(best.files):
        return best
    return Series([file for *_, file in files], numbers)


def _template(file: Path) -> tuple[str, str]:
    return DECIMAL.sub("#", file.stem.lower()), file.suffix.lower()[:4]


def _numbers(file: Path, pattern: re.Pattern[str]) -> list[float]:
    return [float(word.replace(",", ".")) for word in pattern.findall(CLOCK.sub(r"\1\2\3", file.stem))]


def _split(files: list[Path]) -> list[Series]:
    """Order by a number that tells the files apart, or else split by one that does not."""
    fields: list[tuple[float, ...]] = []
    for pattern in (DECIMAL, INTEGER):
        numbers = [_numbers(file, pattern) for file in files]
        if len({len(row) for row in numbers}) == 1:
            fields = list(zip(*numbers, strict=True))
        orders = [_ordered(files, field) for field in fields if len(set(field)) == len(files)]
        if orders:  # a counter, not a time stamp beside it
            return [min(orders, key=_irregularity)]
    if len(files) == 1:
        return [Series(files, [0.0])]
    varying = [field for field in fields if len(set(field)) > 1]
    if len(varying) > 1:
        labels = min(varying, key=lambda field: len(set(field)))
        parts = [
            [file for file, own in zip(files, labels, strict=True) if own == label]
            for label in sorted(set(labels))
        ]
        return [series for part in parts for series in _split(part)]
    labels = varying[0] if varying else (0.0,) * len(files)
    twice = Counter(labels).most_common(1)[0][0]
    first, second, *_ = (file for file, label in zip(files, labels, strict=True) if label == twice)
    raise InputError(f"{first.parent}: {first.name} and {second.name} have the same number. Remove one.")


def _irregularity(series: Series) -> tuple[int, bool]:
    return series.positions()[-1], series.numbers[-1] != series.numbers[0] + len(series.files) - 1


def _ordered(files: list[Path], numbers: Sequence[float]) -> Series:
    return Series([files[index] for index in np.argsort(numbers)], sorted(numbers))


def _bytes(files: Sequence[Path]) -> int:
    return sum(file.stat().st_size for file in files)


def role_of(name: str, projection: str) -> str | None:
    """'flat' or 'dark', by the words that a name has beyond those in a projection's name."""
    for role, words in (("dark", DARK_WORDS), ("flat", FLAT_WORDS)):
        own, shared = (
            Counter(match[0] for match in words.finditer(text.lower())) for text in (name, projection)
        )
        if own - shared:
            return role
    return None
