"""Seeing what a folder of shards holds. Any of it can be deleted: n2i builds again what it needs."""

import json
import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import h5py

OWN_NAME = re.compile(r"\.?([0-9a-f]{20}\.h5|sweep-[0-9a-f]{20}\.json)(\.[0-9a-f]{8}\.partial)?")
DAY = 86_400


class Cached(NamedTuple):
    path: Path
    size: int  # bytes
    idle_days: float
    contents: str


def cached_files(folder: Path) -> list[Cached]:
    """Only those that n2i wrote, with the last used first."""
    paths = [path for path in folder.glob("*") if OWN_NAME.fullmatch(path.name) and path.is_file()]
    return sorted(map(_inspect, paths), key=lambda file: file.idle_days)


def mark_used(path: Path, when_ns: int | None = None) -> None:
    """By its time of access, which many disks do not keep up by themselves."""
    with suppress(OSError):  # the folder may be someone else's
        os.utime(path, ns=(when_ns or time.time_ns(), path.stat().st_mtime_ns))


def _inspect(path: Path) -> Cached:
    status, contents = path.stat(), _contents(path)
    mark_used(path, status.st_atime_ns)  # a look is no use
    return Cached(path, status.st_size, (time.time() - max(status.st_atime, status.st_mtime)) / DAY, contents)


def _contents(path: Path) -> str:
    if path.suffix != ".h5":
        return "the scores of a sweep" if path.suffix == ".json" else "half-written"
    try:
        with h5py.File(path, "r", locking=False) as file:
            geometry, recipe = (json.loads(file.attrs[key]) for key in ("geometry", "recipe"))
            names = f"{len(file['names'])} slices from {file['names'][0].decode(errors='replace')}"
        scans = f"{geometry['image_size']}², {geometry['beam']} beam, {len(geometry['angles'])} views"
        if "noise" not in recipe:
            return f"{names}: {scans}, measured"
        noise = f"{recipe['photons']:g} photons" if recipe["photons"] else f"noise {recipe['noise']:g}"
        return f"{names}: {scans}, {noise}" + (f", blur {recipe['blur']:g}" if "blur" in recipe else "")
    except (OSError, LookupError, ValueError, TypeError, RuntimeError):
        return "damaged"
