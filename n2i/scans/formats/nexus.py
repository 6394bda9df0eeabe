"""NXtomo and its like: one stack, where `image_key` tells projections, flats and darks apart."""

import dataclasses
import re
from collections import deque
from pathlib import Path, PurePosixPath

import h5py
import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.scans.formats import hdf5
from n2i.scans.overrides import Overrides
from n2i.scans.raw import Angles, RawScan, Setup, Step

PROJECTION, FLAT, DARK = 0, 1, 2  # NXtomo's keys; 3 is an invalid frame
ALIGNMENT = -1  # in ESRF's image_key_control: a view taken again after the scan
ANGLE_NAME = re.compile("theta|angle|rot|omega", re.IGNORECASE)
MAX_DEPTH = 5  # entry/subentry/instrument/detector/data; links may form loops

Datasets = dict[PurePosixPath, h5py.Dataset]


def recognises(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.opened(path) as file:
        return any(name.name in ("image_key", "rotation_angle") for name in _datasets(file))


def read(path: Path, setup: Setup | None, given: Overrides) -> RawScan:
    with hdf5.opened(path) as file:
        datasets = _datasets(file)
        name = _find_stack(path, datasets)
        stack = datasets[name]
        hdf5.Hdf5Frames(path, str(name), stack)  # checks its size
        entry = {other: dataset for other, dataset in datasets.items() if other.parts[1] == name.parts[1]}
        keys = _keys(path, entry, name)
        projections, flats, darks = (np.flatnonzero(keys == key) for key in (PROJECTION, FLAT, DARK))
        if not len(projections):
            raise InputError(
                f"{path}: image_key marks none of its frames as a projection. Name the scan itself."
            )
        frames = hdf5.Hdf5Frames(path, str(name), stack, projections)
        flat, dark = (
            hdf5.Hdf5Frames(path, str(name), stack, keep).mean() if len(keep) else None
            for keep in (flats, darks)
        )
        spacing, unit = hdf5.stated_length(_nearest(entry, name, "x_pixel_size"))
        angles = _angles(path, entry, name, projections)
    own = Setup(source=path.name, beam="parallel", angles=angles, detector_spacing=spacing, unit=unit)
    finding = f"{name} holds {len(projections)} projections, {len(flats)} flats and {len(darks)} darks."
    if others := len(keys) - len(projections) - len(flats) - len(darks):
        finding += f" {others} invalid or alignment frames are left out."
    steps = [Step("Frames", finding, "read")]
    return RawScan(format="NeXus", frames=frames, setup=own.updated(setup), flat=flat, dark=dark, steps=steps)


def _datasets(file: h5py.File) -> Datasets:
    """By the names that this file reaches them under. h5py's own walk passes over soft and external links."""
    found: Datasets = {}
    queue, seen = deque([(PurePosixPath("/"), file)]), set()
    while queue:
        place, group = queue.popleft()
        for name in group:
            item = hdf5.member(group, name)
            if isinstance(item, h5py.Dataset) and item.size and len(place.parts) > 1:
                found[place / name] = item
            elif isinstance(item, h5py.Group) and len(place.parts) < MAX_DEPTH and item not in seen:
                seen.add(item)
                queue.append((place / name, item))
    return found


def _find_stack(path: Path, datasets: Datasets) -> PurePosixPath:
    stacks = [name for name, dataset in datasets.items() if dataset.ndim == 3]
    if not stacks:
        raise InputError(
            f"{path}: it holds no stack of frames, or links to one in a missing file. Copy the files and "
            "folders that belong beside it too."
        )
    return max(stacks, key=lambda name: (name.with_name("image_key") in datasets, datasets[name].size))


def _nearest(entry: Datasets, stack: PurePosixPath, field: str) -> h5py.Dataset | None:
    """The field beside the stack, or else anywhere in its entry."""
    names = [stack.with_name(field), *(name for name in entry if name.name == field)]
    return next((entry[name] for name in names if name in entry), None)


def _keys(path: Path, entry: Datasets, stack: PurePosixPath) -> NDArray[np.float64]:
    count = len(entry[stack])
    key, control = (_nearest(entry, stack, field) for field in ("image_key", "image_key_control"))
    keys = np.full(count, float(PROJECTION)) if key is None else hdf5.numbers(path, key)
    if len(keys) != count:
        raise InputError(f"{path}: {count} frames but {len(keys)} image keys. Check that the scan finished.")
    if control is not None and control.size == count:
        keys[hdf5.numbers(path, control) == ALIGNMENT] = ALIGNMENT
    return keys


def _angles(
    path: Path, entry: Datasets, stack: PurePosixPath, projections: NDArray[np.intp]
) -> Angles | None:
    """NXtomo's rotation_angle or else, of the lists named like an angle, the one that moves most."""
    count, candidates = len(entry[stack]), []
    for name, dataset in entry.items():
        fits = dataset.size in (count, len(projections)) and dataset.dtype.kind in "uif"
        if (name.name == "rotation_angle" and dataset.size > 1) or (
            fits and ANGLE_NAME.search("/".join(name.parts[-2:]))
        ):
            angles = hdf5.stated_angles(path, str(name), dataset)
            listed = np.asarray(angles.listed)
            listed = listed[projections] if len(listed) == count else listed
            rank = (name.name == "rotation_angle", bool(ANGLE_NAME.search(name.name)), np.ptp(listed))
            candidates.append((rank, dataclasses.replace(angles, listed=listed)))
    return max(candidates, key=lambda pair: pair[0])[1] if candidates else None
