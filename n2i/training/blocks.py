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
        self._generation, self._groups = -1, dict[Block, list[Group]]()

    def __call__(self, model: Model, batch: Any, progress: float, augment: bool) -> Any:
        if not isinstance(batch, PatchRequest) or isinstance(model.network, PostProcessing):
            with evaluating(model):  # targets are made without dropout
                batch = self.callback.on_train_batch(model, batch, progress, augment)
        return self._whole_blocks(model, batch) if isinstance(batch, PatchRequest) else batch

    def _whole_blocks(self, model: Model, request: PatchRequest) -> list[Group]:
        if request.generation != self._generation:
            self._generation, self._groups = request.generation, {}
        for block in set(request.blocks) - set(self._groups):
            self._groups[block] = _groups(block, isinstance(model.objective, Supervised))
        device = next(model.parameters()).device
        pairs = zip((self._groups[block] for block in request.blocks), request.seeds, strict=True)
        return [
            own[np.random.default_rng(seed).integers(len(own))]._replace(seed=seed).to(device)
            for own, seed in pairs
        ]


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


def _groups(block: Any, with_truth: bool) -> list[Group]:
    """One for each split."""
    if with_truth:
        return [block.group().seen()._replace(kept_out=False)]
    data = block.load()
    views = np.union1d(*data.splits[0])  # without those that validate
    y, geometry = data.sinogram[None, :, views], data.geometry[views]
    splits = (Split(*(np.searchsorted(views, each) for each in split)) for split in data.splits)
    return [Group([block.name], y, geometry, split, 0, columns=data.columns) for split in splits]
