"""The ray transform as a differentiable operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, Literal, TypeVar, get_args

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from n2i.errors import InputError, did_you_mean
from n2i.physics import backends, roll
from n2i.physics.backends import BackendName
from n2i.physics.coverage import unpaired_columns
from n2i.physics.fbp import DEPTH_POWERS, Weighting, filtered, filtered_size
from n2i.physics.geometry import ConeBeam, Geometry, Stack, Views
from n2i.physics.linear import Linear

Values = TypeVar("Values", Tensor, NDArray[Any])

AXES = {
    ("sinogram", 2): "view, detector",
    ("sinogram", 3): "detector row, view, column",
    ("image", 2): "row, column",
    ("image", 3): "slice, row, column",
}
FILTERED_AT_ONCE = 2**26  # values of a cone's data, whose slabs may need far more rows than they have slices
VALUE_BYTES = 4
NORM_TOLERANCE, NORM_ITERATIONS = 1e-4, 50


class RayTransform:
    """Line integrals of an image [..., row, column], as a sinogram [..., view, detector].

    With a `VolumeGeometry`, of a volume [..., slice, row, column], as [..., detector row, view, column].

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
        return self.fbp_share(y, range(self.geometry.views), filter, cutoff, extend, tall)

    def fbp_share(
        self,
        y: Values,
        views: range,
        filter: str = "ram-lak",
        cutoff: float = 1.0,
        extend: bool = False,
        tall: bool = False,
    ) -> Values:
        """What these views, which are all that y holds, add to `fbp`. They weigh as in the whole scan."""
        if isinstance(y, np.ndarray):
            return self.fbp_share(as_tensor(y), views, filter, cutoff, extend, tall).numpy()
        if not (isinstance(views, range) and views and 0 <= views[0] <= views[-1] < self.geometry.views):
            raise InputError(
                f"views is {views!r}. Give an ascending range within the {self.geometry.views} views."
            )
        y = checked(y, (*self.geometry.sinogram_shape[:-2], len(views), self.geometry.detectors), "sinogram")
        backend, (before, traced, after) = self._backend(y.device), _unstacked(self.geometry)
        pair, power = (backend.backproject, backend.backproject_transpose), DEPTH_POWERS[self.weighting]
        for stage in after:
            y = stage.T(y)
        step = _views_at_once(traced, len(views), y.numel())

        def part(first: int) -> Tensor:
            some, lines = views[first : first + step], y[..., first : first + step, :]
            index = slice(some.start, some.stop, some.step)
            data, geometry = filtered(lines, traced, index, self.weighting, filter, cutoff, extend, tall)
            return _linear(*pair, geometry=geometry, power=power)(data)

        x = part(0)
        for first in range(step, len(views), step):
            x += part(first)
        for stage in before:
            x = stage.T(x)
        return x

    def memory(
        self,
        work: Literal["project", "transpose", "fbp"],
        device: torch.device | str,
        views: int | None = None,
        tall: bool = False,
    ) -> float:
        """The most bytes that the call takes for one float32 item, with its result and without its input.

        `views` is their number in a share or a subset, and `tall` is `fbp`'s.
        """
        device, whole = torch.device(device), self.geometry
        geometry = whole if views is None else whole[:views]
        image, data = math.prod(geometry.image_shape), math.prod(geometry.sinogram_shape)
        held: float = data if work == "project" else image
        backend, batch = self._backend(device), 1
        if isinstance(geometry, Stack):
            batch, all_layers = (
                max(1, len(_measured(geometry))),
                geometry.rows if work == "project" else len(geometry.slices),
            )
            held *= 1 + batch / all_layers * (batch < all_layers)
            geometry = geometry.plane
        if work == "fbp":
            step = _views_at_once(geometry, geometry.views, data)
            held += image * (step < geometry.views)
            unpaired = unpaired_columns(whole.plane) if self.weighting == "exact" else 0
            geometry, filtering = filtered_size(geometry[:step], batch, device, tall, unpaired)
            held += filtering + batch * math.prod(geometry.sinogram_shape)
        elif isinstance(geometry, ConeBeam) and geometry.roll:
            geometry = roll.covering(geometry)[0]
            held += math.prod(geometry.sinogram_shape) + roll.workspace(*geometry.sinogram_shape)
        return VALUE_BYTES * (held + backend.workspace(geometry, batch))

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
        """The projection, between what brings a stack's slices to it and its views to the detector."""
        backend, (before, geometry, after) = self._backend(device), _unstacked(self.geometry)
        if isinstance(geometry, ConeBeam) and geometry.roll:
            geometry, *after = roll.covering(geometry)
        return [*before, _linear(backend.project, backend.transpose, geometry=geometry), *after]


def _unstacked(geometry: Geometry) -> tuple[list[Linear], Geometry, list[Linear]]:
    """A stack is a batch of planes, between maps from its slices to those with rows, and on to all rows."""
    if not isinstance(geometry, Stack):
        return [], geometry, []
    measured = _measured(geometry)
    before, after = (
        [_cropping(measured.start - layers.start, len(measured), len(layers))] if measured != layers else []
        for layers in (geometry.slices, range(geometry.rows))
    )
    return before, geometry.plane, [stage.T for stage in after]


def _measured(stack: Stack) -> range:
    return range(max(0, stack.slices.start), min(stack.rows, stack.slices.stop))


def _cropping(first: int, kept: int, layers: int) -> Linear:
    first = first if kept else 0
    return Linear(
        lambda x: x[:, first : first + kept], lambda x: pad(x, (0, 0, 0, 0, first, layers - first - kept)), 3
    )


def _views_at_once(geometry: Geometry, views: int, values: int) -> int:
    return views if geometry.separable else math.ceil(views / max(1, math.ceil(values / FILTERED_AT_ONCE)))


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
