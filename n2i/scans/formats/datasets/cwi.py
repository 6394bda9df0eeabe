"""The CWI walnut scans (Der Sarkissian et al., Sci. Data 6, 215, 2019): a cone beam on three orbits.

The detector is rolled and shifted, so each view is resampled onto an upright one that has a row in the
plane of the source's orbit. That row is an exact fan-beam sinogram, and all rows are an upright cone.
A walnut's folder gives all its orbits as one trajectory, and an orbit's folder just that circle.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.errors import InputError
from n2i.physics.geometry.orbit import turning_vectors
from n2i.scans.formats.common import orbits
from n2i.scans.formats.common.joined import joined
from n2i.scans.formats.containers.images import open_images
from n2i.scans.formats.series import image_files
from n2i.scans.formats.tables import read_vectors
from n2i.scans.frames import ALL, BLOCK_VALUES, Array, Frames
from n2i.scans.raw import Angles, Fields, RawScan, Reference, Setup, Step
from n2i.scans.settings import ScanSettings

GEOMETRY_FILE = "scan_geom_corrected.geom"
MIDDLE_ORBIT = "tubeV2"
VOXEL_SIZE = 0.1  # mm, of the release's reconstructions


class UprightFrames(Frames):
    """Stored frames, sampled at `where`: each new pixel's row and column in the file [2, row, column]."""

    def __init__(self, stored: Frames, where: NDArray[Any]) -> None:
        self.stored, self.where, self.dtype = stored, where, np.dtype(np.float32)
        self.shape = (stored.shape[0], *where.shape[1:])
        self.chunks = (1, *self.shape[1:])  # a row of ours runs through every row of the file

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        where = self.where[:, rows, columns]
        left, right = int(where[1].min()), int(where[1].max()) + 2
        where = where - np.array([0, left])[:, None, None]
        wanted = range(self.shape[0])[views]
        values = np.empty((len(wanted), *where.shape[1:]), np.float32)
        step = max(1, BLOCK_VALUES // (self.stored.shape[1] * (right - left)))
        for start in range(0, len(wanted), step):
            some = wanted[start : start + step]
            strips = self.stored.read(slice(some.start, some.stop, some.step), ALL, slice(left, right))
            for index, strip in enumerate(strips, start):
                values[index] = ndimage.map_coordinates(strip, where, order=1, mode="nearest")
        return values


def recognises(path: Path) -> bool:
    return middle_orbit(path) is not None


def read(path: Path, setup: Setup | None, given: ScanSettings) -> RawScan:
    middle = middle_orbit(path) or path
    every = (
        [path]
        if middle == path
        else sorted(file.parent for file in middle.parent.glob(f"tubeV?/{GEOMETRY_FILE}"))
    )
    scans, vectors = zip(*(_read_orbit(orbit, given) for orbit in every), strict=True)
    if len(scans) == 1:
        return replace(scans[0], setup=scans[0].setup.updated(setup))
    views = np.concatenate(vectors)
    numbers = Angles(GEOMETRY_FILE, np.arange(len(views), dtype=np.float64))
    own = Setup(source=GEOMETRY_FILE, beam="cone", unit="mm", vectors=views, angles=numbers)
    if setup and setup.angles and setup.vectors is None:
        raise InputError(
            f"{path}: it has {len(scans)} orbits, which no one list of angles fits. Name {middle}."
        )
    return joined(every, scans, own.updated(setup), given)


def _read_orbit(orbit: Path, given: ScanSettings) -> tuple[RawScan, NDArray[np.float64]]:
    """One circle, and the vectors of its upright views."""
    vectors = _vectors(orbit / GEOMETRY_FILE)[:-1]
    # The geometry runs against the files. Its last row, and file 0, repeat a view.
    files = [orbit / f"scan_{number:06}.tif" for number in range(len(vectors), 0, -1)]
    present = np.array([file.is_file() for file in files])
    example = files[np.argmin(present)].name
    lost = f"{(~present).sum()} of {len(files)} projections are missing, such as {example}"
    if not present.any() or (not present.all() and not given.skip_missing):
        raise InputError(f"{orbit}: {lost}. Restore them, or give --skip_missing to go on without.")
    stored = open_images([file for file, there in zip(files, present, strict=True) if there])
    own, where, height, upright = _upright_detector(orbit / GEOMETRY_FILE, vectors[present], stored.shape[1:])
    flats, darks = (_fields(orbit, prefix, stored, where) for prefix in ("io", "di"))
    roll = np.degrees(np.arcsin(vectors[0, 2, 2] / own.detector_spacing))
    detector = f"Each view is resampled to undo the detector's shift, and its roll of {abs(roll):.3g}°."
    steps = [
        Step("Files", f"Orbit {orbit.name}. scan_000000.tif repeats the last view, and is dropped.", "read"),
        Step("Detector", detector, "read"),
    ]
    if not present.all():
        steps.append(Step("Missing files", f"{lost}. Their angles are left out too.", "given"))
    scan = RawScan(
        format="CWI walnut",
        frames=UprightFrames(stored, where),
        setup=own,
        flats=flats,
        darks=darks,
        values="counts",
        reference=_reference(orbit, height, int(own.source_row or 0)),
        steps=steps,
    )
    return scan, upright


def middle_orbit(path: Path) -> Path | None:
    folders = (path, path / MIDDLE_ORBIT, path / "Projections" / MIDDLE_ORBIT)
    return next((folder for folder in folders if (folder / GEOMETRY_FILE).is_file()), None)


def _vectors(path: Path) -> NDArray[np.float64]:
    """ASTRA's cone_vec [view, 4, xyz]: source, detector's centre, step per column, step per row."""
    vectors = read_vectors(path, "Restore the file from the release.").reshape(-1, 4, 3)
    if len(vectors) < 3:
        raise InputError(f"{path}: it describes {len(vectors)} views. Restore the file from the release.")
    if not np.all(np.abs(vectors) < 1e12):
        raise InputError(f"{path}: it holds numbers that are no lengths. Restore the file from the release.")
    orbits.check_travel(
        path, "the source", vectors[:, 0, 2], float(np.linalg.norm(vectors[0, 3])), rises=True
    )
    return vectors


def _upright_detector(
    path: Path, vectors: NDArray[np.float64], stored: tuple[int, ...]
) -> tuple[Setup, NDArray[Any], float, NDArray[np.float64]]:
    """The cone beam, where its pixels lie in a stored frame, the source's height, and its vectors."""
    columns, rows = stored  # a stored frame lies on its side
    angles = np.unwrap(np.arctan2(vectors[:, 0, 0], -vectors[:, 0, 1]))
    turned = (vectors[..., 0] + 1j * vectors[..., 1]) * np.exp(-1j * angles)[:, None]
    at_zero = np.stack([turned.real, turned.imag, vectors[..., 2]], axis=-1)  # the source is now on -y
    source, middle, across, up = at_zero.mean(axis=0)
    pitch, row_pitch, distance = np.linalg.norm(across), np.linalg.norm(up), middle[1] - source[1]
    basis = np.stack([across, up, middle - source], axis=1)
    if not np.abs(np.linalg.det(basis)) > 0 or np.abs(at_zero - at_zero.mean(axis=0)).max() > 2 * pitch:
        raise InputError(f"{path}: it does not describe a circular orbit. Restore the file from the release.")

    if (lean := abs(np.degrees(np.arcsin(np.cross(across, up)[2] / pitch / row_pitch)))) > orbits.MAX_LEAN:
        raise orbits.laminography(path, f"the detector leans by {lean:.3g}° to the axis")

    def hit(x: Any, z: Any) -> Any:
        """The column and row where the ray to (x, z) on the upright detector meets the real one."""
        u, v, w = np.tensordot(np.linalg.inv(basis), np.stack(np.broadcast_arrays(x, distance, z)), 1)
        return u / w + (columns - 1) / 2, v / w + (rows - 1) / 2

    center, source_row = hit(0.0, 0.0)
    center, source_row = center if across[0] > 0 else columns - 1 - center, round(source_row)
    heights = (np.arange(rows)[:, None] - source_row) * row_pitch * np.sign(up[2])
    column, row = hit((np.arange(columns) - center) * pitch, heights)
    where = np.stack([np.clip(columns - 1 - column, 0, columns - 1), np.clip(row, 0, rows - 1)])
    setup = Setup(
        source=path.name,
        beam="cone",
        roll=0.0,
        angles=Angles(path.name, np.degrees(angles), unit="degrees"),
        source_distance=float(-source[1]),
        detector_distance=float(middle[1]),
        detector_spacing=float(pitch),
        row_spacing=float(row_pitch),
        unit="mm",
        center=float(center),
        source_row=source_row,
    )
    shift = (rows - 1) / 2 - source_row, (columns - 1) / 2 - center
    rise = source[2] * np.sign(up[2])  # slices count as rows do
    upright = turning_vectors(
        angles, (-source[1], middle[1]), (float(row_pitch), float(pitch)), shift, rise=rise
    )
    return setup, where, float(source[2]), upright


def _fields(orbit: Path, prefix: str, stored: Frames, where: NDArray[Any]) -> Fields | None:
    files = [file for file in image_files(orbit) if file.name.lower().startswith(f"{prefix}0")]
    if not files:
        return None
    frames = open_images(files)
    if frames.shape[1:] != stored.shape[1:]:
        raise InputError(f"{files[0]}: its size is not that of the projections. Restore it from the release.")
    return Fields(
        UprightFrames(frames, where), [file.name for file in files] if len(files) == frames.shape[0] else None
    )


def _reference(orbit: Path, height: float, row: int) -> Reference | None:
    """The release's slice in the source plane. Its volume is ASTRA's, whose rows count up along y."""
    folder = orbit.absolute().parent.parent / "Reconstructions"
    with suppress(InputError, StopIteration):  # the scan is whole without it
        size = open_images([next(folder.glob("full_AGD_50_*.tiff"))]).shape[1]
        path = folder / f"full_AGD_50_{round((size - 1) / 2 + height / VOXEL_SIZE):06}.tiff"
        return Reference(open_images([path]).read()[0, ::-1].copy(), VOXEL_SIZE, row, path)
    return None
