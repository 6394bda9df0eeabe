"""The ray transform on lazy arrays, and a scan as a method gets it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from n2i.limits import VALUE_BYTES
from n2i.passes.arrays import Computation, Constant, LazyArray, Source
from n2i.passes.regions import Region, bytes_of, divided, hull, overlap, widened, within
from n2i.physics.backends import APPROXIMATE, BackendName, fastest
from n2i.physics.geometry import Views, VolumeGeometry
from n2i.physics.transform import RayTransform

CPU = torch.device("cpu")
LAYER = 16  # slices: the cone kernels' widest vector, and the depth of a Zarr chunk
TALLEST_TRACED = 96  # slices or rows: a taller slab makes a cone's kernels little faster
THINNEST_BYTES = 2**28  # a long helix's rows are so large that a few must make a slab
LEAST_VIEWS = 32  # in a part of a backprojection: each part costs a pass over the slab


@dataclass(frozen=True)
class LazyTransform:
    """`RayTransform` between some `slices` and some detector `rows`, region by region.

    An array counts as zero outside its extent.
    """

    geometry: VolumeGeometry
    slices: range
    rows: range
    device: torch.device = CPU
    backend: BackendName = "auto"

    def __call__(self, x: LazyArray) -> LazyArray:
        return _Projection(self, x)

    def T(self, y: LazyArray) -> LazyArray:
        return _Backprojection(self, y, None)

    def fbp(self, y: LazyArray, **options: Any) -> LazyArray:
        """The keywords are those of `RayTransform.fbp`."""
        return _Backprojection(self, y, options)

    def volume(self, value: float) -> LazyArray:
        """A volume of one value."""
        return Constant((self.slices, *map(range, self.geometry.image_shape[1:])), value)

    def middle(self, size: int) -> Region:
        """The rows and columns of a square image about the axis, as far as the grid goes."""
        spare = max(0, self.geometry.image_size - size) // 2
        return (range(spare, self.geometry.image_size - spare),) * 2

    def projections(self, value: float) -> LazyArray:
        """Data of one value."""
        return Constant((self.rows, *map(range, self.geometry.sinogram_shape[1:])), value)


@dataclass(frozen=True)
class LazyScan:
    """What a method reconstructs from. It returns a lazy volume that has at least `A.slices`.

    Attributes:
        y: Line integrals [detector row, view, column].
        weights: Of each ray: 0 where nothing was measured.
        A: Its transform.
        bounds: The slices that a halo may reach.
        tall: Whether the object may pass the detector's top and bottom.
        known_fbp: What `fbp` would compute, if that is at hand.
    """

    y: LazyArray
    weights: LazyArray
    A: LazyTransform
    bounds: range
    tall: bool = True
    known_fbp: LazyArray | None = None

    @classmethod
    def of(
        cls,
        y: Any,
        geometry: VolumeGeometry,
        weights: Any = None,
        device: torch.device = CPU,
        tall: bool = True,
        backend: BackendName | None = None,
    ) -> LazyScan:
        """`y` and `weights` are indexed like arrays, and only what is needed is read.

        Without a `backend`, the fastest for the whole scan serves all its parts.
        """
        backend = backend or fastest(geometry, device)
        A = LazyTransform(geometry, geometry.slices, range(geometry.rows), device, backend)
        weights = A.projections(1) if weights is None else Source(weights)
        return cls(Source(y), weights, A, geometry.all_slices, tall)

    def fbp(self) -> LazyArray:
        """Of `A.slices`, with the first and the last row continued."""
        known = self.known_fbp
        if known and overlap(known.extent[0], self.A.slices) == self.A.slices:
            return known.cropped(self.A.slices)
        return self.A.fbp(self.y, tall=True)

    def at(self, slices: range) -> LazyScan:
        return replace(self, A=replace(self.A, slices=slices))

    def widened(self, halo: int, multiple: int = 1) -> LazyScan:
        """With so many more slices on each side, as far as the scan goes, and starting at a multiple."""
        own = self.A.slices
        bounds = hull(self.bounds, range(own.start - own.start % multiple, own.stop))
        return self.at(widened(own, halo, bounds, multiple))

    def closed(self, halo: int = 0) -> LazyScan:
        """The rays that the slices and their halo need, with every slice that those rays cross.

        A method that must explain its rows needs them all, or it piles matter up in the last ones.
        """
        slices = self.widened(halo).A.slices
        rays = self.A.geometry.rays(slices)
        scan = self if len(rays.views) == self.A.geometry.views else self[rays.at[1]]
        rows = overlap(rays.rows, self.A.rows)
        A = replace(scan.A, slices=hull(slices, scan.A.geometry.crossed(rows)), rows=rows)
        return replace(scan, y=scan.y.cropped(rows), weights=scan.weights.cropped(rows), A=A)

    def __getitem__(self, views: Views) -> LazyScan:
        """The scan of some of the views."""
        index, geometry = np.arange(self.A.geometry.views)[views], self.A.geometry[views]
        y, weights = _SomeViews(self.y, index), _SomeViews(self.weights, index)
        return replace(self, y=y, weights=weights, A=replace(self.A, geometry=geometry), known_fbp=None)


class _SomeViews(LazyArray):
    """It reads only from the first to the last of the views that a region has."""

    tallest = 8

    def __init__(self, y: LazyArray, index: NDArray[np.intp]) -> None:
        self.inputs, self.index, self.extent = [y], index, (y.extent[0], range(len(index)), y.extent[2])

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        index = self.index[region[1].start : region[1].stop]
        needed = region[0], range(index.min(), index.max() + 1), region[2]
        return [Computation([needed], lambda y: y[:, index - index.min()], bytes_of(region))]


class Reconstructed(LazyArray):
    """Any reconstructor `(y, A) -> volume` as one pass. It gets each slab with its halo, and their rows."""

    def __init__(
        self,
        reconstruct: Callable[[Tensor, RayTransform], Tensor],
        scan: LazyScan,
        bytes_per_voxel: float,
        halo: int = 0,
    ) -> None:
        self.reconstruct, self.scan, self.bytes_per_voxel, self.halo = (
            reconstruct,
            scan,
            bytes_per_voxel,
            halo,
        )
        self.inputs, self.extent = [scan.y], scan.A.volume(0).extent
        self.thinnest, self.tallest, self.gap = max(1, halo), max(1, 8 * halo), 1 + 2 * halo

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        geometry, slices = self.scan.A.geometry, self.scan.at(region[0]).widened(self.halo).A.slices
        rays, made = geometry.rays(slices), (slices, *self.extent[1:])
        A = RayTransform(geometry.part(slices, rays.rows)[rays.at[1]], self.scan.A.backend)
        needed = *rays, self.scan.y.extent[2]
        memory = self.bytes_per_voxel / VALUE_BYTES * max(bytes_of(made), bytes_of(needed))
        return [Computation([needed], lambda y: self.reconstruct(y, A)[within(region, made)], memory)]


class _Traced(LazyArray):
    def __init__(self, A: LazyTransform, source: LazyArray, like: LazyArray) -> None:
        self.A, self.inputs, self.extent = A, [source], like.extent
        if not A.geometry.separable:  # slabs then share rays, and each traces them anew
            self.thinnest, self.tallest, self.gap = LAYER, 256, LAYER + 1


class _Projection(_Traced):
    """Its parts are slabs of the slices that the rays cross."""

    def __init__(self, A: LazyTransform, x: LazyArray) -> None:
        super().__init__(A, x, A.projections(0))
        self.most_parts = 1 if A.geometry.separable else max(1, len(x.extent[0]) // LAYER)
        self.tallest = min(self.tallest, TALLEST_TRACED)
        self.thinnest = max(1, min(self.thinnest, THINNEST_BYTES // bytes_of(self.extent[1:])))

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        (rows, views, columns), (present, *plane) = region, self.inputs[0].extent
        geometry = self.A.geometry[views.start : views.stop]

        def step(slices: range) -> Computation:
            A = RayTransform(geometry.part(slices, rows), self.A.backend)
            memory = A.memory("project", self.A.device)
            return Computation([(slices, *plane)], lambda x: A(x)[..., columns.start : columns.stop], memory)

        return [step(slices) for slices in divided(overlap(geometry.crossed(rows), present), parts)]


class _Backprojection(_Traced):
    """The transpose or, with `options`, FBP. Its parts are sets of views."""

    def __init__(self, A: LazyTransform, y: LazyArray, options: dict[str, Any] | None) -> None:
        super().__init__(A, y, A.volume(0))
        self.options, self.most_parts = options, max(1, A.geometry.views // LEAST_VIEWS)
        if options is None:  # it filters nothing anew, so height gains it less than FBP
            self.tallest = min(self.tallest, TALLEST_TRACED)
        elif not A.geometry.separable and isinstance(y, Source) and not y.reads_all_views:
            self.cheap_parts = 4  # where thinner slabs would each read and filter all the rows of their cone
        self.is_whole = options is not None and not A.geometry.has_local_fbp
        if self.is_whole:  # any part would cost as much as all
            self.most_parts, self.thinnest = 1, len(A.slices)
            self.tallest = self.gap = self.thinnest

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        (slices, *plane), (present, _, columns) = region, self.inputs[0].extent
        sides = self.A.geometry.image_shape[1:]  # a margin about the region is not traced
        spare = min(min(span.start, side - span.stop) for span, side in zip(plane, sides, strict=True))
        if self.A.backend in APPROXIMATE or self.is_whole:  # then the values depend on the image's size
            spare = 0
        geometry = self.A.geometry.inner(spare)
        own = tuple(range(span.start - spare, span.stop - spare) for span in plane)
        box = slice(None), *(slice(span.start, span.stop) for span in own)
        part = None if tuple(map(len, own)) == geometry.image_shape[1:] else own
        rays = geometry.rays(slices)
        if not (rows := overlap(rays.rows, present)):
            return []
        A = RayTransform(geometry.part(slices, rows), self.A.backend)

        def step(views: range) -> Computation:
            needs, options = [(rows, views, columns)], self.options
            if options is None:
                some = A[views.start : views.stop]
                return Computation(needs, lambda y: some.T(y)[box], some.memory("transpose", self.A.device))
            memory = A.memory("fbp", self.A.device, len(views), options.get("tall", False))
            return Computation(needs, lambda y: A.fbp_share(y, views, **options, box=part)[box], memory)

        return [step(views) for views in divided(rays.views, parts)]
