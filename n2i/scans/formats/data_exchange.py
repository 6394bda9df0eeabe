"""Data Exchange HDF5 (De Carlo et al., J. Synchrotron Rad. 21, 2014), as dxchange and TomoScan have it."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.common import orbits
from n2i.scans.formats.common.entries import choose_entry, match_frames
from n2i.scans.formats.containers import hdf5, links
from n2i.scans.formats.containers.text import to_number
from n2i.scans.formats.sequence import average_repeats
from n2i.scans.frames import Frames, InMemory, Transposed, sampled
from n2i.scans.raw import Angles, Fields, RawScan, Setup, Step
from n2i.scans.settings import ScanSettings

INSTRUMENT, PLAN = "measurement/instrument", "process/acquisition"
PIXEL_SIZES = (  # at the object
    f"{INSTRUMENT}/detection_system/objective/resolution",
    f"{INSTRUMENT}/objective/resolution",
    f"{INSTRUMENT}/detector/actual_pixel_size_x",
    f"{INSTRUMENT}/detector/x_actual_pixel_size",
)
CAMERA_PIXEL_SIZES = tuple(
    f"{INSTRUMENT}/detector/{key}" for key in ("pixel_size_x", "x_pixel_size", "pixel_size")
)
MAGNIFICATIONS = tuple(
    f"{INSTRUMENT}/{group}objective/{key}"
    for group in ("detection_system/", "")
    for key in ("magnification", "camera_objective")
)
DISTANCES = (
    f"{INSTRUMENT}/sample/detector_distance",
    f"{INSTRUMENT}/detector_motor_stack/setup/z",
    f"{INSTRUMENT}/camera_motor_stack/setup/camera_distance",
)
MOTOR = re.compile("theta|omega|rotary|rotation|angle", re.IGNORECASE)  # among the values of each frame


def recognises(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.opened(path) as file:
        return bool(_entries(file))


def read(path: Path, setup: Setup | None, given: ScanSettings) -> RawScan:
    with hdf5.opened(path) as file:
        entry, steps = choose_entry(path, _entries(file), given.entry)
        orbits.check_name(path, "scan_type", hdf5.text(hdf5.first_dataset(file, f"{PLAN}/scan_type")))
        if (frames := _frames(path, file, f"{entry}/data")) is None:
            raise InputError(
                f"{path}: /{entry}/data is empty, or links to a missing file. Copy the whole scan."
            )
        places = hdf5.texts(hdf5.first_dataset(file, "defaults/HDF5FrameLocation"))
        projections = places == f"/{entry}/data"
        angles = None if setup and setup.angles else _angles(path, file, entry, frames.shape[0], projections)
        raw = RawScan(
            format="Data Exchange",
            frames=frames,
            setup=_setup(path, file, angles).updated(setup),
            steps=steps,
        )
        average_repeats(raw)
        raw.usual_angles = Angles("the format's default: it has no theta", ends=(0, 180), origin="assumed")
        if not given.darks:
            raw.darks = _fields(path, file, f"{entry}/data_dark", "dark", raw)
        if not given.flats and (flats := _fields(path, file, f"{entry}/data_white", "flat", raw)):
            raw.flats = flats._replace(
                times=_flat_times(path, file, entry, flats.frames.shape[0], places, raw),
                exposure=_flat_exposure(file),
            )
        numbers = hdf5.first_dataset(file, "defaults/NDArrayUniqueId")
        if given.match_frames and numbers is not None and numbers.size in (len(places), frames.shape[0]):
            listed = hdf5.numbers(path, numbers)
            match_frames(raw, listed[projections] if len(listed) == len(places) else listed)
    return raw


def _entries(file: h5py.File) -> list[str]:
    """`exchange` is the scan. Later steps of a pipeline add exchange1 or exchange_1, and so on."""
    groups = {name: hdf5.member(file, name) for name in file if re.fullmatch("exchange_?[0-9]*", str(name))}
    return sorted(
        name for name, group in groups.items() if isinstance(group, h5py.Group) and "data" in list(group)
    )


def _setup(path: Path, file: h5py.File, angles: Angles | None) -> Setup:
    spacing, unit = _pixel_size(file)
    distance, its_unit = hdf5.stated_length(hdf5.first_dataset(file, *DISTANCES))
    pitch = hdf5.scalar(hdf5.first_dataset(file, f"{INSTRUMENT}/sample_motor_stack/setup/pitch")) or 0
    warning = "If the axis leans by that many degrees, this is laminography, and the result is wrong."
    return Setup(
        source=path.name,
        beam="parallel",
        angles=angles,
        detector_spacing=spacing,
        unit=unit,
        energy=hdf5.stated_energy(hdf5.first_dataset(file, f"{INSTRUMENT}/monochromator/energy")),
        propagation=distance if unit and unit == its_unit else None,
        warnings=orbits.unused(
            path.name, {"the stage's pitch": pitch * (abs(pitch) > orbits.MAX_LEAN)}, warning
        ),
    )


def _pixel_size(file: h5py.File) -> tuple[float | None, str | None]:
    """At the object. Older files state only the camera's, and the lens before it as 10 or as '10x'."""
    size, unit = hdf5.stated_length(hdf5.first_dataset(file, *PIXEL_SIZES))
    if size is not None:
        return size, unit
    size, unit = hdf5.stated_length(hdf5.first_dataset(file, *CAMERA_PIXEL_SIZES))
    lens = hdf5.first_dataset(file, *MAGNIFICATIONS)
    power = hdf5.scalar(lens) or to_number(hdf5.text(lens).strip("xX× "))
    return size and size / abs(power or 1), unit


