"""`n2i.reconstruct`: arrays in, array out."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.errors import InputError
from n2i.passes.progress import Progress
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.settings import PathLike, takes
from n2i.training.loading import load
from n2i.volumes.fitting import applied, choose_network, pick_alpha
from n2i.volumes.methods import Filtered, Regularised
from n2i.volumes.options import MethodName, Options
from n2i.volumes.processes import Processes
from n2i.volumes.slab_loop import SlabLoop

Data = TypeVar("Data", Tensor, NDArray[Any])


@takes(Options, arrays=True)
def reconstruct(
    y: Data,
    geometry: Geometry,
    method: MethodName = Options.method,
    minutes: float = Options.minutes,
    weights: PathLike | None = None,
    *,
    progress: Progress | None = None,
    **keywords: Any,
) -> Data:
    """The image or the volume of line integrals `y`. The learned method trains on `y`, unless given weights.

    NumPy in, NumPy out; tensor in, tensor out, on the tensor's device and with no gradient. The geometry's
    image must hold the whole object. `y` and the result do not count towards `memory`.

    Args:
        y: [view, detector] for one slice, [n, view, detector] for n consecutive slices, one pixel thick, or
            a cone's [detector row, view, column].
        geometry: A ParallelBeam, FanBeam or ConeBeam.
        progress: Is told how it goes. None raises the warnings as Python's, and is otherwise silent.
    """
    options = Options(method=method, minutes=minutes, weights=weights, devices=1, **keywords)
    data = _checked(y, geometry)
    volume = _volume(data[None] if data.ndim == 2 else data, geometry, options, progress or Progress())
    volume = (volume[0] if data.ndim == 2 else volume).astype(
        np.float64 if data.dtype == np.float64 else np.float32, copy=False
    )
    return torch.from_numpy(volume).to(y.device) if isinstance(y, Tensor) else volume


def _checked(y: Any, geometry: Geometry) -> NDArray[Any]:
    if not isinstance(geometry, Geometry):
        raise InputError(
            f"The geometry is a {type(geometry).__name__}. Give a ParallelBeam, FanBeam or ConeBeam."
        )
    if isinstance(y, Tensor):
        y = y.detach().cpu()
        y = y if y.dtype == torch.float64 else y.float()
    data, shape = np.asarray(y), geometry.sinogram_shape
    if data.dtype.kind not in "fiu":
        raise InputError(
            f"The data are of type {data.dtype}. Give line integrals, as an array of real numbers."
        )
    if data.shape[-len(shape) :] != shape or data.ndim > 3 or not data.size:
        axes = (
            "[detector row, view, column]" if len(shape) == 3 else "[view, detector] or [n, view, detector]"
        )
        raise InputError(
            f"The data have shape {data.shape}, but the geometry needs {axes}, ending in {shape}. "
            "Transpose them, or give the geometry that belongs to them."
        )
    if not all(np.isfinite(part).all() for part in data):
        raise InputError("The data hold NaN or infinite values. Replace them, as n2i.read_scan does.")
    return data


def _volume(y: NDArray[Any], geometry: Geometry, options: Options, progress: Progress) -> NDArray[np.float32]:
    processes = Processes(options, alone=True)
    loop = SlabLoop(y, geometry, processes.budget(), processes.device)
    slices = geometry.slices if isinstance(geometry, ConeBeam) else range(len(y))
    if options.method == "fbp":
        return loop.volume(Filtered(geometry, tall=False), slices, progress)
    if options.method == "tv":
        spacing = geometry.pixel_size if len(y) > 1 else None
        spacing = geometry.slice_spacing if isinstance(geometry, ConeBeam) else spacing
        alpha = options.alpha or pick_alpha(loop, slices, spacing, progress)
        return loop.volume(Regularised(alpha, spacing), slices, progress)
    choice = choose_network(geometry, len(y), options)
    progress.say(choice.sentence)
    rows: Sequence[int] = slices
    if isinstance(geometry, ConeBeam) and choice.network == "slice":
        rows, loop = _near_rows(geometry, progress), replace(loop, geometry=geometry.fan)
    if (model := choice.model) is None:
        from n2i.volumes.learning import learn  # only training needs Lightning

        with tempfile.TemporaryDirectory(prefix="n2i-") as folder:
            model = load(learn(loop, rows, choice.network, options, Path(folder), processes, progress))
    return loop.volume(applied(model, loop), slices, progress)


def _near_rows(cone: ConeBeam, progress: Progress) -> Sequence[int]:
    """The rows that a two-dimensional network may take as fans: their rays stay within a row's height."""
    if cone.slices.start < 0 or cone.slices.stop > cone.rows:
        raise InputError(
            f"The slice network makes a slice from each detector row, and slices {cone.slices} pass the "
            f"detector's {cone.rows} rows. Give slices within them, or use the volume network."
        )
    distances = np.abs(np.arange(cone.rows) - cone.plane_row)
    near = np.flatnonzero(
        distances <= max(cone.source_distance / cone.scanned_radius, distances.min())
    ).tolist()
    if far := set(cone.slices).difference(near):
        progress.warn(
            f"The slice network takes each row as a fan beam, which is right for {near[0]}:{near[-1] + 1}. "
            f"In {len(far)} other slices it blurs and shifts whatever changes along the axis."
        )
    return near
