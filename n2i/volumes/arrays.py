"""`n2i.reconstruct`: arrays in, array out."""

import tempfile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.errors import InputError
from n2i.passes.engine import Engine
from n2i.passes.progress import Progress
from n2i.passes.transform import LazyScan
from n2i.physics.backends import fastest
from n2i.physics.geometry import Geometry
from n2i.process_state import preserved
from n2i.settings import PathLike, takes
from n2i.volumes.fitting import Task, choose
from n2i.volumes.options import MethodName, Options
from n2i.volumes.output.destination import Destination
from n2i.volumes.processes import Processes
from n2i.volumes.writing import Cutout

Data = TypeVar("Data", Tensor, NDArray[Any])


@takes(Options, arrays=True)
@preserved()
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
        geometry: A ParallelBeam, FanBeam, ConeBeam or VectorBeam.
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
            f"The geometry is a {type(geometry).__name__}. Give a ParallelBeam, FanBeam, ConeBeam or "
            "VectorBeam."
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
    geometry = geometry.stacked(len(y))
    fitter, slices = choose(options, geometry), geometry.slices
    if fitter.sentence:
        progress.say(fitter.sentence)
    for warning in fitter.warnings(slices):
        progress.warn(warning)
    engine, asked = Engine(processes.budget(), processes.device, progress), geometry
    geometry = fitter.taken(geometry).squared()
    backend = fastest(geometry, engine.device, options.backend)
    box = Cutout.of(tuple(map(range, asked.image_shape[1:])), asked, geometry).computed
    with tempfile.TemporaryDirectory(prefix="n2i-") as folder:
        method, _ = fitter.fit(Task(y, geometry, slices, engine, processes, Destination(Path(folder))))
    scan = LazyScan.of(y, geometry, device=engine.device, tall=False, backend=backend)
    return engine.volume(method, scan, slices, box)
