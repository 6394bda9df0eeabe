"""The ray transform as a differentiable operator."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import Any, Literal, TypeVar, get_args

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.errors import InputError, did_you_mean
from n2i.limits import VALUE_BYTES
from n2i.physics import backends, roll, stages
from n2i.physics.backends import BackendName
from n2i.physics.compiled import Handle, operator, untraced
from n2i.physics.fbp import FBPMethod, FBPSettings, Weighting, ends, method_for
from n2i.physics.geometry import Geometry, Views
from n2i.physics.linear import Linear

Values = TypeVar("Values", Tensor, NDArray[Any])

AXES = {
    ("sinogram", 2): "view, detector",
    ("sinogram", 3): "detector row, view, column",
    ("image", 2): "row, column",
    ("image", 3): "slice, row, column",
}
NORM_TOLERANCE, NORM_ITERATIONS = 1e-4, 50


class RayTransform:
    """Line integrals of an image [..., row, column], as a sinogram [..., view, detector].

    With a `VolumeGeometry`, of a volume [..., slice, row, column], as [..., detector row, view, column].

    It has no device: the work is done on the input's device, in float64 for float64 and in float32
    for all else. NumPy in, NumPy out.

    Args:
        geometry: Where the rays are.
        backend: One of `BackendName`. "auto" takes the best direct kernels on the input's device.
        weighting: Of `fbp`. "exact" is quantitative. "odl" is the ramp filter and then the adjoint, with
            every view counted equally, as in ODL's `fbp_op`.
    """

    def __init__(
        self, geometry: Geometry, backend: BackendName = "auto", weighting: Weighting = "exact"
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(
                f"The geometry is a {type(geometry).__name__}. Give a FanBeam, a ParallelBeam, a ConeBeam or "
                "a VectorBeam."
            )
        for what, name, known in ("back end", backend, BackendName), ("FBP weighting", weighting, Weighting):
            if name not in get_args(known):
                raise InputError(f"There is no {what} '{name}'. {did_you_mean(str(name), get_args(known))}")
        self.geometry, self.backend, self.weighting = geometry, backend, weighting
        self.handle = Handle(partial(RayTransform, geometry, backend, weighting), geometry)

    @operator
    def __call__(self, x: Values) -> Values:
        if isinstance(x, np.ndarray):
            return self(as_tensor(x)).numpy()
        x = checked(x, self.geometry.image_shape, "image")
        for stage in self._stages(x.device):
            x = stage(x)
        return x

    @operator
    def T(self, y: Values) -> Values:
        """The exact matrix transpose. Only ASTRA on CUDA approximates it."""
        if isinstance(y, np.ndarray):
            return self.T(as_tensor(y)).numpy()
        y = checked(y, self.geometry.sinogram_shape, "sinogram")
        for stage in reversed(self._stages(y.device)):
            y = stage.T(y)
        return y

    adjoint = T

    @operator
    def fbp(
        self,
        y: Values,
        filter: str = "ram-lak",
        cutoff: float = 1.0,
        extend: bool = False,
        tall: bool = False,
    ) -> Values:
        """Filtered backprojection. In a cone beam it is FDK. docs/trajectories.md has a `VectorBeam`'s.

        Args:
            y: The sinogram.
            filter: "ram-lak", "shepp-logan", "cosine", "hamming" or "hann".
            cutoff: The highest frequency kept, as a fraction of the detector's Nyquist frequency.
            extend: Fade views out past the detector's ends, for an object wider than the detector.
            tall: For an object taller than a cone's detector: repeat its first and last row, and weight each
                voxel towards the views that see it.
        """
        return self.fbp_share(y, range(self.geometry.views), filter, cutoff, extend, tall)

    @untraced
    def fbp_share(
        self,
        y: Values,
        views: range,
        filter: str = "ram-lak",
        cutoff: float = 1.0,
        extend: bool = False,
        tall: bool | Literal["rows"] = False,
        box: tuple[range, ...] | None = None,
    ) -> Values:
        """What these views, which are all that y holds, add to `fbp`. They weigh as in the whole scan.

        With `tall="rows"` the rows are repeated, but all voxels weigh their views alike. With a `box` of
        rows and columns, the values outside it mean nothing, and a back end may skip them.
        """
        if isinstance(y, np.ndarray):
            return self.fbp_share(as_tensor(y), views, filter, cutoff, extend, tall, box).numpy()
        if not (isinstance(views, range) and views and 0 <= views[0] <= views[-1] < self.geometry.views):
            raise InputError(
                f"views is {views!r}. Give an ascending range within the {self.geometry.views} views."
            )
        y = checked(y, (*self.geometry.sinogram_shape[:-2], len(views), self.geometry.detectors), "sinogram")
        traced, before, after, _ = stages.unstacked(self.geometry)
        settings = FBPSettings(self.weighting, filter, cutoff, extend, bool(tall), box)
        share = partial(self._fbp(y.device).share, views=views, settings=settings)
        x = share(after.T(y) if after else y, traced)
        if tall is True and self.weighting == "exact":
            x = ends.reweighted(x, y, traced, views, share)
        return before.T(x) if before else x

    def memory(
        self,
        work: Literal["project", "transpose", "fbp"],
        device: torch.device | str,
        views: int | None = None,
        tall: bool | Literal["rows"] = False,
    ) -> float:
        """The most bytes that the call takes for one float32 item, with its result and without its input.

        `views` is their number in a share or a subset, and `tall` is `fbp`'s.
        """
        device, geometry, forward = torch.device(device), self.geometry, work == "project"
        views = min(views or geometry.views, geometry.views)
        traced, before, after, batch = (stages.unstacked if work == "fbp" else stages.of)(geometry)
        result, inner = (
            views * g.view_size if forward else math.prod(g.image_shape) for g in (geometry, traced)
        )
        if work == "fbp":
            settings = FBPSettings(self.weighting, tall=bool(tall))
            peak_of = partial(
                self._fbp(device).peak, views=views, batch=batch, device=device, settings=settings
            )
            peak = peak_of(traced)
            for *_, end in ends.ends(traced) if tall is True else ():
                peak = max(peak, result + views * end.view_size + peak_of(end))
        else:
            peak = batch * inner + self._kernels(device).workspace(work, traced, views, batch)
        if work != "fbp" and roll.rolled(geometry):
            matrices, resampling = roll.workspace(geometry, views, transposed=not forward)
            cover = views * traced.view_size
            peak = matrices + (
                max(peak, cover + result + resampling) if forward else cover + max(peak, resampling)
            )
        elif after if forward else before:  # a stack's result is padded with zeros
            peak = max(peak, batch * inner + result)
        return VALUE_BYTES * peak

    @untraced
    def norm(self) -> float:
        """The largest singular value, by the power method."""
        # It is found on the CPU, where Numba has Triton's matrix.
        return _norm(self.geometry, "numba" if self.backend == "triton" else self.backend)

    @untraced
    def __getitem__(self, views: Views | Tensor) -> RayTransform:
        """The transform of some of the views: `A[views](x)` is `A(x)[..., views, :]`."""
        return self.replace(
            geometry=self.geometry[views.cpu().numpy() if isinstance(views, Tensor) else views]
        )

    @untraced
    def replace(self, **changes: Any) -> RayTransform:
        own: dict[str, Any] = {
            "geometry": self.geometry,
            "backend": self.backend,
            "weighting": self.weighting,
        }
        return RayTransform(**own | changes)

    def to(self, *_: Any, **__: Any) -> RayTransform:
        """Itself: the transform follows its input's device and precision."""
        return self

    def __repr__(self) -> str:
        return f"RayTransform({self.geometry}, backend={self.backend!r}, weighting={self.weighting!r})"

    def _kernels(self, device: torch.device) -> backends.Kernels:
        return backends.select(self.backend, device, self.geometry.beam)

    def _fbp(self, device: torch.device) -> FBPMethod:
        return method_for(self.geometry, self._kernels(device))

    def _stages(self, device: torch.device) -> list[Linear]:
        traced, before, after, _ = stages.of(self.geometry)
        return [
            stage for stage in (before, backends.projector(self._kernels(device), traced), after) if stage
        ]


def quickest(A: RayTransform, device: torch.device) -> RayTransform:
    """On the back end that the whole scan will have."""
    return A.replace(backend=backends.fastest(A.geometry, device)) if A.backend == "auto" else A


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
