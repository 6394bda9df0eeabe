"""Data Exchange HDF5 (De Carlo et al., J. Synchrotron Rad. 21, 2014), as TomoPy reads it."""

from pathlib import Path

import h5py
import numpy as np

from n2i.errors import InputError
from n2i.scans.formats import hdf5
from n2i.scans.frames import Array, Frames, Transposed
from n2i.scans.overrides import Overrides
from n2i.scans.raw import Angles, RawScan, Setup

PIXEL_SIZES = (  # at the object, then at the detector
    "measurement/instrument/detection_system/objective/resolution",
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/detector/x_actual_pixel_size",
    "measurement/instrument/detector/pixel_size_x",
    "measurement/instrument/detector/x_pixel_size",
)


def recognises(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.opened(path) as file:
        return isinstance(group := hdf5.member(file, "exchange"), h5py.Group) and "data" in list(group)


def read(path: Path, setup: Setup | None, given: Overrides) -> RawScan:
    with hdf5.opened(path) as file:
        frames = _frames(path, file, "exchange/data")
        if frames is None:
            raise InputError(
                f"{path}: /exchange/data is empty, or links to a missing file. Copy the whole scan."
            )
        if (theta := hdf5.first_dataset(file, "exchange/theta")) is not None:
            angles = hdf5.stated_angles(path, "/exchange/theta", theta)
        else:
            angles = Angles("the format's default: it has no theta", ends=(0, 180), origin="guessed")
        spacing, unit = hdf5.stated_length(hdf5.first_dataset(file, *PIXEL_SIZES))
        own = Setup(source=path.name, beam="parallel", angles=angles, detector_spacing=spacing, unit=unit)
        flat, dark = (_mean(path, file, f"exchange/{name}", frames) for name in ("data_white", "data_dark"))
    return RawScan(format="Data Exchange", frames=frames, setup=own.updated(setup), flat=flat, dark=dark)


def _frames(path: Path, file: h5py.File, name: str) -> Frames | None:
    if (dataset := hdf5.first_dataset(file, name)) is None:
        return None
    frames = hdf5.Hdf5Frames(path, name, dataset)
    axes = [axis.strip().split("_")[0] for axis in hdf5.attribute(dataset, "axes").split(":")]
    if dataset.ndim == 3 and sorted(axes) == ["theta", "x", "y"] and axes != ["theta", "y", "x"]:
        return Transposed(frames, [axes.index(axis) for axis in ("theta", "y", "x")])
    return frames


def _mean(path: Path, file: h5py.File, name: str, projections: Frames) -> Array | None:
    frames = _frames(path, file, name)
    if frames is None:
        return None
    if file[name].shape == projections.shape[1:]:  # one frame, not a stack of single rows
        return frames.read()[:, 0]
    if frames.shape[1:] != projections.shape[1:]:
        raise InputError(
            f"{path}: /{name} has frames of {frames.shape[1:]}, the projections {projections.shape[1:]}. "
            "Save them at one size."
        )
    mean = frames.mean()
    return mean if np.any(mean) else None  # some beamlines write zeros where they took none
