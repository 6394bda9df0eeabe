"""The ray transform as a differentiable operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, TypeVar, get_args

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.errors import InputError, did_you_mean
from n2i.physics import backends
from n2i.physics.backends import BackendName
from n2i.physics.fbp import DEPTH_POWERS, Weighting, filtered
from n2i.physics.geometry import ConeBeam, Geometry, Views
from n2i.physics.linear import Linear
from n2i.physics.roll import covering

Values = TypeVar("Values", Tensor, NDArray[Any])

AXES = {
    ("sinogram", 2): "view, detector",
    ("sinogram", 3): "detector row, view, column",
    ("image", 2): "row, column",
    ("image", 3): "slice, row, column",
}
FILTERED_AT_ONCE = 2**26  # values of a cone's data, whose slabs may need far more rows than they have slices
NORM_TOLERANCE, NORM_ITERATIONS = 1e-4, 50


class RayTransform:
    """Line integrals of an image [..., row, column], as a sinogram [..., view, detector].

    In a cone beam, of a volume [..., slice, row, column], as data [..., detector row, view, column].

    It holds no tensors: the work is done on the input's device, in float64 for float64 and in float32
    for all else. NumPy in, NumPy out.

    Args:
        geometry: Where the rays are.
        backend: "numba", "triton", "astra", "torch", or "auto" for the best on the input's device.
        weighting: Of `fbp`. "exact" is quantitative. "odl" is the ramp filter and then the adjoint, with
            every view counted equally, as in ODL's `fbp_op`.
    """

    def __init__(
        self, geometry: Geometry, backend: BackendName = "auto", weighting: Weighting = "exact"
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(
                f"The geometry is a {type(geometry).__name__}. Give a FanBeam, a ParallelBeam or a ConeBeam."
            )
        for what, name, known in ("back end", backend, BackendName), ("FBP weighting", weighting, Weighting):
            if name not in get_args(known):
                raise InputError(f"There is no {what} '{name}'. {did_you_mean(str(name), get_args(known))}")
        self.geometry, self.backend, self.weighting = geometry, backend, weighting

    def __call__(self, x: Values) -> Values:
        if isinstance(x, np.ndarray):
            return self(as_tensor(x)).numpy()
        x = checked(x, self.geometry.image_shape, "image")
        for stage in self._stages(x.device):
            x = stage(x)
        return x

    def T(self, y: Values) -> Values:
        """The exact matrix transpose. Only ASTRA on CUDA approximates it."""
        if isinstance(y, np.ndarray):
            return self.T(as_tensor(y)).numpy()
        y = checked(y, self.geometry.sinogram_shape, "sinogram")
        for stage in reversed(self._stages(y.device)):
            y = stage.T(y)
        return y

    adjoint = T

    def fbp(
        self,
        y: Values,
        filter: str = "ram-lak",
        cutoff: float = 1.0,
        extend: bool = False,
        tall: bool = False,
    ) -> Values:
        """Filtered backprojection. In a cone beam it is FDK.

        Args:
            y: The sinogram.
            filter: "ram-lak", "shepp-logan", "cosine", "hamming" or "hann".
            cutoff: The highest frequency kept, as a fraction of the detector's Nyquist frequency.
            extend: Fade views out past the detector's ends, for an object wider than the detector.
            tall: Repeat a cone's first and last row, for an object taller than the detector.
        """
        if isinstance(y, np.ndarray):
            return self.fbp(as_tensor(y), filter, cutoff, extend, tall).numpy()
        y = checked(y, self.geometry.sinogram_shape, "sinogram")
        backend, count = self._backend(y.device), self.geometry.views
        pair, power = (backend.backproject, backend.backproject_transpose), DEPTH_POWERS[self.weighting]

        def part(views: slice) -> Tensor:
            data, geometry = filtered(y, self.geometry, views, self.weighting, filter, cutoff, extend, tall)
            return _linear(*pair, geometry=geometry, power=power)(data)

        parts = -(-y.numel() // FILTERED_AT_ONCE) if isinstance(self.geometry, ConeBeam) else 1
        step = -(-count // max(1, parts))
        x = part(slice(step))
        for first in range(step, count, step):
            x += part(slice(first, first + step))
        return x

    def norm(self) -> float:
        """The largest singular value, by the power method."""
        # It is found on the CPU, where Numba has Triton's matrix.
        return _norm(self.geometry, "numba" if self.backend == "triton" else self.backend)

    def __getitem__(self, views: Views | Tensor) -> RayTransform:
        """The transform of some of the views: `A[views](x)` is `A(x)[..., views, :]`."""
        return self.replace(
            geometry=self.geometry[views.cpu().numpy() if isinstance(views, Tensor) else views]
        )

    def replace(self, **changes: Any) -> RayTransform:
        return RayTransform(**(vars(self) | changes))

    def to(self, *_: Any, **__: Any) -> RayTransform:
        """Itself: the transform follows its input's device and precision."""
        return self

    def __repr__(self) -> str:
        return f"RayTransform({self.geometry}, backend={self.backend!r}, weighting={self.weighting!r})"

    def _backend(self, device: torch.device) -> backends.Backend:
        return backends.select(self.backend, device, cone=isinstance(self.geometry, ConeBeam))

    def _stages(self, device: torch.device) -> list[Linear]:
        """The projection and, for a rolled detector, the resampling after it."""
        backend, geometry, after = self._backend(device), self.geometry, list[Linear]()
        if isinstance(geometry, ConeBeam) and geometry.roll:
            geometry, *after = covering(geometry)
        return [_linear(backend.project, backend.transpose, geometry=geometry), *after]


def _linear(apply: Callable[..., Tensor], transpose: Callable[..., Tensor], **options: Any) -> Linear:
    return Linear(
        partial(apply, **options), partial(transpose, **options), len(options["geometry"].image_shape)
    )


@lru_cache(maxsize=64)
def _norm(geometry: Geometry, backend: BackendName) -> float:
    """A flat image is close to the first singular vector, so few steps do."""
    A, x, last = RayTransform(geometry, backend), torch.ones(geometry.image_shape), 0.0
    x /= x.norm()
    for _ in range(NORM_ITERATIONS):
        x = A.T(A(x))
        squared = float(x.double().norm())
        if abs(squared - last) <= NORM_TOLERANCE * squared:
            break
        x, last = x / squared, squared
    return math.sqrt(squared)


def as_tensor(array: Any) -> Tensor:
    """An array in float64 if it was, and else in float32. It shares its memory where it can."""
    array = np.asarray(array)
    dtype = np.float64 if array.dtype.kind == "f" and array.dtype.itemsize >= 8 else np.float32
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))


def checked(x: Any, shape: tuple[int, ...], what: str) -> Tensor:
    """`x` as a float32 or float64 tensor that ends in `shape`."""
    if not isinstance(x, Tensor):
        raise InputError(f"The {what} is a {type(x).__name__}. Give a tensor: torch.as_tensor(array).")
    found = tuple(x.shape[-len(shape) :])
    if found != shape:
        raise InputError(
            f"The {what} has shape {tuple(x.shape)}, but the geometry needs [..., {AXES[what, len(shape)]}] "
            f"to end in {shape}. "
            + ("Transpose it." if sorted(found) == sorted(shape) else "Give the geometry that belongs to it.")
        )
    return x if x.dtype == torch.float64 else x.float()
