"""A three-dimensional U-Net on the FBP, cheap enough for whole volumes on a CPU."""

from collections.abc import Iterator, Sequence
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from n2i.errors import InputError
from n2i.networks.base import Box, Inputs, PostProcessing
from n2i.networks.dense import Conv3d
from n2i.networks.planes import check_sizes
from n2i.passes.regions import Region, widened, within
from n2i.physics.differences import blurred
from n2i.ticks import ticking

SMOOTHING_PASSES = 2  # of [1, 2, 1] / 4 along each axis: nearly a Gaussian of σ = 1 voxel
BROAD_PASSES = 5  # the same within each slice: σ = 1.6 voxels
SMOOTH_GAIN = 0.5  # brings the smooth part to about the remainder's size, in a noisy scan
SHIFTS = (
    (0, 0, 0),
    (0, 2, 2),
    (0, 1, 3),
    (0, 3, 1),
    (0, 2, 1),
    (0, 0, 3),
    (0, 1, 2),
    (0, 3, 0),
)  # of each pass
STEP_GAIN = 0.25  # of the output, so that the last layer's steps are as gentle as the others'


class VolumeUNet(PostProcessing):
    """s + net(s, f - s), of f = FBP(y) and s = f smoothed. It works at half and at quarter resolution.

    It has no biases, so twice the input gives twice the output (Mohan et al., arXiv 1906.05478). It then
    needs no normalisation, and a voxel depends only on those within `halo`: tiles and slabs leave no seam.

    Args:
        channels: At half resolution. Quarter resolution has twice as many.
        blocks: Residual blocks at quarter resolution.
        mirror: Whether an odd count of slices gets a mirrored one more. Zeros in half a cell of the coarser
            grid pass for a surface, and move the values of the last three slices by up to 9%.
        softening: The variance of a last blur over three voxels, up to 0.5, for edges that overshoot.
        fidelity: The share that is put back of what it removes that is wider than about four voxels.
    """

    multiple, bytes_per_voxel, planes = 4, 130.0, 2

    def __init__(
        self,
        channels: int = 32,
        blocks: int = 1,
        mirror: bool = False,
        softening: float = 0.0,
        fidelity: float = 0.0,
    ) -> None:
        super().__init__()
        check_sizes(channels=(channels, 256), blocks=(blocks, 8))
        for name, value, most in ("softening", softening, 0.5), ("fidelity", fidelity, 1):
            if not 0 <= value <= most:
                raise InputError(f"The network's {name} is {value}. Give a number from 0 to {most}.")
        self.channels, self.blocks, wide = channels, blocks, 2 * channels
        self.mirror, self.softening, self.fidelity = mirror, softening, fidelity
        self.first, self.last = Conv3d(8 * self.planes, channels), Conv3d(channels, 8)
        self.encode, self.decode = _Residual(channels, 1), _Residual(channels, 1)
        self.down, self.up = (
            nn.Conv3d(8 * channels, wide, 1, bias=False),
            nn.Conv3d(wide, 8 * channels, 1, bias=False),
        )
        self.coarse = nn.Sequential(*(_Residual(wide, 2) for _ in range(blocks)))
        nn.init.zeros_(self.last.weight)

    @property
    def halo(self) -> int:  # type: ignore[override]
        """How far a part's edge is felt, rounded up to `multiple`."""
        return 16 + 8 * self.blocks + 4 * (self.fidelity > 0)

    def refine(self, f: Inputs, passes: int = 1, box: Box = slice(None), tile: int | None = None) -> Tensor:
        """The result for an FBP [..., slice, row, column], or for patches of one, within the box.

        Up to 8 `passes` are averaged. Each meets the coarse grids at another offset, and every second one has
        the volume inverted through its centre. Unlike a turn, that leaves fibres and layers as they lie.
        """
        inputs, tile = [f] if isinstance(f, Tensor) else f, tile or self.tile
        size, stacks = inputs[0].shape, [x.reshape(-1, *x.shape[-3:]) for x in inputs]
        box = (box, slice(None), slice(None)) if isinstance(box, slice) else box
        wanted = tuple(range(side)[part] for side, part in zip(size[-3:], box, strict=True))
        shape = *size[:-3], *map(len, wanted)
        if size.numel() <= tile or torch.is_grad_enabled():
            return self._part(stacks, wanted, passes).reshape(shape)
        result = stacks[0].new_empty(len(stacks[0]), *shape[-3:])
        for number, part in ticking(product(range(len(result)), self._tiles(size[-3:], wanted, tile))):
            own = [stack[number, None] for stack in stacks]
            result[number][within(part, wanted)] = self._part(own, part, passes)[0]
        return result.reshape(shape)

    def _split(self, f: Tensor, *guides: Tensor) -> tuple[Tensor, list[Tensor]]:
        """What the network adds to, and the planes that it sees."""
        smooth = smoothed(f)
        return smooth, [SMOOTH_GAIN * smooth, f - smooth]

    def _part(self, inputs: Sequence[Tensor], part: Region, passes: int) -> Tensor:
        outer = _around(part, self.halo, self.multiple, inputs[0].shape[1:])
        f, parts = self._split(*(x[:, *_slices(outer)] for x in inputs))
        reach = (self.softening > 0) + BROAD_PASSES * (self.fidelity > 0)
        wide = _around(part, reach, 1, inputs[0].shape[1:])
        planes, own = torch.stack(parts, -1), _within(wide, outer)
        result = f[:, *own]
        del parts
        if self.mirror and planes.shape[1] % 2:
            planes = torch.cat([planes, planes[:, -2:][:, :1]], 1)
        for number, shift in enumerate(SHIFTS[:passes]):
            ends = [
                (by, -(by + size) % self.multiple) for by, size in zip(shift, planes.shape[1:4], strict=True)
            ]
            x = pad(planes, (0, 0, *ends[2], *ends[1], *ends[0])) if any(map(any, ends)) else planes
            place = tuple(range(at.start + by, at.stop + by) for at, by in zip(own, shift, strict=True))
            if number % 2:
                sizes = zip(place, x.shape[1:4], strict=True)
                place = tuple(range(n - at.stop, n - at.start) for at, n in sizes)
                step = self._step(x.flip(1, 2, 3), place).flip(1, 2, 3)
            else:
                step = self._step(x, place)
            result = result.add(step, alpha=STEP_GAIN / passes)
        if self.fidelity:
            result = result.add(broad(inputs[0][:, *_slices(wide)] - result), alpha=self.fidelity)
        return blurred(result, self.softening)[:, *_within(part, wide)]

    def _step(self, planes: Tensor, part: Region) -> Tensor:
        """[batch, slice, row, column, plane] to what is added in that part.

        The later a layer, the less it needs around the part, and it computes no more than that.
        """
        far, near = (
            _around(part, reach, self.multiple, planes.shape[1:4]) for reach in (8 + 8 * self.blocks, 4)
        )
        x = self.encode(self.first(_pixel_unshuffle(planes[:, *_slices(far)]).movedim(-1, 1))).movedim(1, -1)
        coarse = self.coarse(linear(_pixel_unshuffle(x), self.down.weight.flatten(1)).movedim(-1, 1)).movedim(
            1, -1
        )
        coarse = linear(coarse[:, *_within(near, far, 4)], self.up.weight.flatten(1))
        x = self.decode((x[:, *_within(near, far, 2)] + _pixel_shuffle(coarse)).movedim(-1, 1))
        return _pixel_shuffle(self.last(x).movedim(1, -1))[..., 0][:, *_within(part, near)]

    def _tiles(self, shape: Sequence[int], wanted: Region, tile: int) -> Iterator[Region]:
        """Parts of what is wanted, nearly cubes, that fit in `tile` with their halo."""
        counts = [1, 1, 1]

        def side(axis: int) -> int:
            return -(-len(wanted[axis]) // (counts[axis] * self.multiple)) * self.multiple

        def outer(axis: int) -> int:
            return min(shape[axis], side(axis) + 2 * self.halo)

        while outer(0) * outer(1) * outer(2) > tile and max(map(side, range(3))) > self.halo:
            counts[max(range(3), key=side)] += 1
        sides = ((span, side(axis)) for axis, span in enumerate(wanted))
        return product(*([span[at : at + size] for at in range(0, len(span), size)] for span, size in sides))


class _Residual(nn.ModuleList):
    def __init__(self, channels: int, layers: int) -> None:
        super().__init__(Conv3d(channels, channels) for _ in range(layers))

    def forward(self, input: Tensor) -> Tensor:
        x = input
        for layer in self:
            x = layer(x.relu())
        return x.add_(input)


def _around(region: Region, reach: int, multiple: int, shape: Sequence[int]) -> Region:
    return tuple(
        widened(span, reach, range(size), multiple) for span, size in zip(region, shape, strict=True)
    )


def _slices(region: Region) -> list[slice]:
    return [slice(span.start, span.stop) for span in region]


def _within(region: Region, outer: Region, coarser: int = 1) -> list[slice]:
    """Where a region lies in an array of the outer one, whose grid may be so many times coarser."""
    return [slice(place.start // coarser, place.stop // coarser) for place in within(region, outer)]


def smoothed(f: Tensor) -> Tensor:
    """[batch, slice, row, column], under nearly a Gaussian."""
    return _binomial(f, (SMOOTHING_PASSES,) * 3)


def broad(f: Tensor) -> Tensor:
    """What is wider than about four voxels in each slice of [batch, slice, row, column]."""
    return _binomial(f, (0, BROAD_PASSES, BROAD_PASSES))


def _binomial(f: Tensor, passes: tuple[int, ...]) -> Tensor:
    f = pad(f[:, None], [count for count in passes[::-1] for _ in range(2)], mode="replicate")[:, 0]
    for axis, count in enumerate(passes, 1):
        for _ in range(2 * count):
            f = f.narrow(axis, 1, f.shape[axis] - 1) + f.narrow(axis, 0, f.shape[axis] - 1)
    return f / 4 ** sum(passes)


def _pixel_unshuffle(x: Tensor) -> Tensor:
    """[batch, 2 D, 2 H, 2 W, C] to [batch, D, H, W, 8 C]."""
    batch, depth, height, width, channels = x.shape
    x = x.reshape(batch, depth // 2, 2, height // 2, 2, width // 2, 2 * channels)
    return x.permute(0, 1, 3, 5, 2, 4, 6).flatten(4)


def _pixel_shuffle(x: Tensor) -> Tensor:
    """The inverse of `_pixel_unshuffle`."""
    batch, depth, height, width, _ = x.shape
    x = x.unflatten(4, (2, 2, -1)).permute(0, 1, 4, 2, 5, 3, 6)
    return x.reshape(batch, 2 * depth, 2 * height, 2 * width, -1)
