"""The NeXus files that the Core Imaging Library's NEXUSDataWriter makes of AcquisitionData."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.scans.formats.common import orbits
from n2i.scans.formats.common.arranged import Rescaled
from n2i.scans.formats.containers import hdf5, links
from n2i.scans.formats.containers.text import angle_unit
from n2i.scans.frames import Frames, Transposed
from n2i.scans.raw import Angles, Orientation, RawScan, Setup, Step, origin_of
from n2i.scans.settings import ScanSettings

DATA, CONFIG = "entry1/tomo_entry/data/data", "entry1/tomo_entry/config"
AXES = ("angle", "vertical", "horizontal")
UP = np.array([0.0, 0.0, 1.0])


def recognises(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.opened(path) as file:
        data = hdf5.first_dataset(file, DATA)
        if data is None:
            return hdf5.first_dataset(file, f"{CONFIG}/angles") is not None
        return hdf5.attribute(data, "data_type") == "AcquisitionData"


def read(path: Path, setup: Setup | None, given: ScanSettings) -> RawScan:
    with hdf5.opened(path) as file:
        if (data := hdf5.first_dataset(file, DATA)) is None:
            raise links.missing_file(path, f"/{DATA}", links.lost_link(file, DATA) or "or is empty")
        labels = [hdf5.attribute(data, f"dim{axis}") for axis in range(data.ndim)]
        times, time = data.shape[labels.index("channel")] if "channel" in labels else 1, given.time or 0
        if not 0 <= time < times:
            raise InputError(f"{path}: it holds times 0 to {times - 1}, and no time {time}. Check --time.")
        frames = _frames(path, data, labels, time)
        own = _setup(path, file, data, (frames.shape[1], frames.shape[2]))
    steps = []
    if times > 1:
        finding = f"Time {time} of 0 to {times - 1}, which CIL calls channels."
        steps.append(Step("Time", finding, origin_of(given.time)))
    return RawScan(format="CIL NeXus", frames=frames, setup=own.updated(setup), times=times, steps=steps)


def _frames(path: Path, data: h5py.Dataset, labels: list[str], time: int) -> Frames:
    kept = [label for label in labels if label != "channel"]
    if sorted(kept) not in (sorted(AXES), ["angle", "horizontal"]) or len(labels) - len(kept) > 1:
        raise InputError(
            f"{path}: its axes are labelled {labels}. Save data with an angle and a horizontal axis."
        )
    fixed = {labels.index("channel"): time} if "channel" in labels else {}
    frames: Frames = hdf5.Hdf5Frames(path, DATA, data, fixed=fixed)
    order = kept if len(kept) == 3 else [kept[0], "vertical", kept[1]]
    if tuple(order) != AXES:
        frames = Transposed(frames, [order.index(label) for label in AXES])
    scale, offset = (hdf5.number_attribute(data, name) for name in ("scale", "offset"))
    if scale and abs(scale) < 1e-12:
        raise InputError(
            f"{path}: its values are packed with a scale of {scale:g}. Save it again, uncompressed."
        )
    return Rescaled(frames, offset or 0, scale or 1) if scale or offset else frames  # packed into integers


def _setup(path: Path, file: h5py.File, data: h5py.Dataset, shape: tuple[int, int]) -> Setup:
    def vector(*names: str, default: Any = None) -> NDArray[np.float64]:
        found = hdf5.first_dataset(file, *(f"{CONFIG}/{name}" for name in names))
        if found is None and default is not None:
            return np.asarray(default)
        if found is None or found.size not in (2, 3):
            raise InputError(f"{path}: it lacks /{CONFIG}/{names[0]}. Save it again with a current CIL.")
        return np.append(hdf5.numbers(path, found), 0.0)[:3]

    parallel, origin = hdf5.attribute(data, "geometry") == "parallel", hdf5.attribute(data, "panel_origin")
    width = hdf5.number_attribute(data, "pixel_size_h") or 0.0
    height = hdf5.number_attribute(data, "pixel_size_v") or width
    with np.errstate(all="ignore"):
        pivot, axis = vector("rotation_axis/position"), vector("rotation_axis/direction", default=UP)
        source = vector("ray/direction") if parallel else vector("source/position") - pivot
        across = (
            vector("detector/direction_x", "detector/direction_row")
            * width
            * (-1 if "right" in origin else 1)
        )
        along = vector("detector/direction_y", "detector/direction_col", default=UP) * height
        along *= -1 if "top" in origin and shape[0] > 1 else 1
        # However the panel was mounted, the volume is CIL's own: seen from the axis's tip, and rising to it.
        flips = Orientation(
            bool(along @ axis < 0), bool(np.cross(across, source if parallel else -source) @ axis < 0)
        )
        along, across = (-step if flip else step for step, flip in zip((along, across), flips, strict=False))
        panel = orbits.Panel(vector("detector/position") - pivot, across, along, shape)
    setup = orbits.circular(path.name, source, panel, axis, parallel)
    # CIL's defaults are a perfect scanner, which leaves the real one to the data.
    return dataclasses.replace(
        setup,
        angles=_angles(path, file),
        center=None if math.isclose(setup.center or 0, (shape[1] - 1) / 2) else setup.center,
        roll=setup.roll or None,
        orientation=flips,
    )


def _angles(path: Path, file: h5py.File) -> Angles | None:
    """CIL's are the object's, and ours the source's."""
    if (stated := hdf5.first_dataset(file, f"{CONFIG}/angles")) is None:
        return None
    listed = hdf5.numbers(path, stated) + (hdf5.number_attribute(stated, "initial_angle") or 0)
    return Angles(
        f"/{CONFIG}/angles", 0 - listed, unit=angle_unit(hdf5.attribute(stated, "angle_unit")) or "degrees"
    )
