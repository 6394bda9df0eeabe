"""One module per format, each with `recognises(path)` and `read(path, setup, given) -> RawScan`."""

import os
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType

from n2i.errors import InputError
from n2i.files import user_path
from n2i.scans.formats import cil, data_exchange, geometry_file, mrc, nexus, selection, stacks
from n2i.scans.formats.common.finishing import Band, finish
from n2i.scans.formats.containers.images import SUFFIXES
from n2i.scans.formats.containers.provenance import recording
from n2i.scans.formats.datasets import cwi, heltomo, twodetect
from n2i.scans.formats.descriptions import VENDORS, descriptions_of, read_description
from n2i.scans.formats.series import FEW_VIEWS, image_files, sort_folder
from n2i.scans.formats.vendors import zeiss
from n2i.scans.raw import RawScan, Setup
from n2i.scans.settings import ScanSettings

FORMATS = (heltomo, data_exchange, cil, nexus, zeiss, mrc, cwi, twodetect, stacks)
WITH_ENTRIES = (heltomo, data_exchange, nexus, stacks)
MAX_DEPTH = 3  # of the search in a folder: 2DeteCT's scans are at archive/slice/mode
KNOWN = (
    "n2i reads Data Exchange and NeXus HDF5, Zeiss .txrm, MRC, HelTomo .mat, CWI walnut and 2DeteCT folders, "
    "and TIFF, FITS, PNG or .npy with a geometry file or the scanner's .xtekct, .log, .pca or .nsipro."
)


def is_scan(path: str | os.PathLike[str]) -> bool:
    """Whether a file or folder is one scan that carries its geometry. Only headers are read."""
    try:
        return _format_of(Path(path)) is not None
    except (InputError, OSError):
        return False


def find_scans(path: str | os.PathLike[str]) -> list[Path]:
    """The scan itself, or else the scans in a folder and its subfolders, in order of name."""
    return _find(user_path(path), MAX_DEPTH)


def read_raw(path: Path, given: ScanSettings, band: Band | None = None) -> RawScan:
    with recording() as files:
        if isinstance(given.geometry, Mapping):
            setup: Setup | None = geometry_file.from_mapping(given.geometry)
        else:
            setup = read_description(Path(given.geometry)) if given.geometry else None
    path, reader = _locate(path)  # which looks into files that are not the scan's
    if reader is twodetect and setup and setup.beam and setup.angles:  # then its names are a coincidence
        reader = stacks
    if given.entry is not None and reader not in WITH_ENTRIES:
        raise InputError(f"{path}: it holds one scan, and no entry '{given.entry}'. Leave --entry out.")
    with recording() as own:
        raw = finish(path, reader.read(path, setup, given), given, band)
    raw.files = tuple(sorted(file for file in {path.absolute(), *files, *own} if file.is_file()))
    return raw


def _format_of(path: Path) -> ModuleType | None:
    return next((reader for reader in FORMATS if reader.recognises(path)), None)


def _find(path: Path, depth: int) -> list[Path]:
    if is_scan(path):
        return _separate_scans(path) or [path]
    if not path.is_dir() or depth == 0:
        return []
    try:
        inside = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
    except PermissionError:
        return []
    # Had these images a description, the folder itself would have been a scan.
    inside = [entry for entry in inside if entry.suffix.lower() not in SUFFIXES]
    return [scan for entry in inside for scan in _find(entry, depth - 1)]


def _separate_scans(path: Path) -> list[Path]:
    """Sinograms or stacks that share a folder and its description, and are not one numbered series."""
    if not path.is_dir() or _format_of(path) is not stacks:
        return []
    if any(file.suffix.lower() in VENDORS for file in descriptions_of(path)):
        return []
    candidates = sort_folder(path).projections
    return (
        sorted(one.files[0] for one in candidates) if candidates[1:] and len(candidates[0].files) == 1 else []
    )


def _locate(path: Path) -> tuple[Path, ModuleType]:
    """The scan that a user means by a path, and its reader."""
    if not path.exists() and selection.matches(path):
        return path, stacks
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder. Check the name.")
    if reader := _format_of(path):
        return path, reader
    if reader := next((reader for reader in (mrc, zeiss) if reader.accepts(path)), None):
        return path, reader
    inside = find_scans(path) if path.is_dir() else []
    if stacks.accepts(path) and (not inside or len(image_files(path)) >= FEW_VIEWS):
        return path, stacks
    if len(inside) == 1:
        return _locate(inside[0])
    if inside:
        raise InputError(f"{path}: it holds {len(inside)} scans. Name one, such as {inside[0]}.")
    nexus.check_links(path)
    empty = not any(path.iterdir()) if path.is_dir() else path.stat().st_size == 0
    raise InputError(f"{path}: {'it is empty' if empty else 'no scan is recognised in it'}. {KNOWN}")
