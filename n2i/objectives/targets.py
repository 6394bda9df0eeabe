"""Making the targets of blocks of scans, refreshing them, and cutting patches from them."""

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, pad

from n2i.networks.base import PostProcessing
from n2i.objectives.base import Callback
from n2i.objectives.faults import trusted_circle, trusted_part, trusted_square
from n2i.objectives.slabs import middle, post_processing
from n2i.objectives.specks import material_value, specks
from n2i.objectives.subsets import coarse_fbp, subset_fbps
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Split
from n2i.physics.transform import RayTransform, quickest
from n2i.ticks import ticking

CELL = 8  # voxels along the side of the cells among which a patch's middle is drawn
SPECK_NOISES = 2.5  # specks far above the noise would rule the loss, and teach nothing of faint things
PLAIN_SHARE = 0.5  # a cell with no detail is drawn this often, where one of mean detail is drawn 1 more
PLAIN_DETAIL = 0.025  # of the material's value: the mean step between neighbours in a plain cell, at most


class BlockData(NamedTuple):
    """The views of a few dozen slices of a scan."""

    sinogram: Tensor  # [detector row, view, column]
    geometry: Geometry
    splits: Sequence[Split]  # of the same views
    columns: range | None = None  # that were measured, if the views are continued past them
    weights: Tensor | None = None  # of the rays, if some within those columns were not measured


class Block(Hashable, Protocol):
    """Equal blocks load equal data."""

    @property
    def name(self) -> str: ...

    def load(self) -> BlockData: ...


class PatchRequest(NamedTuple):
    """What a loader gives: it asks for one patch from each of `blocks`, at the place that its seed draws."""

    blocks: list[Block]
    seeds: list[int]
    shape: tuple[int, int, int]
    generation: int  # its blocks are in use together, and are then dropped
    refreshes: int  # how often in the whole run it pays to make their targets

    def to(self, *_: Any, **__: Any) -> Self:
        """Itself: it holds no tensor. Lightning would otherwise take it apart to look for some."""
        return self


class PatchBatch(NamedTuple):
    """Patches of one shape, each [batch, slice, row, column]."""

    names: list[str]
    inputs: Sequence[Tensor]
    target: Tensor
    weight: Tensor


class _Prepared(NamedTuple):
    examples: Sequence[Sequence[Tensor]]  # for each split and stage: the network's inputs, then the target
    weight: Tensor  # [row, column]: zero outside the trusted circle, and else one over the noise
    cells: np.ndarray  # [slice, row, column] of cells: the running sum of their chances
    plain: np.ndarray  # whether each of those cells has little detail
    contrast: Tensor  # of made-up specks, at most


class Targets(Callback):
    """Targets come from a copy of the network that is refreshed now and then, and are made when first needed.

    They depend on that copy alone, which checkpoints keep, so a resumed run makes the same ones.
    """

    def __init__(self, target: Callable[..., Tensor], specks: int) -> None:
        self.target, self.specks = target, specks
        self.stage: list[int] = []  # the generation of blocks, and the refresh
        self.weights: dict[str, Tensor] = {}
        self._prepared: dict[Block, _Prepared] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"stage": self.stage, "weights": self.weights} if self.stage else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stage, self.weights = list(state["stage"]), state["weights"]
        self._prepared = {}

    def on_train_batch(self, model: Any, batch: Any, progress: float, augment: bool) -> Any:
        if not isinstance(batch, PatchRequest):
            return batch
        refresh = min(batch.refreshes - 1, int(progress * batch.refreshes))
        if (stage := [batch.generation, refresh]) != self.stage:
            self.load_state_dict({"stage": stage, "weights": copy.deepcopy(model.network.state_dict())})
        for block in batch.blocks:
            if block not in self._prepared:
                self._prepared[block] = self._prepare(model, block.load())
        names = [block.name for block in batch.blocks]
        patches = [
            _cut(self._prepared[block], batch.shape, self.specks, np.random.default_rng(seed), augment)
            for block, seed in zip(batch.blocks, batch.seeds, strict=True)
        ]
        if len({patch.shape for patch in patches}) == 1:
            return [_batch(names, torch.stack(patches, 1))]
        return [_batch([name], patch[:, None]) for name, patch in zip(names, patches, strict=True)]

    @torch.no_grad()
    def _prepare(self, model: Any, block: BlockData) -> _Prepared:
        teacher = copy.deepcopy(post_processing(model))
        teacher.load_state_dict(self.weights)
        y, splits, columns = block.sinogram.to(next(model.parameters()).device), block.splits, block.columns
        A, size = quickest(model.transform(block.geometry), y.device), trusted_square(block.geometry, columns)
        inputs, f = _inputs_and_guess(teacher, y, A, splits, columns)
        examples = []
        for stages, (_, held) in ticking(zip(inputs, splits, strict=True)):
            faults = {} if columns is None else {"columns": columns}
            faults |= {} if block.weights is None else {"weights": block.weights[:, held].to(y)}  # type: ignore[dict-item]
            with torch.autocast(y.device.type, enabled=False):
                target = self.target(f, y[:, held], A[held], **faults)
            examples += [[middle(x, size) for x in (*stage, target)] for stage in stages]
        f, inside = middle(f, size), middle(trusted_circle(block.geometry, columns), size).to(f)
        noise = ((examples[0][-1] - examples[0][0]) * inside).cpu().double().square().mean().sqrt().to(f)
        weight = inside / noise.where(noise > 0, 1.0)
        value, detail = material_value(f * inside), _in_cells(pad(f.diff(dim=-1).abs(), (0, 1)) * inside)
        chances = _chances(detail, _in_cells(inside.expand_as(f)))
        plain = detail.numpy() <= PLAIN_DETAIL * float(value)
        return _Prepared(examples, weight, chances, plain, value.minimum(SPECK_NOISES * noise))


