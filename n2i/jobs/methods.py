"""The ways to reconstruct a slab, each with what the loop over slabs must know of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from n2i.baselines import TV
from n2i.physics.coverage import unpaired_columns
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.physics.transform import RayTransform

VALUE_BYTES = 4  # float32
CONE_PADDING = 48  # slices of zeros, about, in the cone kernels' own copy of a slab
TV_TOLERANCE = 1e-3  # a finer one changes nothing that can be seen


class Method(ABC):
    """`(a slab's data [detector row, view, column], its transform) -> the slab [slice, row, column]`.

    Attributes:
        halo: Slices on each side that a slice's value depends on. They are computed, and then dropped.
        stride: A slab starts at a multiple of this, so that a network's coarser grids lie alike in all slabs.
        tallest: The most slices that a slab delivers, which bounds the work that a kill loses.
        data_copies: With `volume_copies`, its measured peak memory, in multiples of the data and of the slab.
    """

    halo = 0
    stride = 1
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

    data_copies, volume_copies = 2.5, 2.0

    def __init__(self, geometry: Geometry, tall: bool = True, cutoff: float = 1.0) -> None:
        self.tall, self.cutoff, self.unpaired = tall, cutoff, unpaired_columns(geometry)
        # A cone's slabs share rows, which each filters anew. Other beams gain nothing by height.
        self.tallest = 256 if isinstance(geometry, ConeBeam) else 32

    def __call__(self, y: Tensor, A: RayTransform) -> Tensor:
        return A.fbp(y, cutoff=self.cutoff, tall=self.tall)

    def memory(self, geometry: Geometry, slices: int) -> float:
        """The filtered views are larger than the data where they are continued past the detector's ends."""
        data, volume = sizes(geometry, slices)
        filtered = data * (1 + abs(self.unpaired) / geometry.detectors)
        if not isinstance(geometry, ConeBeam):
            return super().memory(geometry, slices) + self.data_copies * (filtered - data)
        filtered *= max(1, len(geometry.shadow(geometry.slices)) / geometry.rows)
        upright = data if geometry.roll else 0
        return data + upright + 1.15 * filtered + volume * (2 + CONE_PADDING / slices)


class Regularised(Method):
    """TV. With `slice_spacing`, and in a cone, it takes differences along the axis too."""

    tallest = 64
    data_copies, volume_copies = 6.5, 15.0

    def __init__(self, alpha: float, slice_spacing: float | None) -> None:
        self.tv = TV(alpha, TV_TOLERANCE, slice_spacing=slice_spacing)
        self.halo = 8 if slice_spacing else 0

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


def sizes(geometry: Geometry, slices: int) -> tuple[int, int]:
    """The bytes of a slab's data, and of the slab."""
    rows = geometry.rows if isinstance(geometry, ConeBeam) else slices
    data, volume = (rows, geometry.views, geometry.detectors), (slices, geometry.image_size**2)
    return VALUE_BYTES * math.prod(data), VALUE_BYTES * math.prod(volume)


def _all_crossed(cone: ConeBeam) -> range:
    """A method that must explain the rows needs every slice that their rays cross, or it piles matter up."""
    crossed = cone.crossed(range(cone.rows))
    return range(min(crossed.start, cone.slices.start), max(crossed.stop, cone.slices.stop))
