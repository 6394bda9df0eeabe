"""Trained networks applied, unchanged, to a measured scan with another geometry."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import ndimage

from n2i.errors import InputError, check_format
from n2i.evaluation.stored import Array, printable, read_arrays, reading
from n2i.files import atomic
from n2i.physics.geometry import Geometry

if TYPE_CHECKING:
    from n2i.scans.raw import Reference
    from n2i.scans.scan import Scan

FORMAT = 1
FILE = "generalisation/images.npz"


class Images(NamedTuple):
    """One slice by FBP and by each model. `inside` masks the scanned circle."""

    description: str
    fbp: Array
    models: list[tuple[str, Array]]
    inside: Array
    reference: Array | None  # the data set's own reconstruction
    reference_row: int | None  # if it is of another slice


def measure(models: Mapping[str, Callable[[Array, Geometry], Array]], scan: Scan, runs: Path) -> None:
    """Reconstruct the scan's middle default slice with FBP and each model, and store the images in `runs`."""
    import torch  # not at the top: `n2i report` only reads, and need not wait for it

    from n2i.physics.support import scanned_circle
    from n2i.physics.transform import RayTransform

    geometry, row = scan.geometry, scan.default_slices[len(scan.default_slices) // 2]
    sinogram = np.asarray(scan.sinograms[row], np.float32)
    images = [np.asarray(model(sinogram.copy(), geometry)) for model in models.values()]
    for name, image in zip(models, images, strict=True):
        if image.shape != geometry.image_shape:
            raise InputError(
                f"{name} returned an array of {image.shape}. Return one of {geometry.image_shape}."
            )
    arrays = {
        "format": np.array(FORMAT),
        "description": np.array(
            f"Slice {row} of {printable(scan.path.name)}: {geometry.beam} beam, {geometry.views} views, "
            f"{geometry.detectors} detector columns, {geometry.image_size}² pixels."
        ),
        "names": np.array(list(models), str),
        "images": np.array(images, np.float32),
        "fbp": RayTransform(geometry).fbp(torch.tensor(sinogram), extend=scan.truncated).numpy(),
        "inside": scanned_circle(geometry).numpy(),
    }
    if scan.reference and scan.reference.row in scan.default_slices:
        arrays["reference"] = _on_grid(scan.reference, geometry)
        arrays["rows"] = np.array([row, scan.reference.row])
    with atomic(Path(runs) / FILE) as partial, partial.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def read(runs: Path) -> Images | None:
    path = runs / FILE
    if not path.is_file():
        return None
    with reading(path, "Delete it and run the study again."):
        arrays = read_arrays(path)
        check_format(path, arrays["format"].item(), FORMAT)
        fbp, inside, reference = arrays["fbp"], arrays["inside"].astype(bool), arrays.get("reference")
        models = list(zip(map(printable, arrays["names"]), arrays["images"], strict=True))
        others = [fbp, *arrays["images"], *([] if reference is None else [reference])]
        if inside.ndim != 2 or any(image.shape != inside.shape for image in others):
            raise ValueError("its images are not of one size")
        ours, theirs = (0, 0) if reference is None else arrays["rows"]
        other_row = int(theirs) if ours != theirs else None
        return Images(str(arrays["description"]), fbp, models, inside, reference, other_row)


def agreement(first: Array, second: Array, data_range: float) -> float:
    """The PSNR of one reconstruction against another, in dB."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(10 * np.log10(data_range**2 / np.mean(np.subtract(first, second, dtype=float) ** 2)))


def _on_grid(reference: Reference, geometry: Geometry) -> Array:
    """Both grids are centred on the axis. Where they nearly agree, nearest pixels keep the noise as it is."""
    ratio = geometry.pixel_size / reference.pixel_size
    offsets = (np.arange(geometry.image_size) - (geometry.image_size - 1) / 2) * ratio
    grid = np.meshgrid(*(offsets + (size - 1) / 2 for size in reference.image.shape), indexing="ij")
    order = 0 if math.isclose(ratio, 1, rel_tol=1e-3) else 1
    return ndimage.map_coordinates(
        reference.image.astype(np.float32), grid, order=order, mode="grid-constant"
    )
