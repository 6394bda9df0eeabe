"""All that decides a reconstruction. A run goes on, and an interrupted one resumes, only while that holds."""

import json
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from n2i.errors import InputError
from n2i.fingerprints import code_fingerprint, digest, fingerprint
from n2i.scans import Scan

PARTS = {
    "scan": "the scan's files (with its flats, darks, angles and geometry file)",
    "geometry": "the calibrated geometry",
    "weights": "the weights' contents",
    "method": "the method's code",
}
PLACES = ("scan", "weights")  # settings that only say where something lies
PATHS = ("geometry", "flats", "darks")  # settings of which the file's name counts, and not its folder


class Input(Protocol):
    """A scan, or the result that is exported."""

    @property
    def path(self) -> Path: ...
    @property
    def files(self) -> tuple[Path, ...]: ...
    def fingerprint(self) -> str: ...


@dataclass(frozen=True)
class Request:
    scan: Input
    settings: dict[str, Any]  # as in settings.yaml
    fingerprint: dict[str, str | None]  # of the PARTS
    weights: Path | None  # if they are given

    @classmethod
    def of(cls, scan: Scan, settings: dict[str, Any], weights: Any = None, method: object = "") -> Self:
        """`settings` are the options and the scan's settings. `method` may be a function or its name."""
        weights = located(weights)
        parts = {
            "scan": scan.fingerprint(),
            "geometry": digest(as_plain([scan.volume_geometry.to_dict(), scan.row_spacing, scan.unit])),
            "weights": fingerprint([weights], weights) if weights else None,
            "method": code_fingerprint(method),
        }
        return cls(scan, as_plain({"scan": scan.path.resolve()} | settings), parts, weights)

    def agreed(self, from_first: Callable[[Any], Any]) -> Self:
        """The first process's, to which each of the others then holds the files that it reads."""
        settings, parts = from_first((self.settings, self.fingerprint))
        own = {key: self.fingerprint[key] for key in ("weights", "method")}
        return replace(self, settings=settings, fingerprint=parts | own)

    def differences(self, stored: dict[str, Any]) -> list[str]:
        """From a settings.yaml. That of an earlier release has no fingerprint, and is held to its paths."""
        asked, parts, own = self.settings, stored.get("fingerprint"), self.fingerprint.get
        if parts:
            asked, stored = placeless(asked), placeless(stored)
        else:
            asked = asked | {"scan_stamp": scan_stamp(self.scan)}
        known = [key for key in asked if key in stored or key == "alpha" or "begun_in_format" not in stored]
        changed = [key for key in known if stored.get(key) != asked[key]]
        return changed + [PARTS[key] for key in PARTS if parts and parts.get(key) != own(key)]

    def scan_has_changed(self) -> bool:
        try:
            return self.scan.fingerprint() != self.fingerprint["scan"]
        except FileNotFoundError:
            return True

    def check_untouched_since(self, start_ns: int) -> None:
        """The fingerprint is taken after the calibration, which would be of other data."""
        for file in self._files():
            status = file.stat()
            if any(start_ns < when <= time.time_ns() for when in (status.st_mtime_ns, status.st_ctime_ns)):
                raise InputError(f"{file} changed while it was read. Run again once it is complete.")

    def check_none_among(self, to_delete: Iterable[Path]) -> None:
        places = {file.resolve() for file in to_delete}
        for file in self._files():
            if file.resolve() in places:
                raise InputError(f"{file}: --overwrite would delete this input. Give another --out.")

    def _files(self) -> list[Path]:
        return [*self.scan.files, *filter(None, [self.weights])]


def scan_stamp(scan: Input) -> str:
    """What unfinished results without a fingerprint hold in its place. It must stay as it is."""
    files = [path := Path(scan.path)]
    if path.is_dir():
        tiffs = (file for file in path.rglob("*") if file.suffix.lower() in (".tif", ".tiff"))
        files = sorted(file for file in tiffs if "slices" not in file.parts[-2:])
    return digest([(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files])


def located(weights: Any) -> Path | None:
    if not weights:
        return None
    from n2i.training.loading import locate  # FBP needs no networks

    return locate(weights)


def placeless(settings: dict[str, Any]) -> dict[str, Any]:
    names = {key: Path(settings[key]).name for key in PATHS if isinstance(settings.get(key), str)}
    return settings | names | dict.fromkeys(PLACES)


def as_plain(value: Any) -> Any:
    """Without NumPy's numbers and paths, which a caller may have put in a geometry."""

    def convert(part: Any) -> Any:
        return os.fspath(part) if isinstance(part, os.PathLike) else np.asarray(part).tolist()

    return json.loads(json.dumps(value, default=convert))
