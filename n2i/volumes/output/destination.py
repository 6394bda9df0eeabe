"""The folder that `n2i reconstruct` writes, and whether it may."""

import re
import shutil
import time
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from n2i.errors import InputError, check_format
from n2i.files import atomic, write_text
from n2i.fingerprints import file_stamp, fingerprint
from n2i.folders import Contents, Rules, anything, begins, delete, is_checkpoint, refuse_foreign, survey
from n2i.limits import GB
from n2i.volumes.output.file_stores import is_own_hdf5
from n2i.volumes.output.formats import store_names
from n2i.volumes.output.migration import guesses, migrated
from n2i.volumes.output.request import Request
from n2i.volumes.output.stores import SCRATCH, SIGNATURE

FORMAT = 3  # of settings.yaml
SETTINGS, SHARDS = "settings.yaml", "training/shards"
OUTPUTS = (SETTINGS, "report.html", "slices", "volume.ome.zarr", "training", "weights.ckpt", SCRATCH)
NO_FILE = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
TIME_FOLDER, ZARR = re.compile(r"time_\d{3,}"), r"(fbp/)?volume\.ome\.zarr"


def time_names(count: int) -> list[str]:
    return [f"time_{time:0{max(3, len(str(count - 1)))}}" for time in range(count)]


@dataclass(frozen=True)
class Destination:
    """settings.yaml is written first and deleted last, since it shows whose the other files are."""

    folder: Path
    opened: int = field(default_factory=time.time_ns, compare=False)  # before the scan is read

    @property
    def weights(self) -> Path:
        return self.folder / "weights.ckpt"

    @property
    def training(self) -> Path:
        return self.folder / "training"

    @property
    def report(self) -> Path:
        return self.folder / "report.html"

    @property
    def scratch(self) -> Path:
        """For arrays that a resumed run reuses. It goes when the run finishes or is overwritten."""
        return self.folder / SCRATCH

    @property
    def stamp(self) -> str:
        """It changes whenever a run takes the folder."""
        return file_stamp(self.folder / SETTINGS) if self.read() else ""

    def member(self, name: str) -> "Destination":
        return Destination(self.folder / name)

    def members(self) -> dict[str, "Destination"]:
        """The results in a batch or a time series, finished or not, by their names. One scan has none."""
        stored = self.read()
        names = map(str, time_names(stored.get("times", 0)) or stored.get("members", ()))
        return {name: self.member(name) for name in names if Path(name).name == name != ".."}

    def leaves(self) -> list["Destination"]:
        """Those of one volume each: itself, or all its members and theirs."""
        return [leaf for member in self.members().values() for leaf in member.leaves()] or [self]

    def claim(self, request: Request, disk_bytes: float, overwrite: bool) -> bool:
        """Take a new or empty folder, or one in which the same request was interrupted: then return True."""
        request.check_untouched_since(self.opened)
        resumed = not overwrite and any(not path.name.startswith(".") for path in self.folder.glob("*"))
        if resumed:
            self.check_resumable(request)
        found = self._contents(request.settings)
        refuse_foreign(found.in_the_way if resumed else found.foreign)
        self.check_room(disk_bytes, found.own)
        if not resumed:
            request.check_none_among(found.own)
            self._clear(request.settings, found.own)
        self.write(request.settings | self.read() | {"fingerprint": request.fingerprint, "finished": False})
        if request.weights:
            self.keep_weights(request.weights)
        return resumed

    def claim_for_batch(self, overwrite: bool) -> None:
        """Take the page and the settings. The folder may hold other things, but no result of one scan."""
        stored = self.read()
        if not stored or "members" in stored:
            return refuse_foreign(survey(self.folder, [SETTINGS, self.report.name], self._rules()).foreign)
        if not overwrite:
            raise InputError(
                f"{self.folder} holds the result of one scan. Name another --out, or pass --overwrite."
            )
        refuse_foreign((found := self._contents({})).foreign)
        self._clear({}, found.own)

    def check(self, request: Request) -> None:
        """Call it before keeping anything that was computed from the scan."""
        stored = self.read()
        if request.scan_has_changed():
            if not stored.get("finished"):  # weights or scratch arrays may be from both
                self.write(stored | {"abandoned": "its scan changed while it ran"})
            raise InputError(
                f"{request.scan.path}: its files changed during the run, so no more was written. "
                "Once they are complete, start again with --overwrite."
            )
        if changed := request.differences(stored):
            raise InputError(
                f"{self.folder} holds a reconstruction that differs in {', '.join(changed)} from this run's. "
                "If no other run is writing to it, start again with --overwrite."
            )

    def check_room(self, disk_bytes: float, own: Sequence[Path] = ()) -> None:
        """The run's `own` files will be kept or deleted, so either way they count as room."""
        statuses = (file.lstat() for file in own if file.suffix not in (".yaml", ".html", ".ckpt"))
        needed = disk_bytes - sum(
            min(one.st_size, 512 * getattr(one, "st_blocks", 2**53)) for one in statuses
        )
        folder = self.folder.resolve()
        free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
        if needed > free:
            raise InputError(
                f"{self.folder}: the slices need {needed / GB:.3g} GB more, and its disk has "
                f"{free / GB:.3g} GB free. Make room, name another --out, or write less with --dtype uint16, "
                "--box, --slices or --binning."
            )

    def keep_weights(self, source: Path) -> None:
        """Put a checkpoint beside the slices, unless that was done before an interruption."""
        from n2i.training.loading import export_weights

        if not self.weights.exists():
            with atomic(self.weights) as partial:
                export_weights(source, partial)
                self.write(self.read() | {"weights_fingerprint": fingerprint([partial], partial)})

    def finish(self, request: Request, settings: dict[str, Any]) -> None:
        self.check(request)
        self.update(settings)  # some of which is known only from scratch files
        self.tidy()
        self.update({"finished": True})

    def tidy(self) -> None:
        temporary = SCRATCH, SHARDS
        delete(self.folder, temporary, survey(self.folder, temporary, self._rules()).own)

    def update(self, settings: dict[str, Any]) -> None:
        self.write(self.read() | settings)

    def earlier_guesses(self, scan: Path) -> dict[str, Any]:
        """How an earlier release read the scan in an unfinished run. This one might guess otherwise."""
        stored = self.read()
        is_begun = "begun_in_format" in stored and not stored.get("finished")
        return guesses(stored) if is_begun and stored["scan"] == str(scan.resolve()) else {}

    def write(self, settings: dict[str, Any]) -> None:
        settings = {"format": FORMAT} | {key: value for key, value in settings.items() if key != "format"}
        write_text(self.folder / SETTINGS, _dumped(settings))

    def read(self) -> dict[str, Any]:
        """Empty if there is no settings.yaml, or only someone else's."""
        path = self.folder / SETTINGS
        try:
            settings = deepcopy(_parsed(path.read_text(encoding="utf-8")))
        except (*NO_FILE, yaml.YAMLError, ValueError, TypeError):
            return {}
        if not {"format", "scan", "finished"} <= settings.keys():
            return {}
        check_format(path, settings["format"], FORMAT)
        return migrated(settings)

    def _rules(self) -> Rules:
        """Earlier releases, whose results have a `scan_stamp`, signed no slice and noted no weights."""
        stored = self.read()
        earlier, learned = "scan_stamp" in stored, stored.get("method") == "learned"
        kind, is_blosc = stored.get("output_format"), begins(rb"\x02")
        slices = {f"slice_{index:05}.tiff" for index in stored.get("slices", ()) if kind == "tiff"}
        is_signed = begins(rb"(II|MM).*(%s%s)" % (SIGNATURE.encode(), rb"|tifffile\.py" * earlier))

        def is_weights(path: Path) -> object:
            noted = stored.get("weights_fingerprint")
            return (
                noted == fingerprint([path], path) if noted else earlier and learned and is_checkpoint(path)
            )

        return {
            r"settings\.yaml": lambda _: stored,
            r"report\.html": lambda path: stored and b"<footer>Made by n2i " in path.read_bytes(),
            r"weights\.ckpt": is_weights,
            r"(slices|fbp)/slice_-?\d+\.tiff": lambda path: path.name in slices and is_signed(path),
            r"(fbp/)?volume\.ome\.tiff|hyperstack\.tiff": lambda path: stored and is_signed(path),
            r"(fbp/)?volume\.h5": lambda path: kind == "hdf5" and is_own_hdf5(path),
            ZARR + r"/((\d+/)?\.z(group|attrs|array)|\.written/\d+-\d+)": lambda _: kind == "zarr",
            ZARR + r"(/\d+){4,5}": lambda path: kind == "zarr" and is_blosc(path),
            r"training/checkpoints/(best|last)\.ckpt": lambda path: learned and is_checkpoint(path),
            r"training/logs/metrics\.csv": lambda path: learned and begins(rb"step,seconds,")(path),
            SHARDS + r"/[0-9a-f]{20}\.h5": lambda _: earlier,
            re.escape(SCRATCH) + "/.*": anything,
        }

    def _outputs(self, asked: dict[str, Any]) -> list[str]:
        return list(dict.fromkeys([*OUTPUTS, *store_names(self.read()), *store_names(asked)]))

    def _contents(self, asked: dict[str, Any]) -> Contents:
        """Of all the places that the earlier run wrote, and that one with those settings will."""
        found = [survey(self.folder, self._outputs(asked), self._rules())]
        for each in self._times(asked):
            is_odd = each.folder.is_symlink() or each.folder.is_file()
            found.append(
                Contents([], [each.folder], []) if is_odd else survey(each.folder, [""], each._rules())
            )
        return Contents(*(list(chain(*parts)) for parts in zip(*found, strict=True)))

    def _clear(self, asked: dict[str, Any], own: list[Path]) -> None:
        """A kill on the way leaves a folder that can be overwritten, and not resumed."""
        names, times = self._outputs(asked), self._times(asked)
        for each in (self, *times):
            if stored := each.read():
                each.write(stored | {"finished": False, "abandoned": "--overwrite began to delete it"})
        names = [*names, *(each.folder.name for each in times)]
        delete(self.folder, names, sorted(own, key=lambda file: file.name == SETTINGS))

    def _times(self, asked: dict[str, Any]) -> list["Destination"]:
        """The folders of a dynamic scan's times: those that n2i made, and those that it will."""
        folders = [path for path in self.folder.glob("time_*") if TIME_FOLDER.fullmatch(path.name)]
        made = {path for path in folders if (path / SETTINGS).is_file()}
        planned = {self.folder / name for name in time_names(asked.get("times", 0))}
        return [*map(Destination, sorted(made | planned))]

    def check_resumable(self, request: Request) -> None:
        if not (stored := self.read()):
            state = "is not empty"
        elif stored.get("finished"):
            state = "already holds a finished reconstruction"
        elif "abandoned" in stored:
            state = f"holds a reconstruction that cannot go on, since {stored['abandoned']}"
        elif changed := request.differences(stored):
            state = f"holds an unfinished reconstruction that differs in {', '.join(changed)}"
        else:
            return
        raise InputError(f"{self.folder} {state}. Name another --out, or pass --overwrite.")


@lru_cache(maxsize=8)
def _parsed(text: str) -> dict[str, Any]:
    """libyaml is many times faster, but may be absent, and refuses a path that is not UTF-8."""
    with suppress(AttributeError, yaml.YAMLError):
        return dict(yaml.load(text, yaml.CSafeLoader))
    return dict(yaml.safe_load(text))


def _dumped(settings: dict[str, Any]) -> str:
    style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None}
    with suppress(AttributeError, UnicodeError):
        return str(yaml.dump(settings, Dumper=yaml.CSafeDumper, **style))
    return str(yaml.safe_dump(settings, **style))
