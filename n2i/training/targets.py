"""Turning blocks of scans into patches and their targets, and judging a network on whole blocks."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, pad

from n2i.data.patches.blocks import Block, Patches, Views
from n2i.objectives.held_out import residual_error
from n2i.objectives.patches import HeldOutPatches, projected
from n2i.physics.geometry import ConeBeam
from n2i.physics.support import scanned_circle
from n2i.training.model import Model
from n2i.training.specks import material_value, specks

CELL = 8  # voxels along the side of the cells among which a patch's middle is drawn
PLAIN_SHARE = 0.5  # a cell with no detail is drawn this often, where one of mean detail is drawn 1 more


class _Prepared(NamedTuple):
    volumes: Tensor  # [2, slice, row, column]: the FBP of the views seen, and the target
    weight: Tensor  # [row, column]: zero outside the scanned circle, and else one over the noise
    cells: np.ndarray  # [slice, row, column] of cells: the running sum of their chances
    material: Tensor  # its typical value


class Targets:
    """Targets come from a copy of the network that is renewed now and then, and are made when first needed.

    They depend on that copy alone, which checkpoints keep, so a resumed run makes the same ones.
    """

    def __init__(self) -> None:
        self.stage: list[int] = []  # the generation of blocks, and the turn
        self.weights: dict[str, Tensor] = {}
        self._prepared: dict[str, _Prepared] = {}
        self._judged: dict[str, tuple[Views, Tensor]] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"stage": self.stage, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stage, self.weights, self._prepared = list(state["stage"]), state["weights"], {}

    def loss(self, model: Model, batch: Patches, progress: float, augment: bool) -> Tensor:
        stage = [batch.generation, min(batch.turns - 1, int(progress * batch.turns))]
        if stage != self.stage:
            self.load_state_dict({"stage": stage, "weights": copy.deepcopy(model.network.state_dict())})
        for block in batch.blocks:
            if block.name not in self._prepared:
                self._prepared[block.name] = self._prepare(model, block.load(stage[1]))
        count = _objective(model).specks
        patches = [
            _cut(self._prepared[block.name], batch.shape, count, np.random.default_rng(seed), augment)
            for block, seed in zip(batch.blocks, batch.seeds, strict=True)
        ]
        alike = [patches] if len({patch.shape for patch in patches}) == 1 else [[patch] for patch in patches]
        stacks = (torch.stack(group, 1) for group in alike)
        losses = [_objective(model).on_patches(model.refine(fbp, 1), *rest) for fbp, *rest in stacks]
        return torch.stack(losses).mean()

    def judge(self, model: Model, block: Block) -> tuple[float, Tensor, Tensor | None]:
        """The error on a block's held views, over its noise; the result; and the truth, if there is one."""
        if block.name not in self._judged:
            views = block.load(0)
            self._judged[block.name] = views, _seen(model, views)
        (y, geometry, (_, held), truth), fbp = self._judged[block.name]
        result, A = model.refine(fbp, 1), model.transform(geometry[held])
        with torch.autocast(fbp.device.type, enabled=False):
            residual = (projected(result, A) - y[:, held].to(fbp))[_rows_within(A.geometry)]
            error = residual_error(residual, A.geometry) / _noise(fbp) ** 2
        return float(error), result * scanned_circle(geometry).to(result), truth

    @torch.no_grad()
    def _prepare(self, model: Model, views: Views) -> _Prepared:
        teacher, fbp, held = copy.deepcopy(model), _seen(model, views), views.split.held
        teacher.network.load_state_dict(self.weights)
        f, inside = teacher.refine(fbp, 1), scanned_circle(views.geometry).to(fbp)
        with torch.autocast(fbp.device.type, enabled=False):
            A = model.transform(views.geometry[held])
            target = _objective(model).target(f, views.data[:, held].to(fbp), A)
        volumes, weight = torch.stack([fbp, target]), inside / _noise(fbp)
        return _Prepared(volumes, weight, _chances(f, inside), material_value(f * inside))


def _objective(model: Model) -> HeldOutPatches:
    assert isinstance(model.objective, HeldOutPatches)
    return model.objective


def _seen(model: Model, views: Views) -> Tensor:
    seen, device = views.split.seen, next(model.parameters()).device
    return model.transform(views.geometry[seen]).fbp(views.data[:, seen].to(device), tall=True)


def _noise(fbp: Tensor) -> Tensor:
    """About the σ of the noise. Dividing by it makes every scan count alike, whatever its units."""
    margin = fbp.shape[-1] // 6
    inner = slice(margin, -margin or None)
    level = fbp[:, inner, inner].diff().cpu().double().square().mean().sqrt()
    return level.where(level > 0, 1.0).to(fbp)


def _rows_within(geometry: Any) -> slice:
    """The rows whose rays stay within the slab, or else the one that they leave it least from."""
    if not isinstance(geometry, ConeBeam):
        return slice(None)
    slices = geometry.slices
    spans = (geometry.crossed(range(row, row + 1)) for row in range(geometry.rows))
    beyond = np.array([max(0, slices.start - span.start, span.stop - slices.stop) for span in spans])
    rows = np.flatnonzero(beyond == beyond.min())
    return slice(rows[0], rows[-1] + 1)


def _chances(f: Tensor, inside: Tensor) -> np.ndarray:
    """Patches fall more often where there is detail, and never outside the scanned circle."""
    detail = pad(f.diff(dim=-1).abs(), (0, 1)) * inside
    detail, share = (
        avg_pool3d(x[None], [min(CELL, size) for size in f.shape], CELL, ceil_mode=True)[0].cpu().double()
        for x in (detail, inside.expand_as(f))
    )
    chances = detail / detail.sum().clamp_min(1e-300) + PLAIN_SHARE * share / share.sum()
    return chances.nan_to_num(1).numpy().cumsum().reshape(chances.shape)


def _cut(
    block: _Prepared, shape: tuple[int, ...], count: int, rng: np.random.Generator, augment: bool
) -> Tensor:
    """[3, slice, row, column]: the input and the target, with `count` specks, and the weight.

    A small block gives a smaller patch.
    """
    cell = np.searchsorted(block.cells.ravel(), rng.random() * block.cells.flat[-1])
    middle = (np.array(np.unravel_index(cell, block.cells.shape)) + rng.random(3)) * CELL
    corner = (middle - np.array(shape) / 2).clip(0, np.subtract(block.volumes.shape[1:], shape).clip(0))
    slices, rows, columns = (
        slice(int(start), int(start) + size) for start, size in zip(corner, shape, strict=True)
    )
    pair = block.volumes[:, slices, rows, columns]
    if count:
        pair = pair + block.material * specks(pair.shape[1:], count, rng).to(pair)
    patch = torch.cat([pair, block.weight[rows, columns].expand_as(pair[:1])])
    if not augment:  # an inversion leaves fibres and layers as they lie
        return patch.flip(1, 2, 3) if rng.random() < 0.5 else patch
    patch = patch.flip([axis for axis in (1, 2, 3) if rng.random() < 0.5])
    return patch.mT if rng.random() < 0.5 else patch
