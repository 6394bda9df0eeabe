"""How dark and how bright each slice is. That takes every pixel, so large folders are remembered."""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from n2i.data.sources.image_files import open_stack
from n2i.data.sources.values import Levels, measure
from n2i.errors import check_format
from n2i.files import user_path, write_text
from n2i.fingerprints import file_stamp

FORMAT = 2
WORTH_CACHING = 2**24  # bytes in one folder; fewer are read again in a moment


def survey(paths: Iterable[Path], dataset: str | None = None) -> dict[Path, list[Levels]]:
    """The levels of every plane of every file."""
    folders = defaultdict(list)
    for path in paths:
        folders[path.parent].append(path)
    levels: dict[Path, list[Levels]] = {}
    for folder, files in folders.items():
        levels |= _survey_folder(folder, files, dataset)
    return levels


def _survey_folder(folder: Path, paths: list[Path], dataset: str | None) -> dict[Path, list[Levels]]:
    cache = _cache_path(folder)
    known = _recall(cache)
    keys = {path: f"{path.name}:{file_stamp(path)}:{dataset}" for path in paths}
    levels = {key: known.get(key) or _measure(path, dataset) for path, key in keys.items()}
    if levels != known and sum(path.stat().st_size for path in paths) >= WORTH_CACHING:
        with suppress(OSError):  # a home that cannot be written to only costs time
            write_text(cache, json.dumps({"format": FORMAT, "files": levels}))
    return {path: levels[key] for path, key in keys.items()}


def _measure(path: Path, dataset: str | None) -> list[Levels]:
    stack = open_stack(path, dataset)
    return [Levels(*map(float, measure(stack.plane(index)))) for index in range(len(stack))]


def _cache_path(folder: Path) -> Path:
    caches = user_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    return caches / "n2i" / "levels" / f"{hashlib.sha256(os.fsencode(folder)).hexdigest()[:24]}.json"


def _recall(cache: Path) -> dict[str, list[Levels]]:
    """What the cache holds; nothing if it is absent, damaged or of another release."""
    try:
        stored = json.loads(cache.read_bytes())
        check_format(cache, stored["format"], FORMAT)
        return {key: [Levels(*map(float, row)) for row in rows] for key, rows in stored["files"].items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}
