"""The folder that `n2i reconstruct` writes, and whether it may."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from n2i.errors import InputError, check_format
from n2i.files import write_text
from n2i.training.runs.folder import remove
from n2i.volumes.options import GB

FORMAT = 2  # of settings.yaml
STORES = ("slices", "volume.ome.zarr")
OUTPUTS = ("settings.yaml", "report.html", *STORES, "training", "weights.ckpt")  # removed in this order
TIME_FOLDER = re.compile(r"time_\d{3,}")
# The release of format 1 had none of these corrections, wrote only TIFFs, and worked slice by slice.
UNCORRECTED = dict.fromkeys(
    ("zingers", "interpolate_flats", "fading", "nonlinear", "robust_flats", "unwrap", "match_frames"), False
) | {"roll": 0.0}
FORMAT_1 = UNCORRECTED | {
    "output_format": "tiff",
    "along_axis": False,
    "network": "slice",
    "begun_in_format": 1,
}
GUESSED_IN_FORMAT_1 = (
    *("center", "image_size", "values", "air", "angle_unit", "direction", "layout"),
    *("stripes", "truncated", "slices", "network"),
)


@dataclass(frozen=True)
class Destination:
    folder: Path

    @property
    def weights(self) -> Path:
        return self.folder / "weights.ckpt"

    @property
    def training(self) -> Path:
        return self.folder / "training"

    @property
    def report(self) -> Path:
        return self.folder / "report.html"

    def at_time(self, time: int, times: int) -> "Destination":
        return Destination(self.folder / f"time_{time:0{max(3, len(str(times - 1)))}}")

    def claim(self, request: dict[str, Any], disk_bytes: float, overwrite: bool) -> bool:
        """Take a new or empty folder, or one in which the same request was interrupted: then return True."""
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder}: it is a file. Give --out a folder.")
        resumed = not overwrite and any(not path.name.startswith(".") for path in self.folder.glob("*"))
        if resumed:
            self._check_resumable(request)
        self._check_room(disk_bytes)
        if overwrite:
            outputs = (*OUTPUTS, *self._times())
            if any(Path(request["scan"]).is_relative_to((self.folder / name).resolve()) for name in outputs):
                raise InputError(f"{request['scan']}: --overwrite would delete the scan. Give another --out.")
            remove(self.folder, outputs)
        self.write(request | self.read() | {"finished": False})
        return resumed

    def earlier_guesses(self, scan: Path) -> dict[str, Any]:
        """How an earlier release read the scan in an unfinished run. This one might guess otherwise."""
        stored = self.read()
        if (
            stored.get("finished")
            or "begun_in_format" not in stored
            or stored.get("scan") != str(scan.resolve())
        ):
            return {}
        return {key: stored[key] for key in (*GUESSED_IN_FORMAT_1, *UNCORRECTED) if key in stored}

    def write(self, settings: dict[str, Any]) -> None:
        settings = {"format": FORMAT} | {key: value for key, value in settings.items() if key != "format"}
        text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)
        write_text(self.folder / "settings.yaml", text)

    def read(self) -> dict[str, Any]:
        path = self.folder / "settings.yaml"
        try:
            settings = dict(yaml.safe_load(path.read_text(encoding="utf-8")))
        except (FileNotFoundError, NotADirectoryError, yaml.YAMLError, ValueError, TypeError):
            return {}
        check_format(path, settings.get("format"), FORMAT)
        return settings | FORMAT_1 if settings["format"] == 1 else settings

    def _times(self) -> list[str]:
        """The folders of a dynamic scan's times that n2i made."""
        folders = [path for path in self.folder.glob("time_*") if TIME_FOLDER.fullmatch(path.name)]
        return [path.name for path in folders if (path / "settings.yaml").is_file()]

    def _check_resumable(self, request: dict[str, Any]) -> None:
        stored = self.read()
        known = [key for key in request if key in stored or key == "alpha" or "begun_in_format" not in stored]
        changed = [key for key in known if stored.get(key) != request[key]]
        if not stored:
            state = "is not empty"
        elif stored.get("finished"):
            state = "already holds a finished reconstruction"
        elif changed:
            state = f"holds an unfinished reconstruction that differs in {', '.join(changed)}"
        else:
            return
        raise InputError(f"{self.folder} {state}. Name another --out, or pass --overwrite.")

    def _check_room(self, disk_bytes: float) -> None:
        """Slices that are there already will be kept or deleted, so either way they count as room."""
        files = (file for name in (*STORES, *self._times()) for file in (self.folder / name).rglob("*"))
        needed = disk_bytes - sum(file.stat().st_size for file in files if file.is_file())
        folder = self.folder.resolve()
        free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
        if needed > free:
            raise InputError(
                f"{self.folder}: the slices need {needed / GB:.3g} GB more, and its disk has "
                f"{free / GB:.3g} GB free. Make room, name another --out, or write less with --slices, "
                "--image_size or --binning."
            )
