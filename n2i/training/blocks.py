"""Training on volumes: on patches where the objective and the network allow it, and else on whole blocks."""

from typing import Any

import numpy as np
import torch

from n2i.data.batches import Group
from n2i.networks.base import PostProcessing
from n2i.objectives import Objective, Supervised
from n2i.objectives.base import Callback
from n2i.objectives.slabs import projected
from n2i.objectives.targets import Block, PatchRequest
from n2i.physics.splits import Split
from n2i.physics.transform import RayTransform
from n2i.training.model import Model, evaluating


class BatchMaker:
    """What one fit trains on in place of the loader's batches."""

    def __init__(self, model: Model) -> None:
        self.callback = (
            model.objective.make_callback() if isinstance(model.objective, Objective) else Callback()
        )
        self._stage, self._groups = (-1, -1), dict[Block, Group]()

    def __call__(self, model: Model, batch: Any, progress: float, augment: bool) -> Any:
        if not isinstance(batch, PatchRequest) or isinstance(model.network, PostProcessing):
            with evaluating(model):  # targets are made without dropout
                batch = self.callback.on_train_batch(model, batch, progress, augment)
        return self._whole_blocks(model, batch, progress) if isinstance(batch, PatchRequest) else batch

    def _whole_blocks(self, model: Model, request: PatchRequest, progress: float) -> list[Group]:
        refresh = min(request.refreshes - 1, int(progress * request.refreshes))
        if (stage := (request.generation, refresh)) != self._stage:
            self._stage, self._groups = stage, {}
        for block in set(request.blocks) - set(self._groups):
            self._groups[block] = _group(block, refresh, isinstance(model.objective, Supervised))
        device = next(model.parameters()).device
        pairs = zip(request.blocks, request.seeds, strict=True)
        return [self._groups[block]._replace(seed=seed).to(device) for block, seed in pairs]


class SlabTransform(RayTransform):
    """Of a block of a taller object, whose end slices and end rows are continued where rays leave it."""

    def __call__(self, x: Any) -> Any:
        A = RayTransform(self.geometry, self.backend, self.weighting)
        slabs = [projected(slab, A) for slab in x.reshape(-1, *x.shape[-3:])]
        return torch.stack(slabs).unflatten(0, x.shape[:-3]) if x.ndim > 3 else slabs[0]

    def fbp(
        self, y: Any, filter: str = "ram-lak", cutoff: float = 1.0, extend: bool = False, tall: bool = True
    ) -> Any:
        return super().fbp(y, filter, cutoff, extend, tall)

    def __getitem__(self, views: Any) -> "SlabTransform":
        return SlabTransform(super().__getitem__(views).geometry, self.backend, self.weighting)


def _group(block: Any, refresh: int, with_truth: bool) -> Group:
    if with_truth:
        return block.group().seen()._replace(kept_out=False)
    data = block.load(refresh)
    views = np.union1d(*data.split)  # without those that validate
    split = Split(*(np.searchsorted(views, each) for each in data.split))
    return Group(
        [block.name], data.sinogram[None, :, views], data.geometry[views], split, 0, columns=data.columns
    )
