"""The other files that an HDF5 file points to. HDF5 itself passes over one that is missing in silence."""

import glob
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import h5py

from n2i.errors import InputError
from n2i.scans.formats.containers.provenance import note

MAX_HOPS = 8  # links may form loops


def missing_file(path: Path, name: object, lost: str) -> InputError:
    return InputError(
        f"{path}: {name} lies in a missing file, {lost}. Copy all the files that belong beside it too."
    )


def followed(group: h5py.Group, name: str) -> Any:
    """The member, or None. The other files that links lead through are noted."""
    if (item := group.get(name)) is not None and item.id.fileno != group.id.fileno:
        note(Path(item.file.filename))
        for way in (PurePosixPath(name), *list(PurePosixPath(name).parents)[:-1]):
            link, home = group.get(str(way), getlink=True), Path(group[str(way.parent)].file.filename)
            if isinstance(link, h5py.ExternalLink) and (found := _source_file(home, link.filename)):
                note(found)
    return item


def lost_link(group: h5py.Group, name: str, hops: int = MAX_HOPS) -> str | None:
    """The file that a member should be in, if a link on the way to it dangles."""
    parts = PurePosixPath(name).parts
    with suppress(OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError):
        for way in (str(PurePosixPath(*parts[:depth])) for depth in range(1, len(parts) + 1)):
            if way == "/" or group.get(way) is not None:
                continue
            link = group.get(way, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                return str(link.filename)
            if isinstance(link, h5py.SoftLink) and hops:
                return lost_link(group, str(PurePosixPath(way).parent / link.path), hops - 1)
            break
    return None


def lost_source(dataset: h5py.Dataset, hops: int = MAX_HOPS) -> str | None:
    """A file that a virtual data set is made of, and whose part would read as the fill value.

    Those that are there are noted.
    """
    note(*(Path(name) for name, *_ in dataset.external or ()))
    if not dataset.is_virtual or not hops:
        return None
    home = Path(dataset.file.filename)
    sources = {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}
    for name, inner in sorted(sources):
        if "%b" in name + inner:  # open-ended
            note(*map(Path, glob.glob(glob.escape(str(home.parent / name)).replace("%b", "[0-9]*"))))  # noqa: PTH207
            continue
        if (found := home if name == "." else _source_file(home, name)) is None:
            return str(name)
        note(found)
        try:
            with h5py.File(found, "r") as file:
                source = followed(file, inner)
                if not isinstance(source, h5py.Dataset):
                    return lost_link(file, inner) or f"{found.name} (it lacks {inner})"
                if deeper := lost_source(source, hops - 1):
                    return deeper
        except OSError:
            return f"{name} (it is there, but cannot be opened)"
    return None


def _source_file(home: Path, name: str) -> Path | None:
    """Where HDF5 looks, in its order."""
    stated = Path(name)
    relative = stated.name if stated.is_absolute() else name
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), home.parent, Path(), home.resolve().parent]
    places = [stated] * stated.is_absolute() + [folder / relative for folder in folders]
    return next((place for place in places if place.is_file()), None)
