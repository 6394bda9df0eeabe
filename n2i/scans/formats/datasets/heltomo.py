"""The MATLAB files of the HelTomo toolbox and the Helsinki Tomography Challenge, in versions 5 and 7.3."""

from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from n2i import limits
from n2i.errors import InputError
from n2i.scans.formats.common import orbits
from n2i.scans.formats.common.entries import choose_entry
from n2i.scans.formats.containers import hdf5, mat5
from n2i.scans.formats.containers.images import quiet_read
from n2i.scans.frames import Frames, InMemory, Transposed, check_stack
from n2i.scans.raw import Angles, RawScan, Reference, Setup, Step
from n2i.scans.settings import ScanSettings

BINS = {name: f"sinogram{name.title()}" for name in ("total", "low", "high")}  # of a photon-counting detector
SINOGRAMS = {"sinogram", *BINS.values()}

Choice = Callable[[Collection[str]], str]  # of a struct's fields, the one to read


def recognises(path: Path) -> bool:
    return path.is_file() and bool(_structs(path))


def read(path: Path, setup: Setup | None, given: ScanSettings) -> RawScan:
    names = sorted(_structs(path), key=lambda name: name != "CtDataFull")
    # An entry is a variable, an energy bin, or 'variable/bin'.
    words = [] if given.entry is None else str(given.entry).split("/", 1)
    energy = words.pop().lower() if words and words[-1].lower() in BINS else None
    name, steps = choose_entry(path, names, "/".join(words) or None)
    read_version = _read_v73 if hdf5.is_hdf5(path) else _read_v5
    frames, parameters = read_version(path, name, lambda fields: _sinogram(path, name, fields, energy, steps))
    own = _setup(path, parameters)
    return RawScan(
        format="HelTomo",
        frames=frames,
        setup=own.updated(setup),
        values="line_integrals",
        reference=_reference(path, own) if frames.shape[1] == 1 else None,
        steps=steps,
    )


def _structs(path: Path) -> list[str]:
    """The variables that hold a scan."""
    if hdf5.is_hdf5(path):
        with hdf5.opened(path) as file:
            groups = {name: hdf5.member(file, name) for name in file}
            return [
                name
                for name, group in groups.items()
                if isinstance(group, h5py.Group) and "parameters" in set(group) and SINOGRAMS & set(group)
            ]
    with path.open("rb") as file:
        if file.read(6) != b"MATLAB":
            return []
    with quiet_read(path):
        structs = [
            name for name, shape, kind in scipy.io.whosmat(path) if kind == "struct" and shape == (1, 1)
        ]
    # Under its usual name it need not be loaded to be known.
    return [
        name for name in structs if name.lower().startswith("ctdata") or SINOGRAMS & set(_load(path, name))
    ]


def _sinogram(path: Path, name: str, fields: Collection[str], energy: str | None, steps: list[Step]) -> str:
    bins = [word for word, field in BINS.items() if field in fields]
    if "parameters" not in fields or not (bins or "sinogram" in fields):
        raise InputError(f"{path}: {name} lacks 'sinogram' or 'parameters'. Save it as HelTomo does.")
    if energy is None and "sinogram" in fields:
        return "sinogram"
    if energy is not None and energy not in bins:
        raise InputError(f"{path}: {name} has no {BINS[energy]}. Leave --entry out.")
    finding = f"{energy or bins[0]}, of {', '.join(bins)}. --entry chooses."
    steps.append(Step("Energy bin", finding, "given" if energy else "assumed"))
    return BINS[energy or bins[0]]


def _load(path: Path, name: str) -> Any:
    with quiet_read(path):
        mat5.check_variable(path, name)
        return scipy.io.loadmat(path, variable_names=[name], simplify_cells=True)[name]


