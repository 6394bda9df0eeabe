"""`n2i.export`: a finished result again, in another form, with nothing reconstructed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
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
from n2i.physics.geometry import Geometry
from n2i.scans.frames import binned
from n2i.settings import PathLike, takes
from n2i.volumes.batches.index import close_batch
from n2i.volumes.extents import sample_box, shared_windows, value_window, widest_box, widest_window
from n2i.volumes.output.destination import SETTINGS, Destination
from n2i.volumes.output.formats import open_store
from n2i.volumes.output.options import AUTO, ExportOptions
from n2i.volumes.output.request import Request
from n2i.volumes.output.stores import in_layers
from n2i.volumes.output.voxels import box_text, image_shape, parse_box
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

    Called again, it goes on where it stopped. Of a batch, it adds the scans that have since been finished.

    Args:
        path: The folder of a finished result, or of a batch.
        out: The folder to write.
        progress: Is told how it goes. None raises the warnings as Python's, and is otherwise silent.
    """
    source, target = Destination(user_path(path)), Destination(user_path(out))
    options, progress, record = ExportOptions.of(keywords), progress or Progress(), source.read()
    names = list(source.members()) if "members" in record else [""]
    scans = [_Export(source.member(name), target.member(name), options) for name in names]
    if not any(scan.volumes for scan in scans):
        raise InputError(
            f"{path}: it holds no finished reconstruction. Name the --out of one that has ended."
        )
    written = {each.folder.resolve() for each in (target, *(scan.target for scan in scans))}
    if any(
        each.folder.resolve() in written for each in (source, *source.members().values(), *source.leaves())
    ):
        raise InputError(f"{out}: this is the result that is exported. Name another --out.")
    for each in (leaf for leaf in source.leaves() if not leaf.read().get("finished")):
        progress.warn(f"{each.folder} is not finished, and is left out.")
    scans = [scan for scan in scans if scan.volumes]
    with locked(target.folder):
        windows = _windows(scans, options, progress)
        if "members" in record:
            target.check_room(sum(scan.disk_bytes for scan in scans if not scan.target.read()))
            target.claim_for_batch(options.overwrite)
            target.write({"scan": record["scan"], "members": record["members"], "finished": False})
            for scan in scans:
                with locked(scan.target.folder):
                    scan.write(windows[scan], progress, keep=True)
            close_batch(target, source.report.exists(), progress)
        else:
            scans[0].write(windows[scans[0]], progress)
    result = Reconstruction.of(target)
    progress.say(result.summary)
    return result


