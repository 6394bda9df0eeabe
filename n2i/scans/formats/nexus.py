"""NXtomo and its like: one stack, where `image_key` tells projections, flats and darks apart."""

import dataclasses
import re
from collections import deque
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.scans.formats.common.entries import choose_entry, match_frames
from n2i.scans.formats.containers import hdf5, links
from n2i.scans.formats.nexus_setup import Datasets, Entry, read_setup
from n2i.scans.raw import Angles, Fields, RawScan, Setup, Step
from n2i.scans.settings import ScanSettings

PROJECTION, FLAT, DARK = 0, 1, 2  # NXtomo's keys; 3 is an invalid frame
ALIGNMENT = -1  # in ESRF's image_key_control: a view taken again after the scan
OWN_STACKS = {FLAT: "bright_field/data", DARK: "dark_field/data"}  # in NXtomo's first version
MARKS = ("image_key", "rotation_angle")
ANGLE_NAME = re.compile("theta|angle|rot|omega", re.IGNORECASE)
MAX_DEPTH = 5  # entry/subentry/instrument/detector/data; links may form loops

Lost = dict[PurePosixPath, str]  # the file that each dangling link names


def recognises(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.opened(path) as file:
        return any(name.name in MARKS for names in _walk(file) for name in names)


def read(path: Path, setup: Setup | None, given: ScanSettings) -> RawScan:
    with hdf5.opened(path) as file:
        datasets, lost = _walk(file)
        entries = _entries(path, datasets, lost)
        name, steps = choose_entry(path, list(entries), given.entry)
        entry = entries[name]
        hdf5.Hdf5Frames(path, str(entry.stack), datasets[entry.stack])  # checks its size and its sources
        _check_needed(entry, name, lost, "image_key")
        numbers = _frame_numbers(entry) if given.match_frames else None
        keys = _keys(entry, numbers)
        projections = keys == PROJECTION
        own = dataclasses.replace(
            read_setup(entry, file[name], projections), angles=_angles(entry, keys, numbers)
        )
        raw = RawScan(
            format="NeXus",
            frames=hdf5.Hdf5Frames(
                path, str(entry.stack), datasets[entry.stack], np.flatnonzero(projections)
            ),
            setup=own.updated(setup),
            flats=_fields(entry, keys, FLAT),
            darks=_fields(entry, keys, DARK),
            steps=[*steps, _describe(entry, keys)],
        )
    if raw.setup.angles is None:
        _check_needed(entry, name, lost, "rotation_angle")
    if numbers is not None:  # flats between the projections leave no gap
        match_frames(raw, (numbers - np.cumsum(~projections))[projections])
    if entries.keys() - {name} and given.entry is None:
        raw.warnings.append(
            f"{path.name} holds {len(entries)} scans: {', '.join(entries)}. This is {name}; "
            "--entry names another."
        )
    return raw


def check_links(path: Path) -> None:
    """An HDF5 file that seems to hold no scan may have lost the file that does."""
    if hdf5.is_hdf5(path):
        with hdf5.opened(path) as file:
            for name, lost in _walk(file)[1].items():
                raise links.missing_file(path, name, lost)


def _walk(file: h5py.File) -> tuple[Datasets, Lost]:
    """By the names that this file reaches them under. h5py's own walk passes over soft and external links."""
    found: Datasets = {}
    lost: Lost = {}
    queue, seen = deque([(PurePosixPath("/"), file)]), set()
    while queue:
        place, group = queue.popleft()
        for name in (name for name in group if isinstance(name, str)):
            item = hdf5.member(group, name)
            if item is None and (missing := links.lost_link(group, name)):
                lost[place / name] = missing
            elif isinstance(item, h5py.Dataset) and item.size and len(place.parts) > 1:
                found[place / name] = item
            elif isinstance(item, h5py.Group) and len(place.parts) < MAX_DEPTH and item not in seen:
                seen.add(item)
                queue.append((place / name, item))
    return found, lost


def _entries(path: Path, datasets: Datasets, lost: Lost) -> dict[str, Entry]:
    """The scans by name, the largest first."""
    stacks = [name for name, dataset in datasets.items() if dataset.ndim == 3]
    stacks.sort(key=lambda name: (name.with_name("image_key") in datasets, datasets[name].size), reverse=True)
    gone = [name for name in lost if name.name == "data"]
    gone.sort(key=lambda name: name.with_name("image_key") not in datasets)
    if gone and (not stacks or gone[0].with_name("image_key") in datasets):
        stacks = [name for name in stacks if name.with_name("image_key") in datasets]
        if not stacks:
            raise links.missing_file(path, gone[0], lost[gone[0]])
    if not stacks:
        raise InputError(
            f"{path}: it holds no stack of frames. Copy the whole scan, with the files beside it."
        )
    entries: dict[str, Entry] = {}
    subentries = {name.parents[2] for name in stacks if name.match("/*/*/instrument/*/*")}
    for stack in stacks:
        root = PurePosixPath(*stack.parts[:2])
        if len(siblings := {name for name in subentries if name.parent == root}) > 1:
            root = next((name for name in siblings if stack.is_relative_to(name)), root)
        own = {name: dataset for name, dataset in datasets.items() if name.is_relative_to(root)}
        # NXdata links to the stack, but the flips and pixel sizes lie beside the detector's name for it.
        aliases = (name for name in own if "instrument" in name.parts and own[name] == own[stack])
        is_new = all(datasets[stack] != datasets[entry.stack] for entry in entries.values())
        if not entries or (is_new and any(name.name in MARKS for name in own)):
            entries.setdefault(
                str(root)[1:],
                Entry(path, own, stack if "instrument" in stack.parts else next(aliases, stack)),
            )
    return entries


def _check_needed(entry: Entry, root: str, lost: Lost, field: str) -> None:
    """A field that the entry lacks may only have lost its file."""
    for name, file in lost.items():
        if name.name == field and name.is_relative_to(f"/{root}") and entry.find(field) is None:
            raise links.missing_file(entry.path, name, file)


def _frame_numbers(entry: Entry) -> NDArray[Any] | None:
    found = entry.beside("sequence_number") or entry.find("NDArrayUniqueId")
    if found is None or found.dtype.kind not in "ui" or found.size != len(entry.datasets[entry.stack]):
        return None
    numbers = hdf5.numbers(entry.path, found)
    return (
        (numbers - numbers[0]).astype(np.intp)
        if np.all(np.diff(numbers) > 0) and np.ptp(numbers) < 2**31
        else None
    )


def _keys(entry: Entry, numbers: NDArray[Any] | None) -> NDArray[np.float64]:
    """Of each frame. The file may list those of the frames that were planned."""
    count = len(entry.datasets[entry.stack])
    key, control = (entry.nearest(field) for field in ("image_key", "image_key_control"))
    keys = np.full(count, float(PROJECTION)) if key is None else hdf5.numbers(entry.path, key)
    if control is not None and control.size == len(keys):
        keys[hdf5.numbers(entry.path, control) == ALIGNMENT] = ALIGNMENT
    if numbers is not None and count < len(keys) > numbers[-1]:
        keys = keys[numbers]
    if len(keys) != count:
        raise InputError(
            f"{entry.path}: {count} frames but {len(keys)} image keys. Check that the scan finished."
        )
    if PROJECTION not in keys:
        raise InputError(
            f"{entry.path}: image_key marks none of its frames as a projection. Name the scan itself."
        )
    return keys


def _fields(entry: Entry, keys: NDArray[Any], key: int) -> Fields | None:
    keep, stack = np.flatnonzero(keys == key), entry.datasets[entry.stack]
    if len(keep):
        frames = hdf5.Hdf5Frames(entry.path, str(entry.stack), stack, keep)
        times = np.cumsum(keys == PROJECTION)[keep] - 0.5 if key == FLAT else None
        return Fields(frames, [f"frame {index}" for index in keep], times, _exposure(entry, keys, key))
    for name, dataset in entry.datasets.items():
        if name.match(OWN_STACKS[key]) and dataset.shape[1:] == stack.shape[1:] and dataset != stack:
            return Fields(hdf5.Hdf5Frames(entry.path, str(name), dataset))
    return None


def _exposure(entry: Entry, keys: NDArray[Any], key: int) -> float:
    """Of the frames with this key, over the projections'."""
    stated = entry.beside("count_time")
    if (
        stated is None
        or stated.dtype.kind not in "uif"
        or stated.size != len(keys)
        or links.lost_source(stated)
    ):
        return 1.0
    own, views = (float(np.median(hdf5.numbers(entry.path, stated)[keys == k])) for k in (key, PROJECTION))
    return own / views if 0 < own < 1e30 and 1e-30 < views < 1e30 else 1.0


def _describe(entry: Entry, keys: NDArray[Any]) -> Step:
    counts = [int((keys == key).sum()) for key in (PROJECTION, FLAT, DARK)]
    finding = "{} holds {} projections, {} flats and {} darks.".format(entry.stack, *counts)
    if others := len(keys) - sum(counts):
        finding += f" {others} invalid or alignment frames are left out."
    return Step("Frames", finding, "read")


def _angles(entry: Entry, keys: NDArray[Any], numbers: NDArray[Any] | None) -> Angles | None:
    """NXtomo's rotation_angle or else, of the lists named like an angle, the one that moves most."""
    projections, candidates = keys == PROJECTION, []
    listed_keys = entry.nearest("image_key")
    planned = projections
    if numbers is not None and listed_keys is not None and listed_keys.size > len(keys):
        planned = hdf5.numbers(entry.path, listed_keys) == PROJECTION
    elif numbers is not None and numbers[-1] < 2 * len(keys):
        planned = np.isin(np.arange(numbers[-1] + 1), numbers[~projections], invert=True)
    for name, dataset in entry.datasets.items():
        fits = dataset.size in (len(keys), projections.sum(), len(planned)) and dataset.dtype.kind in "uif"
        standard = name.name == "rotation_angle" and dataset.size > 1
        if standard or (fits and ANGLE_NAME.search("/".join(name.parts[-2:]))):
            among = projections if dataset.size == len(keys) else planned
            angles = hdf5.stated_angles(entry.path, str(name), dataset, among)
            span = np.ptp(np.asarray(angles.listed)) if hdf5.moves(angles.listed) else 0
            candidates.append(((span > 0, standard, bool(ANGLE_NAME.search(name.name)), span), angles))
    return max(candidates, key=lambda pair: pair[0])[1] if candidates else None