def _read_v5(path: Path, name: str, choose: Choice) -> tuple[Frames, dict[str, Any]]:
    struct = _load(path, name)
    is_whole = isinstance(struct, dict) and isinstance(struct.get("parameters"), dict)
    chosen = choose(struct if is_whole else ())
    sinogram = np.asarray(struct[chosen])
    check_stack(path, sinogram.shape, sinogram.dtype)
    # A 3D sinogram is [column, view, row], for ASTRA's MATLAB interface.
    frames = InMemory(sinogram[:, None] if sinogram.ndim == 2 else sinogram.transpose(1, 2, 0))
    return frames, struct["parameters"]


def _read_v73(path: Path, name: str, choose: Choice) -> tuple[Frames, dict[str, Any]]:
    """Version 7.3 is HDF5, with the axes of every array reversed."""
    with hdf5.opened(path) as file:
        chosen = f"{name}/{choose(list(file[name]))}"
        sinogram, group = hdf5.first_dataset(file, chosen), file[name]["parameters"]
        if sinogram is None or not isinstance(group, h5py.Group):
            raise InputError(f"{path}: {name} lacks 'sinogram' or 'parameters'. Save it as HelTomo does.")
        stored = hdf5.Hdf5Frames(path, chosen, sinogram)
        parameters: dict[str, Any] = {}
        for key in group:
            if (field := hdf5.first_dataset(group, key)) is not None and field.dtype.kind in "uif":
                numbers, is_text = hdf5.numbers(path, field), hdf5.attribute(field, "MATLAB_class") == "char"
                parameters[key] = "".join(chr(int(code)) for code in numbers) if is_text else numbers
        return Transposed(stored, (2, 1, 0) if sinogram.ndim == 2 else (1, 0, 2)), parameters


def _setup(path: Path, parameters: dict[str, Any]) -> Setup:
    def numbers(key: str) -> Any:
        try:
            values = np.ravel(np.asarray(parameters[key], dtype=np.float64))
            return values if key == "angles" else float(values.item())
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{path}: parameters.{key} is missing or not numeric. Add it to the file."
            ) from None

    orbits.check_name(path, "geometryType", str(parameters.get("geometryType", "")))
    if "pixelSizePost" in parameters:
        spacing = numbers("pixelSizePost")
    elif {"effectivePixelSizePost", "geometricMagnification"} <= parameters.keys():
        spacing = numbers("effectivePixelSizePost") * numbers("geometricMagnification")
    else:
        spacing = numbers("pixelSize") * (numbers("binningPost") if "binningPost" in parameters else 1)
    return Setup(
        source=path.name,
        beam="cone",
        angles=Angles("parameters.angles", numbers("angles")),
        source_distance=numbers("distanceSourceOrigin"),
        detector_distance=numbers("distanceSourceDetector") - numbers("distanceSourceOrigin"),
        detector_spacing=spacing,
        unit=str(parameters.get("distanceUnit", "mm")),
    )


def _reference(path: Path, setup: Setup) -> Reference | None:
    """The organisers' FBP. Its pixels are detector columns scaled to the axis, and its values per pixel."""
    beside = path.with_name(f"{path.stem}_recon_fbp.mat")
    if not (
        beside.is_file() and setup.detector_spacing and setup.source_distance and setup.detector_distance
    ):
        return None
    with suppress(InputError, ZeroDivisionError):  # the scan is whole without it
        pixel = setup.detector_spacing / (1 + setup.detector_distance / setup.source_distance)
        if (image := _only_image(beside)) is not None:
            return Reference((image / pixel).astype(np.float32), pixel, 0, beside)
    return None


def _only_image(path: Path) -> Any:
    def fits(shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and 1 < shape[0] == shape[1] <= limits.MAX_IMAGE_SIZE

    if hdf5.is_hdf5(path):
        with hdf5.opened(path) as file:
            return next((item[()].T for item in file.values() if fits(getattr(item, "shape", ()))), None)
    with quiet_read(path):
        found = [
            name
            for name, shape, kind in scipy.io.whosmat(path)
            if fits(shape) and kind in ("single", "double")
        ]
    return _load(path, found[0]) if found else None
