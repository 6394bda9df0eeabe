"""What an NXtomo entry says of the scanner. The fields mean what they mean to ESRF's tomoscan."""

import dataclasses
import math
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from n2i.scans.formats.common import orbits
from n2i.scans.formats.containers import hdf5
from n2i.scans.formats.containers.text import angle_unit, millimetres
from n2i.scans.raw import Orientation, Setup

Datasets = dict[PurePosixPath, h5py.Dataset]
PARALLAX = 0.5  # pixels, at the object's edge. With less, a cone is a parallel beam
FIRST_MCSTAS = 2.0  # ESRF's earlier files have z up, where NeXus has y


class Entry(NamedTuple):
    """One scan of a file: its data sets, and the name of its stack."""

    path: Path
    datasets: Datasets
    stack: PurePosixPath

    def nearest(self, field: str) -> h5py.Dataset | None:
        """The field beside the stack, or else anywhere in the entry."""
        return self.beside(field) if self.stack.with_name(field) in self.datasets else self.find(field)

    def beside(self, field: str) -> h5py.Dataset | None:
        return self.datasets.get(self.stack.with_name(field))

    def find(self, *endings: str) -> h5py.Dataset | None:
        found = (self.datasets[name] for ending in endings for name in self.datasets if name.match(ending))
        return next(found, None)


def read_setup(entry: Entry, root: h5py.Group, projections: NDArray[Any]) -> Setup:
    _refuse_other_orbits(entry)
    setup = _beam(entry)
    orientation, turned = _orientation(entry, root)
    pixel = setup.detector_spacing if setup.unit == "mm" else None
    return dataclasses.replace(
        setup,
        energy=hdf5.stated_energy(entry.find("beam/incident_energy", "monochromator/energy")),
        orientation=orientation,
        warnings=(*setup.warnings, *turned, *_travels(entry, projections, pixel)),
    )


def _beam(entry: Entry) -> Setup:
    """A cone where the source is near enough to matter. Its distance is negative, since it lies upstream."""
    stated = [
        hdf5.stated_length(
            entry.beside("x_pixel_size") or entry.find("detector/x_pixel_size", "x_pixel_size")
        ),
        hdf5.stated_length(entry.beside("y_pixel_size")),
        hdf5.stated_length(entry.find("sample/x_pixel_size")),
        hdf5.stated_length(entry.find("source/distance"), signed=True),
        hdf5.stated_length(entry.beside("distance") or entry.find("detector/distance")),
        hdf5.stated_length(entry.find("sample/propagation_distance")),
    ]
    unit = stated[2][1] if stated[2][0] else stated[0][1]
    width, height, at_sample, source, detector, propagation = (
        length if own == unit else None for length, own in stated
    )
    aspect, pixel = height / width if height and width else 1, at_sample or width
    setup = Setup(source=entry.path.name, beam="parallel", unit=unit, propagation=propagation or detector)
    half = entry.datasets[entry.stack].shape[-1] / 2
    if pixel and source and half * half * pixel / source >= PARALLAX and detector:
        pixel = at_sample * (source + detector) / source if at_sample else pixel
        setup = dataclasses.replace(setup, beam="cone", source_distance=source, detector_distance=detector)
    elif stated[3][0] and not (pixel and source and half * half * pixel / source < PARALLAX):
        warning = (
            f"{entry.path.name} states the source's distance, but no pixel size or detector distance in a "
            "like unit, so the beam is taken to be parallel. If it is a cone, give --geometry FILE."
        )
        setup = dataclasses.replace(setup, warnings=(warning,))
    return dataclasses.replace(setup, detector_spacing=pixel, row_spacing=pixel and pixel * aspect)


def _orientation(entry: Entry, root: h5py.Group) -> tuple[Orientation, tuple[str, ...]]:
    """Flips are flags in older files, and half turns of the detector in newer ones."""
    columns, rows = (
        bool(hdf5.scalar(flag)) or hdf5.text(flag).lower() == "true"
        for flag in (entry.beside("x_flipped"), entry.beside("y_flipped"))
    )
    version, system = hdf5.number_attribute(root, "version"), hdf5.attribute(root, "NeXus_Coordinate_System")
    z_is_up = system.lower() == "esrf" if system else version is not None and version < FIRST_MCSTAS
    sideways, upward = (1, 2) if z_is_up else (0, 1)
    group = hdf5.member(root.file, str(entry.stack.with_name("transformations")))
    others = {}
    for name in group if isinstance(group, h5py.Group) else ():
        turn = hdf5.first_dataset(group, name)
        if turn is None or hdf5.attribute(turn, "transformation_type") != "rotation":
            continue
        angle, axis = hdf5.scalar(turn) or 0.0, np.abs(_direction(turn))
        degrees = math.degrees(angle) if angle_unit(hdf5.attribute(turn, "units")) == "radians" else angle
        if abs(abs(degrees) - 180) < 0.01 and axis.max() > 0.999:
            rows, columns = rows ^ bool(axis.argmax() != upward), columns ^ bool(axis.argmax() != sideways)
        else:
            others[f"transformations/{name}"] = degrees % 360
    return Orientation(rows, columns), orbits.unused(
        entry.path.name, others, "The axis's tilt is measured instead."
    )


def _direction(turn: h5py.Dataset) -> NDArray[np.float64]:
    """Of a rotation's axis, or zeros."""
    vector = np.ravel(turn.attrs.get("vector", 0))
    if vector.shape != (3,) or vector.dtype.kind not in "uif" or not 0 < np.abs(vector).max() < 1e12:
        return np.zeros(3)
    return np.asarray(vector / np.linalg.norm(vector.astype(np.float64)))


def _refuse_other_orbits(entry: Entry) -> None:
    for name, dataset in entry.datasets.items():
        if name.name in ("definition", "scan_type") or name.match("geometry/type"):
            orbits.check_name(entry.path, str(name), hdf5.text(dataset))
        elif orbits.LAMINOGRAPHY.search(name.name):
            # Some count it from the beam, others from the upright.
            if abs(((angle := hdf5.scalar(dataset) or 0) + 45) % 90 - 45) > orbits.MAX_LEAN:
                raise orbits.laminography(entry.path, f"{name} is {angle:g}")
        elif name.name == "rotation_angle":
            lean = math.degrees(math.acos(min(1, np.abs(_direction(dataset)).max() or 1)))
            if lean > orbits.MAX_LEAN:
                raise orbits.laminography(entry.path, f"the vector of {name} leans by {lean:.3g}°")


def _travels(entry: Entry, projections: NDArray[Any], pixel: float | None) -> list[str]:
    """Which of y and z is up differs between beamlines. Along the beam, no stage travels steadily."""
    warnings = []
    for axis in "xyz":
        moved = entry.find(f"sample/{axis}_translation")
        if moved is not None and moved.dtype.kind in "uif" and moved.size == len(projections):
            scale = millimetres(hdf5.attribute(moved, "units")) or 1.0
            places = hdf5.numbers(entry.path, moved)[projections] * scale
            warnings += orbits.check_travel(
                entry.path, f"{axis}_translation", places, pixel, rises=axis != "x"
            )
    return warnings