def _flat_exposure(file: h5py.File) -> float:
    """Over the projections'. TomoScan stores a time for the flats even where it did not use it."""
    flats, views = (
        hdf5.scalar(hdf5.first_dataset(file, name))
        for name in (f"{PLAN}/flat_fields/flat_exposure_time", f"{INSTRUMENT}/detector/exposure_time")
    )
    mode = hdf5.text(hdf5.first_dataset(file, f"{PLAN}/flat_fields/different_flat_exposure"))
    return flats / views if flats and views and flats / views > 0 and mode.lower() != "same" else 1.0


def _frames(path: Path, file: h5py.File, name: str) -> Frames | None:
    if lost := links.lost_link(file, name):
        raise links.missing_file(path, f"/{name}", lost)
    if (dataset := hdf5.first_dataset(file, name)) is None:
        return None
    frames = hdf5.Hdf5Frames(path, name, dataset)
    axes = [axis.strip().split("_")[0] for axis in hdf5.attribute(dataset, "axes").split(":")]
    if dataset.ndim == 3 and sorted(axes) == ["theta", "x", "y"] and axes != ["theta", "y", "x"]:
        return Transposed(frames, [axes.index(axis) for axis in ("theta", "y", "x")])
    return frames


def _angles(path: Path, file: h5py.File, entry: str, views: int, projections: NDArray[Any]) -> Angles | None:
    """theta, or else the motor's place at each frame, or else the plan."""
    if lost := links.lost_link(file, f"{entry}/theta"):
        raise links.missing_file(path, f"/{entry}/theta", lost)
    theta = hdf5.first_dataset(file, f"{entry}/theta")
    stated = None if theta is None else hdf5.stated_angles(path, f"/{entry}/theta", theta)
    if stated and hdf5.moves(stated.listed):
        return stated
    saved = hdf5.member(file, "defaults")
    names = (
        [f"defaults/{name}" for name in saved if MOTOR.search(str(name))]
        if isinstance(saved, h5py.Group)
        else []
    )
    for name in (f"{PLAN}/image_theta", *names):
        motor = hdf5.first_dataset(file, name)
        if motor is not None and motor.dtype.kind in "uif" and motor.size in (views, len(projections)):
            found = hdf5.stated_angles(path, f"/{name}", motor, projections)
            if hdf5.moves(found.listed):
                return found
    return _planned_angles(path, file, views) or stated


def _planned_angles(path: Path, file: h5py.File, views: int) -> Angles | None:
    start, step, end, count = (
        hdf5.scalar(hdf5.first_dataset(file, f"{PLAN}/rotation/{name}", f"{PLAN}/rotation/{short}"))
        for name in ("rotation_start", "rotation_step", "rotation_end", "num_angles")
        for short in [name.removeprefix("rotation_")]
    )
    source = f"/{PLAN}/rotation"
    if step:
        planned = int(count) if count and views < count <= limits.MAX_VIEWS else views
        return Angles(source, orbits.even_angles(path, start or 0, step, planned).listed, unit="degrees")
    return Angles(source, ends=(start or 0, end), unit="degrees") if end else None


def _fields(path: Path, file: h5py.File, name: str, kind: str, raw: RawScan) -> Fields | None:
    frames, shape = _frames(path, file, name), raw.frames.shape[1:]
    if frames is not None and file[name].shape == shape:  # one frame, not a stack of single rows
        frames = Transposed(frames, (1, 0, 2))
    if frames is not None and sampled(frames, None, 32).any():  # some beamlines write zeros for none
        if frames.shape[1:] != shape:
            raise InputError(
                f"{path}: /{name} has frames of {frames.shape[1:]}, the projections {shape}. Save them "
                "at one size."
            )
        return Fields(frames)
    key = f"{kind}_field_value"
    if not (value := hdf5.scalar(hdf5.first_dataset(file, f"{PLAN}/{kind}_fields/{key}"))):
        return None
    raw.steps.append(Step(f"{kind.capitalize()}s", f"None were taken. {key} is {value:g}.", "read"))
    return Fields(InMemory(np.broadcast_to(np.float32(value), (1, *shape))))


def _flat_times(
    path: Path, file: h5py.File, entry: str, flats: int, places: NDArray[Any], raw: RawScan
) -> NDArray[Any] | None:
    """From the order in which the frames arrived, or else the flats' own angles, or else the plan."""
    views, angles = raw.frames.shape[0], raw.setup.angles
    is_flat, is_view = places == f"/{entry}/data_white", places == f"/{entry}/data"
    if (is_flat.sum(), is_view.sum()) == (flats, views):
        return np.cumsum(is_view)[is_flat] - 0.5
    own = hdf5.first_dataset(file, f"{entry}/theta_white")
    listed = angles.listed if angles else None
    if own is not None and own.size == flats and listed is not None and len(listed) == views:
        at = hdf5.numbers(path, own)
        if hdf5.moves(at) and hdf5.moves(listed):
            distinct, which = np.unique(at, return_inverse=True)
            return np.array([np.abs(listed - angle).argmin() for angle in distinct], np.float64)[which]
    mode = hdf5.text(hdf5.first_dataset(file, f"{PLAN}/flat_fields/flat_field_mode"))
    return np.repeat([-0.5, views - 0.5], flats // 2) if mode.lower() == "both" and flats % 2 == 0 else None
