"""Choosing one of the scans in a file, and matching its frames to their angles."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError, did_you_mean
from n2i.scans.raw import RawScan, Step, origin_of


def choose_entry(path: Path, names: Sequence[str], given: str | None) -> tuple[str, list[Step]]:
    """The entry that the user names, or else the first."""
    name = names[0] if given is None else str(given).strip("/")
    if name not in names:
        raise InputError(f"{path}: it has no entry '{name[:40]}'. {did_you_mean(name[:40], names)}")
    finding = f"{name}, of {', '.join(names)}. --entry chooses."
    return name, [Step("Entry", finding, origin_of(given))] if names[1:] else []


def match_frames(raw: RawScan, numbers: NDArray[Any]) -> None:
    """Where the projections' `numbers` have gaps, give each the angle that was planned for it."""
    count, angles = raw.frames.shape[0], raw.setup.angles
    listed = None if angles is None else angles.listed
    if len(numbers) != count or (listed is not None and len(listed) <= count):
        return
    if not (np.all(np.abs(numbers) < 2**53) and np.all(np.diff(numbers) >= 1)):
        return
    positions = (numbers - numbers[0]).astype(np.intp)
    planned = int(positions[-1]) + 1 if listed is None else len(listed)
    # A counter that advances by more than one each time counts something else.
    if not count < planned <= min(2 * count - 2, limits.MAX_VIEWS) or positions[-1] >= planned:
        return
    if angles is not None and listed is not None:
        raw.setup = dataclasses.replace(
            raw.setup, angles=dataclasses.replace(angles, listed=listed[positions])
        )
    else:
        raw.positions = positions
    dropped = np.setdiff1d(np.arange(planned), positions)
    finding = (
        f"{len(dropped)} of {planned} frames never arrived (first: {', '.join(map(str, dropped[:5]))}). The "
        "others are matched to their angles by the file's frame numbers."
    )
    raw.steps.append(Step("Dropped frames", finding, "read"))
