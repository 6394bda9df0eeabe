"""RTK's FDK and Joseph projector, on our geometries. Each call is set up first, so that only RTK is timed."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import peers  # noqa: F401 (it puts the peers on the path)
from n2i import ConeBeam
from n2i.physics.geometry import VolumeGeometry

Call = Callable[[], Tensor]


def is_installed() -> bool:
    return find_spec("itk") is not None


def fdk(geometry: ConeBeam, y: Tensor) -> Call:
    itk = _itk()
    step = itk.RTK.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    return _prepared(
        step, geometry, _volume(geometry, torch.zeros(geometry.image_shape)), _views(geometry, y)
    )


def joseph(geometry: VolumeGeometry, x: Tensor) -> Call:
    itk = _itk()
    step = itk.RTK.JosephForwardProjectionImageFilter[(itk.Image[itk.F, 3],) * 2].New()
    return _prepared(
        step, geometry, _views(geometry, torch.zeros(geometry.sinogram_shape)), _volume(geometry, x)
    )


def _itk() -> Any:
    import itk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    return itk


def _prepared(step: Any, geometry: VolumeGeometry, blank: Any, source: Any) -> Call:
    """RTK turns about its y axis, which is our z, and its z runs down our rows."""
    itk, vectors = _itk(), geometry.vectors.reshape(-1, 4, 3)[..., [0, 2, 1]] * [1, 1, -1]
    orbit = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for view in vectors:
        points = (itk.Point[itk.D, 3](each.tolist()) for each in view[:2])
        steps = (itk.Vector[itk.D, 3]((each / np.linalg.norm(each)).tolist()) for each in view[2:])
        orbit.AddProjection(*points, *steps)
    step.SetInput(0, blank)
    step.SetInput(1, source)
    step.SetGeometry(orbit)

    def call() -> Tensor:
        step.Update()
        return torch.from_numpy(itk.array_from_image(step.GetOutput())).transpose(0, 1)

    return call


def _volume(geometry: VolumeGeometry, x: Tensor) -> Any:
    """A cube of cubic voxels, about the axis."""
    corner = -geometry.pixel_size * (geometry.image_size - 1) / 2
    return _image(x, geometry.pixel_size, [corner, corner + geometry.grid.middle[0], corner])


def _views(geometry: VolumeGeometry, y: Tensor) -> Any:
    corner = -geometry.detector_spacing * (geometry.detectors - 1) / 2
    return _image(y, geometry.detector_spacing, [corner, corner, 0])


def _image(values: Tensor, spacing: float, origin: list[float]) -> Any:
    image = _itk().image_from_array(values.transpose(0, 1).contiguous().numpy())
    image.SetSpacing([spacing] * 3)
    image.SetOrigin(origin)
    return image
