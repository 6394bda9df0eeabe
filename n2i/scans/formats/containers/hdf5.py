"""What the HDF5 formats share: lazy frames, forgiving look-ups, units."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.containers import links
from n2i.scans.formats.containers.provenance import note
from n2i.scans.formats.containers.text import angle_unit, millimetres, to_number
from n2i.scans.frames import ALL, Array, Frames, check_stack
from n2i.scans.raw import Angles

KILOELECTRONVOLTS = {"": 1.0, "kev": 1.0, "ev": 1e-3, "mev": 1e3}
MAX_TEXT = 1024  # bytes of one string


class Hdf5Frames(Frames):
    """The frames of a dataset, or those at the sorted indices `keep`. Two dimensions are [view, column].

    `fixed` takes one index along some axes, which then do not count.
    """

    def __init__(
        self,
        path: Path,
        name: str,
        dataset: h5py.Dataset,
        keep: NDArray[Any] | None = None,
        fixed: dict[int, int] | None = None,
    ) -> None:
        self.path, self.name, self.dtype, self.fixed = path.absolute(), name, dataset.dtype, fixed or {}
        shape, chunks = (
            tuple(length for axis, length in enumerate(lengths or ()) if axis not in self.fixed)
            for lengths in (dataset.shape, dataset.chunks)
        )
        check_stack(f"{path}, {name}", shape, dataset.dtype)
        limits.check_array_size(f"{path}, a chunk of {name}", dataset.chunks or ())
        if lost := links.lost_source(dataset):
            raise links.missing_file(path, f"a part of {name}", lost)
        self.keep, self.has_rows = np.arange(shape[0]) if keep is None else keep, len(shape) == 3
        self.shape = (len(self.keep), shape[1] if self.has_rows else 1, shape[-1])
        if self.has_rows and dataset.is_virtual:  # its sources are usually compressed frame by frame
            self.chunks = (1, *self.shape[1:])
        elif self.has_rows and chunks and dataset.id.get_create_plist().get_nfilters():
            self.chunks = chunks

    def read(self, views: slice = ALL, rows: slice = ALL, columns: slice = ALL) -> Array:
        wanted = self.keep[views]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        parts = []
        with opened(self.path) as file:
            dataset = file[self.name]
            for run in runs:
                index: list[Any] = [slice(run[0], run[-1] + 1), *[rows] * self.has_rows, columns]
                for axis, place in sorted(self.fixed.items()):
                    index.insert(axis, place)
                parts.append(dataset[tuple(index)])
        with np.errstate(all="ignore"):
            values = (
                np.concatenate(parts, dtype=np.float32) if parts[1:] else np.asarray(parts[0], np.float32)
            )
        return values if self.has_rows else values[:, None]


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    with suppress(ImportError):
        import_module("hdf5plugin")  # registers the compression filters of fast detectors
    note(path)
    try:
        # Without a cache, HDF5 reads only the wanted rows of a chunk that is not compressed.
        with h5py.File(path, "r", rdcc_nbytes=0) as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        plugin = "plugin" in str(error) or ("filter" in str(error) and "regist" in str(error))
        advice = "Install hdf5plugin for its compression." if plugin else "Check that the copy is complete."
        raise InputError(f"{path}: HDF5 cannot read it ({error}). {advice}") from error


def is_hdf5(path: Path) -> bool:
    return path.is_file() and bool(h5py.is_hdf5(path))


def member(group: h5py.Group, name: str) -> Any:
    """The group or dataset, or None where it is absent or its link dangles."""
    try:
        return links.followed(group, name)
    except (OSError, RuntimeError):
        return None


def first_dataset(group: h5py.Group, *names: str) -> h5py.Dataset | None:
    found = (member(group, name) for name in names)
    return next((item for item in found if isinstance(item, h5py.Dataset) and item.size), None)


def attribute(item: h5py.HLObject, name: str) -> str:
    value = next(iter(np.ravel(item.attrs.get(name, ""))), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def number_attribute(item: h5py.HLObject, name: str) -> float | None:
    number = to_number(attribute(item, name))
    return number if number is not None and abs(number) < 1e30 else None


def scalar(dataset: h5py.Dataset | None) -> float | None:
    """A dataset's one finite number. Some files repeat it for each frame."""
    if dataset is None or dataset.dtype.kind not in "uifb" or dataset.size > limits.MAX_VIEWS:
        return None
    if links.lost_source(dataset):
        return None
    with np.errstate(all="ignore"):
        values = np.ravel(dataset[()]).astype(np.float64)
    return float(values[0]) if abs(values[0]) < 1e30 and np.allclose(values, values[0], 1e-3, 0) else None


def texts(dataset: h5py.Dataset | None) -> NDArray[Any]:
    """A list with at most one string per frame, or an empty one."""
    is_text = dataset is not None and h5py.check_string_dtype(dataset.dtype)
    if dataset is None or not is_text or dataset.size > limits.MAX_VIEWS or dataset.dtype.itemsize > MAX_TEXT:
        return np.array([], str)
    return np.array(
        [bytes(item)[:MAX_TEXT].decode(errors="replace").strip() for item in np.ravel(dataset[()])]
    )


def text(dataset: h5py.Dataset | None) -> str:
    return str(next(iter(texts(dataset)), ""))


def numbers(path: Path, dataset: h5py.Dataset) -> NDArray[np.float64]:
    """A list with at most one number per view."""
    if dataset.dtype.kind not in "uif" or dataset.size > limits.MAX_VIEWS:
        raise InputError(
            f"{path}: {dataset.name} holds {dataset.size:,} values of type {dataset.dtype}. It needs "
            f"numbers, up to the limit of {limits.MAX_VIEWS:,} views."
        )
    if lost := links.lost_source(dataset):
        raise links.missing_file(path, f"a part of {dataset.name}", lost)
    with np.errstate(all="ignore"):
        return np.ravel(dataset[()]).astype(np.float64)


def moves(listed: NDArray[Any] | None) -> bool:
    """Whether a list could be a motor's. Files write zeros or NaN where they have none."""
    return (
        listed is not None and len(listed) > 1 and bool(np.all(np.abs(listed) < 1e12) and np.ptp(listed) > 0)
    )


def stated_angles(path: Path, name: str, dataset: h5py.Dataset, among: NDArray[Any] | None = None) -> Angles:
    """If they are those of all frames, the mask `among` picks the projections'."""
    listed = numbers(path, dataset)
    listed = listed[among] if among is not None and len(among) == len(listed) else listed
    return Angles(name, listed, unit=angle_unit(attribute(dataset, "units") or attribute(dataset, "unit")))


def stated_length(dataset: h5py.Dataset | None, signed: bool = False) -> tuple[float | None, str | None]:
    """A length and its unit: in mm where its own is known. Files write 0 or NaN for an unknown one."""
    length = scalar(dataset)
    if dataset is None or not length or (length < 0 and not signed):
        return None, None
    scale = millimetres(attribute(dataset, "units"))
    return (abs(length) * scale, "mm") if scale else (abs(length), None)


def stated_energy(dataset: h5py.Dataset | None) -> float | None:
    """In keV."""
    if dataset is None or not (energy := scalar(dataset)) or energy < 0:
        return None
    return energy * KILOELECTRONVOLTS.get(attribute(dataset, "units").strip().lower(), 0) or None
