"""The other files that an HDF5 file points to. HDF5 itself passes over one that is missing in silence."""

import os
from contextlib import suppress
from pathlib import Path, PurePosixPath

import h5py

from n2i.errors import InputError

MAX_HOPS = 8  # links may form loops


def missing_file(path: Path, name: object, lost: str) -> InputError:
    return InputError(
        f"{path}: {name} lies in a missing file, {lost}. Copy all the files that belong beside it too."
    )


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
    """A file that a virtual data set is made of, and whose part would read as the fill value."""
    if not dataset.is_virtual or not hops:
        return None
    home = Path(dataset.file.filename)
    sources = {(source.file_name, source.dset_name) for source in dataset.virtual_sources()}
    for name, inner in sorted(source for source in sources if "%b" not in "".join(source)):  # open-ended
        if (found := home if name == "." else _source_file(home, name)) is None:
            return str(name)
        try:
            with h5py.File(found, "r") as file:
                source = file.get(inner)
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
