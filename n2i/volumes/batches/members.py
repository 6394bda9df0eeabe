"""Which scans a batch holds, the names of their folders, and whether they are done."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from n2i.errors import InputError
from n2i.fingerprints import code_fingerprint, fingerprint
from n2i.passes.progress import Progress
from n2i.scans.formats import find_scans, read_raw, stacks
from n2i.scans.formats.containers import hdf5
from n2i.scans.formats.containers.images import is_image
from n2i.scans.formats.folders import RESULTS
from n2i.scans.formats.series import FEW_VIEWS, image_files, numbered_series, role_of
from n2i.scans.settings import ScanSettings
from n2i.volumes import recipe
from n2i.volumes.fitting import find_method
from n2i.volumes.options import method_names
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.request import PARTS, located, placeless

RESERVED = re.compile(r"slices|training|fbp|time_\d{3,}|(report|settings|weights|volume|hyperstack)\..*")
HDF5_SUFFIXES = (".h5", ".hdf5", ".nxs", ".nx")
SCAN_SUFFIXES = (*HDF5_SUFFIXES, ".txrm", ".mrc", ".npy")
PARENTS = 3  # at most so many folders' names go into a name


def one_of_each_series(paths: Sequence[Path], given: ScanSettings) -> list[Path]:
    """Without the other frames of a series that one file selects. A shell makes such lists of a pattern."""
    others: set[Path] = set()
    with suppress(InputError, OSError):  # the scan's own reading tells of them
        for series in numbered_series([path for path in paths if is_image(path)]):
            first, *rest = series.files
            if rest and rest[0].absolute() in read_raw(first, given).files:
                others.update(rest)
    return [path for path in paths if path not in others]


def scans_at(path: Path, given: ScanSettings, out: Path, progress: Progress) -> list[Path]:
    """The scans in a folder that is not one scan, or those that a pattern names, or else the path."""
    if not os.path.lexists(path):  # only a Unix shell expands a pattern. One of images names a series
        matches = sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207, which takes no absolute pattern
        return [path] if not matches or any(map(is_image, matches)) else matches
    if not os.path.isdir(path):  # noqa: PTH112, which never raises
        return [path]
    if (found := find_scans(path)) == [path]:
        return found
    if found[1:] and path.resolve() == out.resolve():
        raise InputError(f"--out {out} is the folder of the scans. Give another, such as {out / 'out'}.")
    found = [scan for scan in found if not scan.resolve().is_relative_to(out.resolve())]
    fields = [Path(place) for place in (given.flats, given.darks) if place]
    taken = [place.resolve() for place in (*found, *fields, out)]
    others = [
        entry
        for entry in sorted(path.iterdir())
        if (entry.is_dir() or entry.suffix.lower() in SCAN_SUFFIXES) and not entry.name.startswith(".")
        if not (any(place.is_relative_to(entry.resolve()) for place in taken) or Destination(entry).read())
    ]
    if given.geometry and len(image_files(path)) < FEW_VIEWS:
        found += filter(_holds_projections, others)
    if len(found) < 2:
        return [path]
    with suppress(InputError):
        read_raw(path, given)
        return [path]
    found += filter(_is_damaged, others)  # which then fail, and are not overlooked
    if passed := [entry.name for entry in others if entry not in found]:
        progress.warn(f"{path}: no scan is recognised in {', '.join(passed)}. Name one of them to learn why.")
    return sorted(found)


def differences(stored: Mapping[str, Any], path: Path, given: dict[str, Any] | None) -> list[str]:
    """Of a finished member from its scan as it is now, and from the keywords if they are `given`."""
    then, changed = stored.get("given", {}), []
    reading = ScanSettings.of(then if given is None else given)
    shifts = [Path(reading.shifts)] if isinstance(reading.shifts, str) else []
    now: dict[str, Any] = {"scan": fingerprint([*read_raw(path, reading).files, *shifts] or [path], path)}
    if given is not None:
        old, new = placeless(then), placeless(recipe.recorded(given))
        changed = sorted(key for key in old.keys() | new.keys() if old.get(key) != new.get(key))
        if (method := given.get("method", "learned")) not in method_names():
            now["method"] = code_fingerprint(find_method(method))
        if (weights := located(given.get("weights"))) or "weights" in then:
            now["weights"] = weights and fingerprint([weights], weights)
    return changed + [PARTS[key] for key in now if now[key] != stored.get("fingerprint", {}).get(key)]


def _holds_projections(entry: Path) -> bool:
    """Of a folder that has no geometry of its own."""
    with suppress(InputError, OSError):
        is_named_otherwise = role_of(entry.name, "") or RESULTS.search(entry.name)
        return entry.is_dir() and not is_named_otherwise and stacks.accepts(entry)
    return False


def _is_damaged(file: Path) -> bool:
    if file.suffix.lower() not in HDF5_SUFFIXES or file.is_dir():
        return False
    with suppress(InputError, OSError), hdf5.opened(file):
        return False
    return True


def named(scans: Sequence[Path], earlier: Mapping[str, str]) -> dict[str, Path]:
    """Each scan once, by a name of its own. It keeps the name that an `earlier` run gave it."""
    scans = list({scan.resolve(): scan for scan in scans}.values())
    known = {Path(path): name for name, path in earlier.items() if os.path.lexists(path)}
    names = {scan: known[scan.resolve()] for scan in scans if scan.resolve() in known}
    taken, new = {name.casefold() for name in known.values()}, [scan for scan in scans if scan not in names]
    for scan in new:
        others = [[name.casefold() for name in _candidates(other)] for other in new if other != scan]
        own = list(_candidates(scan))
        unique = [
            name for k, name in enumerate(own) if all(name.casefold() != theirs[k] for theirs in others)
        ]
        names[scan] = next(_free(unique, own[0], taken))
        taken.add(names[scan].casefold())
    return {names[scan]: scan for scan in scans}


def _candidates(scan: Path) -> Iterator[str]:
    """Its stem, and then more and more of its path. There are as many for every scan."""
    path = Path(os.path.abspath(scan))  # noqa: PTH100, since a link keeps its own name
    stem = path.name if path.is_dir() else path.stem
    for last in (stem, path.name.replace(".", "_")):
        for depth in range(PARENTS + 1):
            parts = *path.parts[1:-1][::-1][:depth][::-1], last
            yield re.sub(r'[<>:"\\|?*\x00-\x1f\ud800-\udfff]', "_", "_".join(parts)).strip(". ") or "scan"


def _free(names: Iterable[str], stem: str, taken: set[str]) -> Iterator[str]:
    for some in (names, (f"scan_{number}_{stem}" for number in count(1))):
        yield from (name for name in some if name.casefold() not in taken and not RESERVED.fullmatch(name))
