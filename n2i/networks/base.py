"""What a network of volumes is. Any other module is taken to see one slice at a time."""

import math
from collections.abc import Sequence
from itertools import starmap
from typing import TypeAlias

from torch import Tensor, nn

from n2i.passes.arrays import Computation, LazyArray
from n2i.passes.engine import Engine
from n2i.passes.regions import Region, bytes_of, shape_of, widened, within
from n2i.passes.transform import LazyScan, Reconstructed
from n2i.physics.geometry import Geometry
from n2i.physics.transform import RayTransform

# An FBP of so many views costs about as much as a pass of VolumeUNet. A cone's thin slabs are dear.
VIEWS_PER_PASS, CONE_VIEWS_PER_PASS = 1400, 250

Box: TypeAlias = slice | Sequence[slice]
"""Some slices, or some slices, rows and columns."""
Inputs: TypeAlias = Tensor | Sequence[Tensor]
"""Of a local network: the volume that it refines, and any others that guide it."""


class VolumeNetwork(nn.Module):
    """`forward(y, A)` takes [..., detector row, view, column] in any beam, and returns a volume.

    Attributes:
        halo: How many slices on each side a slice of the result depends on.
        bytes_per_voxel: Its peak memory, which the engine plans by.
    """

    halo: int = 0
    bytes_per_voxel: float = 500.0

    def infer(self, y: Tensor, A: RayTransform, symmetries: int = 1) -> Tensor:
        """The result for a whole scan. A network that can, averages over so many `symmetries`."""
        return self(y, A)

    def passes(self, scan: LazyScan, engine: Engine, symmetries: int = 1) -> LazyArray:
        """The same in bounded memory. By default it is `infer` on each slab, with its halo."""
        return Reconstructed(lambda y, A: self.infer(y, A, symmetries), scan, self.bytes_per_voxel, self.halo)


class PostProcessing(VolumeNetwork):
    """A local network on the FBP, or on another estimate. It can be trained on patches, and works in tiles.

    Attributes:
        multiple: Parts of a volume that start at multiples of this agree with the whole.
        tile: The most voxels that it works on at once, halo included.
        refines_fbp: Whether its one input is the FBP.
    """

    multiple, tile, refines_fbp = 1, 2**23, True

    def refine(self, f: Inputs, passes: int = 1, box: Box = slice(None), tile: int | None = None) -> Tensor:
        """The result for an FBP [..., slice, row, column], or for patches of one, within the box."""
        raise NotImplementedError

    def inputs(self, y: Tensor, A: RayTransform) -> Sequence[Sequence[Tensor]]:
        """What `refine` gets in each stage, for one scan. Patches are cut from these."""
        return [[A.fbp(y, tall=True)]]

    def work(self, geometry: Geometry) -> float:
        """The time that a slab of a few slices takes, in passes of the local network."""
        return 1 + geometry.views / (VIEWS_PER_PASS if geometry.separable else CONE_VIEWS_PER_PASS)

    def forward(self, y: Tensor, A: RayTransform) -> Tensor:
        """y [..., row, view, column] to a volume. With a parallel or fan beam, its rows are the slices."""
        return self.infer(y[None], A)[0] if y.ndim == 2 else self.infer(y, A)

    def infer(self, y: Tensor, A: RayTransform, symmetries: int = 1) -> Tensor:
        return self.refine(A.fbp(y, tall=True), symmetries)

    def passes(self, scan: LazyScan, engine: Engine, symmetries: int = 1) -> LazyArray:
        return self.refined(scan.widened(self.halo, self.multiple).fbp(), symmetries)

    def refined(self, f: LazyArray, passes: int = 1, guides: Sequence[LazyArray] = ()) -> LazyArray:
        """`refine`, as a pass."""
        return _Refinement(self, [f, *guides], passes)


class _Refinement(LazyArray):
    """Its parts are smaller tiles. Much smaller ones would be mostly halo.

    A slab is one tile high. A taller one would only take memory from the FBP that feeds it.
    """

    thinnest, tallest, most_parts = 32, 128, 4

    def __init__(self, network: PostProcessing, inputs: Sequence[LazyArray], passes: int) -> None:
        self.network, self.passes, self.inputs, self.extent = network, passes, inputs, inputs[0].extent
        self.gap = inputs[0].gap + 2 * network.halo

    def steps(self, region: Region, parts: int) -> Sequence[Computation]:
        network, tile = self.network, self.network.tile // parts
        needed = tuple(starmap(self._around, zip(region, self.inputs[0].extent, strict=True)))
        box, voxels = within(region, needed), math.prod(shape_of(needed))
        memory = bytes_of(region) + network.bytes_per_voxel * min(max(tile, (3 * network.halo) ** 3), voxels)
        needs = [needed] * len(self.inputs)
        return [Computation(needs, lambda *f: network.refine(f, self.passes, box, tile), memory)]

    def _around(self, span: range, bounds: range) -> range:
        """Multiples count from where the FBP starts."""
        own = range(span.start - bounds.start, span.stop - bounds.start)
        wide = widened(own, self.network.halo, range(len(bounds)), self.network.multiple)
        return bounds[wide.start : wide.stop]
