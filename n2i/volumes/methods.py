"""The ways to reconstruct a slab, each with what the loop over slabs must know of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from n2i.baselines import TV
from n2i.physics.coverage import unpaired_columns
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.physics.support import scanned_circle
from n2i.physics.transform import FILTERED_AT_ONCE, RayTransform

if TYPE_CHECKING:
    from n2i.training.model import Model

VALUE_BYTES = 4  # float32
TABLE_VIEWS = 150  # the cone kernels' own copy of the views takes about as much as so many
CONE_PADDING = 16  # slices of zeros, at most, in their copy of a slab
TILE_BYTES = 130  # for each voxel of a volume network's tile
LEAST_TILE, MOST_TILE = 2**21, 2**23  # voxels; a smaller one is mostly halo, and a larger one gains little
TV_TOLERANCE = 1e-3  # a finer one changes nothing that can be seen


class Method(ABC):
    """`(a slab's data [detector row, view, column], its transform) -> the slab [slice, row, column]`.

    Attributes:
        halo: Slices on each side that a slice's value depends on. They are computed, and then dropped.
        stride: A slab starts at a multiple of this, so that a network's coarser grids lie alike in all slabs.
        border: Pixels that it needs around those asked for. None is the whole image, to explain the views.
        thinnest: A slab delivers so many slices even if memory is short, since fewer would waste much work.
        tallest: The most slices that a slab delivers, which bounds the work that a kill loses.
        data_copies: With `volume_copies`, its measured peak memory, in multiples of the data and of the slab.
    """

    halo = 0
    stride = 1
    border: int | None = None
    thinnest = 1
    tallest: int
    data_copies: float
    volume_copies: float

    @abstractmethod
    def __call__(self, y: Tensor, A: RayTransform) -> Tensor:
        """It must leave `y` as it is, since the next slab may share rows with it."""

    def memory(self, geometry: Geometry, slices: int) -> float:
        """Bytes at the peak, for a slab of that geometry and that many slices."""
        data, volume = sizes(geometry, slices)
        return self.data_copies * data + self.volume_copies * volume


class Filtered(Method):
    """FBP, or FDK in a cone. The keywords are those of `RayTransform.fbp`."""

    border = 0
    data_copies, volume_copies = 2.5, 2.0

    def __init__(self, geometry: Geometry, tall: bool = True, cutoff: float = 1.0) -> None:
        self.tall, self.cutoff, self.unpaired = tall, cutoff, unpaired_columns(geometry)
        # A cone's slabs share rows, which each filters anew. Other beams gain nothing by height.
        self.thinnest, self.tallest = (16, 256) if isinstance(geometry, ConeBeam) else (1, 32)

    def __call__(self, y: Tensor, A: RayTransform) -> Tensor:
        return A.fbp(y, cutoff=self.cutoff, tall=self.tall)

    def memory(self, geometry: Geometry, slices: int) -> float:
        """The filtered views are larger than the data where they are continued past the detector's ends."""
        data, volume = sizes(geometry, slices)
        filtered = data * (1 + abs(self.unpaired) / geometry.detectors)
        if not isinstance(geometry, ConeBeam):
            return super().memory(geometry, slices) + self.data_copies * (filtered - data)
        filtered *= max(1, len(geometry.shadow(geometry.slices)) / geometry.rows)
        parts = math.ceil(
            data / VALUE_BYTES / FILTERED_AT_ONCE
        )  # of the views, each with a volume of its own
        upright = data if geometry.roll else 0
        table = filtered * min(1, TABLE_VIEWS / geometry.views)
        volumes = 2 + (parts > 1) + CONE_PADDING / slices
        return data + (upright + filtered) / parts + table + volume * volumes