class Finished:
    """A result's attenuations, blended with its FBP if a `strength` is given."""

    def __init__(self, result: Destination, strength: float | None) -> None:
        self.result, self.settings, self.strength = (
            result,
            result.read(),
            1.0 if strength is None else strength,
        )
        self.store = open_store(result.folder, self.settings)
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
        place = slice(None), *within(box, self.store.grid.box)
        values = self.store.read(slices)[place]
        if not self.fbp:
            return values
        return self.strength * values + (1 - self.strength) * self.fbp.read(slices)[place]

    def surveyed(self, box: Region) -> Iterator[Array]:
        count = max(SURVEYED, SURVEYED_VOXELS // (len(box[0]) * len(box[1])))
        return (self.read([index], box)[0] for index in evenly_spaced(self.store.grid.slices, count))

    def box(self, asked: Any) -> Region:
        """It counts in the default image, as the result's own box does."""
        own = self.store.grid.box
        if asked == AUTO and not self.settings["truncated"]:
            step = max(1, min(map(len, own)) // SURVEYED_SIDE)
            images = np.stack([binned(binned(image, step, 0), step) for image in self.surveyed(own)])
            stored = self.settings.get("volume_geometry") or self.settings["calibrated_geometry"]
            return sample_box(images, Geometry.from_dict(stored).swept[np.ix_(*own)], own)
        box = own if asked in (None, AUTO) else parse_box(asked, image_shape(self.settings))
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


class _Export:
    """Of one scan, or of all the times of a series. They share a box and a window."""

    def __init__(self, source: Destination, target: Destination, options: ExportOptions) -> None:
        self.source, self.target, self.options = source, target, options
        leaves = [leaf for leaf in source.leaves() if leaf.read().get("finished")]
        self.volumes = [Finished(leaf, options.strength) for leaf in leaves]

    def __str__(self) -> str:
        return self.source.folder.name

    @cached_property
    def box(self) -> Region:
        return widest_box([volume.box(self.options.box) for volume in self.volumes])

    @cached_property
    def asked(self) -> dict[str, Any]:
        """For settings.yaml."""
        options, own = self.options, self.volumes[0].settings
        return {key: own[key] for key in ("scan", "slices")} | {
            "output_format": options.format or own["output_format"],
            "dtype": options.dtype or own["dtype"],
            "box": box_text(self.box),
            "strength": options.strength,
            "with_fbp": False,
        }

    @property
    def disk_bytes(self) -> float:
        one = open_store(self.target.folder, self.volumes[0].settings | self.asked).disk_bytes
        return one * len(self.volumes) * (2 if self.source.members() else 1)

    def kept_window(self) -> Any:
        """The one that is given, or that an earlier call began with, or that the result has."""
        if self.options.window not in (None, AUTO):
            return self.options.window
        earlier = None if self.options.overwrite else self.target.read().get("window")
        return earlier or (None if self.options.window else self.volumes[0].store.encoding.window)

    def write(self, window: Any, progress: Progress, keep: bool = False) -> None:
        """With `keep`, what an earlier call has finished in the same way is no error."""
        asked, times = self.asked | {"window": window}, len(self.source.members())
        request = _request(self.source, asked | ({"times": times} if times else {}))
        stored, overwrite = self.target.read(), self.options.overwrite
        if keep and not overwrite and stored.get("finished") and not request.differences(stored):
            return
        self.target.claim(request, self.disk_bytes, overwrite)
        if not times:
            return _copy(self.volumes[0], self.target, request, progress)
        for volume in self.volumes:
            if not (part := self.target.member(volume.result.folder.name)).read().get("finished"):
                part.claim(own := _request(volume.result, asked), 0, overwrite=False)
                _copy(volume, part, own, progress)
        self.target.update({"leads": self.source.read().get("leads", {})})
        close_batch(self.target, self.source.report.exists(), progress)
        self.target.tidy()


def _windows(scans: list[_Export], options: ExportOptions, progress: Progress) -> dict[_Export, Any]:
    """The scans that need a new one share it."""
    kept = {scan: scan.kept_window() for scan in scans if scan.asked["dtype"] != "float32"}
    if options.window and not kept:
        progress.warn("--window has no effect, since the values are stored as float32. Add --dtype uint16.")
    own = {
        scan: widest_window([value_window(volume.surveyed(scan.box)) for volume in scan.volumes])
        for scan, window in kept.items()
        if not window
    }
    dtype = next((scan.asked["dtype"] for scan in own), "")
    return dict.fromkeys(scans) | kept | shared_windows(own, dtype, progress, [*filter(None, kept.values())])


def _request(source: Destination, asked: dict[str, Any]) -> Request:
    origin = _Source(source.folder, (source.folder / SETTINGS,))
    return Request(
        origin, asked, {"scan": origin.fingerprint()}, source.weights if source.weights.exists() else None
    )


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
    clipped, earlier = target.read().get("clipped") or store.clipped(), volume.settings.get("clipped")
    if clipped and earlier:  # what the result's own window has clipped does not come back
        is_same = store.encoding.window == volume.store.encoding.window
        clipped = earlier if is_same else {end: max(clipped[end], earlier[end]) for end in clipped}
    target.finish(request, {"clipped": clipped})