def _inputs_and_guess(
    network: PostProcessing, y: Tensor, A: RayTransform, splits: Sequence[Split], columns: range | None
) -> tuple[Sequence[Sequence[Sequence[Tensor]]], Tensor]:
    """The network's inputs for each split and stage, and f₀."""
    seen, held = splits[0]
    views = seen if len(held) >= len(seen) else np.union1d(seen, held)
    if not network.refines_fbp:
        inputs = [network.inputs(y[:, split.seen], A[split.seen]) for split in ticking(splits)]
        return inputs, network.refine(
            (inputs[0] if views is seen else network.inputs(y[:, views], A[views]))[-1]
        )
    subsets = [split.seen for split in splits] + [views] * (views is not seen)
    fbps = subset_fbps(y, trusted_part(A, len(y), columns), subsets)
    f = network.refine(fbps[0 if views is seen else -1])
    if f.shape[-1] < A.geometry.image_size:  # what lies outside matters only by its broad shadow
        f, within = coarse_fbp(y[:, views], A[views]), f
        middle(f, within.shape[-1])[:] = within
    return [[[fbp]] for fbp in fbps[: len(splits)]], f


def _batch(names: list[str], patches: Tensor) -> PatchBatch:
    *inputs, target, weight = patches
    return PatchBatch(names, inputs, target, weight)


def _in_cells(x: Tensor) -> Tensor:
    return avg_pool3d(x[None], [min(CELL, size) for size in x.shape], CELL, ceil_mode=True)[0].cpu().double()


def _chances(detail: Tensor, share: Tensor) -> np.ndarray:
    """Patches fall more often where there is detail, and by the share of a cell in the scanned circle."""
    chances = detail / detail.sum().clamp_min(1e-300) + PLAIN_SHARE * share / share.sum()
    return chances.nan_to_num(1).numpy().cumsum().reshape(chances.shape)


def _cut(
    block: _Prepared, shape: tuple[int, ...], count: int, rng: np.random.Generator, augment: bool
) -> Tensor:
    """[volume, slice, row, column]: a stage's inputs and the target, with `count` specks, and the weight.

    A small block gives a smaller patch.
    """
    cell = np.searchsorted(block.cells.ravel(), rng.random() * block.cells.flat[-1])
    centre = (np.array(np.unravel_index(cell, block.cells.shape)) + rng.random(3)) * CELL
    corner = (centre - np.array(shape) / 2).clip(0, np.subtract(block.examples[0][0].shape, shape).clip(0))
    slices, rows, columns = (
        slice(int(start), int(start) + size) for start, size in zip(corner, shape, strict=True)
    )
    parts = [x[slices, rows, columns] for x in block.examples[int(rng.integers(len(block.examples)))]]
    patch = torch.stack([*parts, block.weight[rows, columns].expand_as(parts[0])])
    if count:
        cells = (
            (int(start) + np.arange(size)) // CELL for start, size in zip(corner, parts[0].shape, strict=True)
        )
        patch[[0, -2]] += block.contrast * specks(block.plain[np.ix_(*cells)], count, rng).to(patch)
    if not augment:  # an inversion leaves fibres and layers as they lie
        return patch.flip(1, 2, 3) if rng.random() < 0.5 else patch
    patch = patch.flip([axis for axis in (1, 2, 3) if rng.random() < 0.5])
    return patch.mT if rng.random() < 0.5 else patch