class Regularised(Method):
    """TV. With `slice_spacing`, and in a cone, it takes differences along the axis too."""

    tallest = 64
    data_copies, volume_copies = 6.5, 15.0

    def __init__(self, alpha: float, slice_spacing: float | None) -> None:
        self.tv = TV(alpha, TV_TOLERANCE, slice_spacing=slice_spacing)
        self.halo, self.thinnest = (8, 8) if slice_spacing else (0, 1)

    def __call__(self, y: Tensor, A: RayTransform) -> Tensor:
        geometry = A.geometry
        if not isinstance(geometry, ConeBeam):
            return self.tv(y, A)
        solved = _all_crossed(geometry)
        volume = self.tv(y, A.replace(geometry=geometry.replace(slices=solved)))
        return volume[geometry.slices.start - solved.start :][: len(geometry.slices)]

    def memory(self, geometry: Geometry, slices: int) -> float:
        return super().memory(
            geometry, len(_all_crossed(geometry)) if isinstance(geometry, ConeBeam) else slices
        )


class SliceBySlice(Method):
    """A two-dimensional network, which takes each detector row as the sinogram of one slice."""

    tallest = 1
    data_copies, volume_copies = 2.0, 2.0  # it works on one slice, however little memory there is

    def __init__(self, reconstruct: Callable[[Tensor, Geometry], Tensor]) -> None:
        self.reconstruct = reconstruct

    def __call__(self, y: Tensor, A: RayTransform) -> Tensor:
        return self.reconstruct(y, A.geometry)


class Refined(Method):
    """FBP, and then a volume network, which works in tiles that take up to a third of `memory` bytes.

    Its halo is wide, so the loop takes the two steps apart: FBP in slabs of its own, each made once, and
    `refine` on many of them together.
    """

    thinnest, tallest = 32, 256

    def __init__(self, model: "Model", geometry: Geometry, memory: float) -> None:
        network: Any = model.network
        self.model, self.fbp, self.inside = model, Filtered(geometry), scanned_circle(geometry)
        self.halo, self.border, self.stride = network.halo, network.halo, network.multiple
        self.tile = network.tile = int(max(LEAST_TILE, min(MOST_TILE, memory / 3 / TILE_BYTES)))
        self.volume_copies = 2.0 if model.options.symmetries == 1 else 5.0

    def __call__(self, y: Tensor, A: RayTransform) -> Tensor:
        return self.refine(self.fbp(y, A))

    @torch.no_grad()
    def refine(self, fbp: Tensor, slices: slice = slice(None), mask: bool = True) -> Tensor:
        """Those slices of the result. Unless `mask` is false, they are centred on the axis."""
        volume = self.model.refine(fbp, slices=slices)
        start, size = (len(self.inside) - fbp.shape[-1]) // 2, fbp.shape[-1]
        if mask:
            volume *= self.inside[start : start + size, start : start + size].to(fbp)
        return volume.relu_() if self.model.options.nonnegative else volume

    def memory(self, geometry: Geometry, slices: int) -> float:
        """While the network works, or else while the FBP's dearest slab is made."""
        volume = sizes(geometry, slices)[1]
        own = geometry.slices if isinstance(geometry, ConeBeam) else range(1)
        parts = [own[start : start + self.fbp.thinnest] for start in range(0, len(own), self.fbp.thinnest)]
        filtering = max(self.fbp.memory(geometry.slab(part).geometry, len(part)) for part in parts)
        tile = TILE_BYTES * min(self.tile, volume / VALUE_BYTES)
        return max(self.volume_copies * volume + tile, volume + filtering)


def sizes(geometry: Geometry, slices: int) -> tuple[int, int]:
    """The bytes of a slab's data, and of the slab."""
    rows = geometry.rows if isinstance(geometry, ConeBeam) else slices
    data, volume = (rows, geometry.views, geometry.detectors), (slices, geometry.image_size**2)
    return VALUE_BYTES * math.prod(data), VALUE_BYTES * math.prod(volume)


def _all_crossed(cone: ConeBeam) -> range:
    """A method that must explain the rows needs every slice that their rays cross, or it piles matter up."""
    crossed = cone.crossed(range(cone.rows))
    return range(min(crossed.start, cone.slices.start), max(crossed.stop, cone.slices.stop))
