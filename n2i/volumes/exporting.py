"""`n2i.export`: a finished result again, in another form, with nothing reconstructed."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from n2i.data.measured import evenly_spaced
from n2i.errors import InputError
from n2i.files import user_path
from n2i.fingerprints import fingerprint
from n2i.folders import locked
from n2i.passes.engine import Array
from n2i.passes.progress import Progress
from n2i.passes.regions import Region, overlap, within
from n2i.scans.frames import binned
from n2i.settings import PathLike, takes
from n2i.volumes.batches.index import close_batch
from n2i.volumes.extents import sample_box, shared_windows, value_window, widest_box, widest_window
from n2i.volumes.output.destination import SETTINGS, Destination
from n2i.volumes.output.formats import open_store
from n2i.volumes.output.options import AUTO, ExportOptions
from n2i.volumes.output.request import Request
from n2i.volumes.output.stores import in_layers
from n2i.volumes.output.voxels import box_text, parse_box
from n2i.volumes.result import Reconstruction

SURVEYED, SURVEYED_VOXELS = 16, 2**25  # slices for the window and the box: so many, or more if they are small
SURVEYED_SIDE = 256  # pixels, about, in which the sample is looked for
OF_THE_RUN = ("finished", "fingerprint", "weights_fingerprint", "scan_stamp", "begun_in_format", "clipped")
TASK = "Exporting"


@takes(ExportOptions)
def export(
    path: PathLike, out: PathLike, *, progress: Progress | None = None, **keywords: Any
) -> Reconstruction:
    """What `n2i export` does, with its flags as keywords. What is left at None stays as it is.

    Args:
        path: The folder of a finished result, or of a batch.
        out: The folder to write.
        progress: Is told how it goes. None raises the warnings as Python's, and is otherwise silent.
    """
    source, target = Destination(user_path(path)), Destination(user_path(out))
    options, progress = ExportOptions.of(keywords), progress or Progress()
    if not _volumes(source, options):
        raise InputError(
            f"{path}: it holds no finished reconstruction. Name the --out of one that has ended."
        )
    if any(target.folder.resolve() == each.folder.resolve() for each in (source, *source.leaves())):
        raise InputError(f"{out}: this is the result that is exported. Name another --out.")
    _export(source, target, options, _windows(source, options, progress), progress)
    result = Reconstruction.of(target)
    progress.say(result.summary)
    return result


class Finished:
    """A result's attenuations, blended with its FBP if a `strength` is given."""

    def __init__(self, result: Destination, strength: float | None) -> None:
        self.settings, self.strength = result.read(), 1.0 if strength is None else strength
        self.store = open_store(result.folder, self.settings)
        self.grid, self.shape = (
            self.store.grid,
            self.settings.get("image_shape") or [self.settings["image_size"]] * 2,
        )
        if self.strength < 1 and not self.settings["with_fbp"]:
            raise InputError(
                f"{result.folder}: it holds no FBP to blend with. Leave --strength out, or reconstruct the "
                f"scan with --like {result.folder} --with_fbp, which trains nothing."
            )
        self.fbp = replace(self.store, is_fbp=True) if self.strength < 1 else None
        for store in filter(None, (self.store, self.fbp)):
            if not store.path.exists() or store.missing():
                raise InputError(
                    f"{store.path}: slices are missing or cut short. Restore them, and try again."
                )

    def read(self, slices: Any, box: Region) -> Array:
        place = slice(None), *within(box, self.grid.box)
        values = self.store.read(slices)[place]
        return (
            self.strength * values + (1 - self.strength) * self.fbp.read(slices)[place]
            if self.fbp
            else values
        )

    def surveyed(self, box: Region) -> Any:
        count = max(SURVEYED, SURVEYED_VOXELS // (len(box[0]) * len(box[1])))
        return (self.read([index], box)[0] for index in evenly_spaced(self.grid.slices, count))

    def box(self, asked: Any) -> Region:
        """It counts in the default image, as the result's own box does."""
        own = self.grid.box
        if asked == AUTO:
            step = max(1, min(map(len, own)) // SURVEYED_SIDE)
            images = np.stack([binned(binned(image, step, 0), step) for image in self.surveyed(own)])
            return own if self.settings["truncated"] else sample_box(images, np.ones_like(images[0]), own)
        box = parse_box(asked, self.shape) if asked else own
        if box != tuple(map(overlap, box, own)):
            raise InputError(
                f"--box {asked} passes {box_text(own)}, which is all that {self.store.folder} holds. Give a "
                "box within that: both count in the whole image."
            )
        return box


class _Source(NamedTuple):
    """A result's settings change whenever it does."""

    path: Path
    files: tuple[Path, ...]

    def fingerprint(self) -> str:
        return fingerprint(self.files, self.path)


def _volumes(result: Destination, options: ExportOptions) -> list[Finished]:
    return [Finished(leaf, options.strength) for leaf in result.leaves() if leaf.read().get("finished")]


def _windows(source: Destination, options: ExportOptions, progress: Progress) -> dict[Path, Any]:
    """Of each scan, by its folder: the one that is given, or that it has, or that holds its values."""
    dtype = options.dtype or _volumes(source, options)[0].settings["dtype"]
    scans = source.members().values() if "members" in source.read() else [source]
    if dtype == "float32" and options.window:
        progress.warn("--window has no effect, since the values are stored as float32. Add --dtype uint16.")
    if dtype == "float32" or options.window not in (None, AUTO):
        return {scan.folder: None if dtype == "float32" else options.window for scan in scans}

    def window(volume: Finished) -> Sequence[float]:
        kept = None if options.window else volume.store.encoding.window
        return kept or value_window(volume.surveyed(volume.box(None if options.box == AUTO else options.box)))

    found = {scan.folder: list(map(window, _volumes(scan, options))) for scan in scans}
    return shared_windows({key: widest_window(own) for key, own in found.items() if own}, dtype, progress)


def _export(
    source: Destination,
    target: Destination,
    options: ExportOptions,
    windows: dict[Path, Any],
    progress: Progress,
) -> None:
    stored, members, volumes = source.read(), source.members(), _volumes(source, options)
    options = replace(options, window=windows.get(source.folder, options.window))
    if not volumes:
        return progress.warn(f"{source.folder} is not finished, and is left out.")
    asked: dict[str, Any] = {
        key: stored[key] for key in ("scan", "members", "times", "slices") if key in stored
    }
    asked |= {"output_format": options.format or volumes[0].settings["output_format"], "with_fbp": False}
    asked |= {"dtype": options.dtype or volumes[0].settings["dtype"], "window": options.window}
    asked |= {"strength": options.strength, "box": options.box}
    if "members" not in stored:
        asked["box"] = box_text(widest_box([volume.box(options.box) for volume in volumes]))
    else:
        del asked["window"]  # each scan has its own entry
    origin = _Source(source.folder, (source.folder / SETTINGS,))
    weights = source.weights if source.weights.exists() else None
    request = Request(origin, asked, {"scan": origin.fingerprint()}, weights)
    stores = [
        open_store(
            target.folder,
            volume.settings | asked | {"box": box_text(volume.box(asked["box"])), "window": None},
        )
        for volume in volumes
    ]
    with locked(target.folder):
        target.claim(
            request, (1 + ("times" in stored)) * sum(one.disk_bytes for one in stores), options.overwrite
        )
        if not members:
            return _copy(volumes[0], target, request, progress)
        for name, member in members.items():
            if not (part := Destination(target.folder / name)).read().get("finished") or options.overwrite:
                _export(member, part, replace(options, box=asked["box"]), windows, progress)
        close_batch(target, report=source.report.exists())
        target.tidy()


def _copy(volume: Finished, target: Destination, request: Request, progress: Progress) -> None:
    settings = {key: value for key, value in volume.settings.items() if key not in OF_THE_RUN}
    settings |= request.settings | {"exported_from": str(volume.store.folder.resolve())}
    if volume.fbp:
        blend = f"This is {volume.strength:.0%} of the result, and the rest FBP. Of the result alone: "
        settings |= {"verdict": blend + settings["verdict"], "exposure_factor": None}
    target.update(settings)
    store = open_store(target.folder, settings, check=lambda: target.check(request))
    store.prepare()
    missing, slices = store.missing(), store.grid.slices
    for layer in in_layers(slices, max(store.layer, volume.store.layer)):
        progress.advance(TASK, slices.index(layer[0]) / len(slices))
        if missing.intersection(layer):
            store.write(layer, volume.read(layer, store.grid.box))
    store.finish()
    progress.advance(TASK, 1)
    target.finish(request, {"clipped": target.read().get("clipped") or store.clipped()})
