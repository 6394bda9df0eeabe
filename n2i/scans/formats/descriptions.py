"""The text files that describe a scan: telling their kinds apart, and finding one beside the projections."""

from contextlib import suppress
from pathlib import Path
from types import ModuleType

from n2i.errors import InputError
from n2i.scans.formats import geometry_file
from n2i.scans.formats.angle_list import check_length
from n2i.scans.formats.common.entries import choose_entry
from n2i.scans.formats.containers.text import decode, read_text
from n2i.scans.formats.datasets import heltomo_parameters
from n2i.scans.formats.vendors import nikon, north_star, skyscan, waygate
from n2i.scans.raw import Setup

# What the user wrote wins over what the scanner did.
KINDS = (geometry_file, nikon, heltomo_parameters, skyscan, waygate, north_star)
VENDORS = {".xtekct": nikon, ".xtekhelixct": nikon, ".log": skyscan, ".pca": waygate, ".nsipro": north_star}
SUFFIXES = {".yaml", ".yml", ".json", ".txt", ".ini", ".cfg", "", *VENDORS}
HEAD_BYTES = 2**21  # holds a geometry file with the longest list of angles


def read_description(path: Path) -> Setup:
    text = read_text(path)
    kind = _kind(path, text[:HEAD_BYTES]) or VENDORS.get(path.suffix.lower(), geometry_file)
    if kind is geometry_file:
        check_length(path, text)
    return kind.read(path, text)


def _kind(path: Path, text: str) -> ModuleType | None:
    kinds = [VENDORS[path.suffix.lower()]] if path.suffix.lower() in VENDORS else []
    kinds += KINDS if path.suffix.lower() != ".log" else []  # any program's log may quote a geometry
    return next((kind for kind in kinds if kind.recognises(text)), None)


def kind_of(path: Path) -> int | None:
    """The file's place in KINDS, if it is a description."""
    if path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and path.is_file():
        with suppress(OSError), path.open("rb") as file:
            kind = _kind(path, decode(file.read(HEAD_BYTES)))
            return KINDS.index(kind) if kind else None
    return None


def descriptions_of(path: Path) -> list[Path]:
    """Those of the best kind that lie in a folder, or beside a file."""
    folder = path if path.is_dir() else path.parent
    kinds = {file: kind for file in sorted(folder.iterdir()) if (kind := kind_of(file)) is not None}
    best = [file for file, kind in kinds.items() if kind == min(kinds.values())]
    if best and KINDS[kinds[best[0]]] is skyscan:
        return skyscan.scan_logs(best)
    for stem in (path.stem, "geometry"):
        if named := [file for file in best if file.stem.lower() == stem.lower()]:
            return named
    fallback = folder / "geometry.yaml"  # so that its fault is told
    return best or ([fallback] if fallback.is_file() else [])


def find_description(path: Path, entry: str | None = None) -> Setup | None:
    """The one beside the images. Of several, `entry` names one."""
    found = descriptions_of(path)
    if entry is not None and found:
        stems = {file.stem: file for file in found}
        found = [stems[choose_entry(path, list(stems), entry)[0]]]
    if len(found) > 1:
        names = ", ".join(file.name for file in found)
        raise InputError(
            f"{path}: several files describe it ({names}). Name the right one with --geometry, or in place "
            "of the folder."
        )
    return read_description(found[0]) if found else None
