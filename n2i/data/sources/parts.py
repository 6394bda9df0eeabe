"""Dealing a folder's scans into training, validation and test parts."""

from collections.abc import Sequence
from typing import TypeVar

HELD_OUT = 0.1  # of the scans or slices, for the test and again for validation
PART_FOLDERS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}

T = TypeVar("T")


def split_scans(scans: Sequence[tuple[str, list[T]]]) -> dict[str, list[T]]:
    """Each part's slices, from each scan's top folder and slices."""
    parts: dict[str, list[list[T]]] = {"train": [], "validation": [], "test": []}
    for folder, scan in scans:
        parts[PART_FOLDERS.get(folder.lower(), "train")].append(scan)
    _hold_out(parts)
    return {part: [each for scan in members for each in scan] for part, members in parts.items()}


def _hold_out(scans: dict[str, list[list[T]]]) -> None:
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
