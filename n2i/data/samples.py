"""Batches from a user's own DataLoader.

Such a batch is a mapping with `sinogram` [batch, view, detector] and its `geometry`. It may also have `truth`
[batch, row, column] and `name`, a text for each slice. A list of such mappings is a batch too.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from n2i.data.batches import Group, draw_split
from n2i.errors import InputError, did_you_mean
from n2i.objectives.targets import PatchBatch, PatchRequest
from n2i.physics.angles import angle_order
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Splitting

KEYS = ("sinogram", "geometry", "truth", "name")
FORM = "Give {'sinogram': [batch, view, detector], 'geometry': …}, as n2i.data.collate makes of such samples."


def collate(samples: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A DataLoader's `collate_fn`, for samples with a `sinogram` [view, detector] and its `geometry`.

    They may also have a `truth` [row, column] and a `name`. Their geometries may differ.
    """
    batch = []
    for geometry, group in groupby(map(_checked, samples), lambda sample: sample["geometry"]):
        same = list(group)
        part = {key: [sample[key] for sample in same] for key in KEYS if all(key in each for each in same)}
        arrays = {
            key: torch.stack(list(map(_tensor, part[key]))) for key in {"sinogram", "truth"} & set(part)
        }
        batch.append(part | arrays | {"geometry": geometry})
    return batch


def as_groups(
    batch: Any, label: str, splitting: Splitting, rng: np.random.Generator | None = None
) -> list[Any]:
    """Any batch as groups. Those from n2i's DataModules are groups already, and pass as patches do.

    Args:
        batch: As a DataLoader gave it.
        label: Unique to the batch. It names the slices that have no name.
        splitting: Of the views.
        rng: Draws the split and the seed of a training step. None is the first split.
    """
    parts = batch if isinstance(batch, list) else [batch]
    return [
        part
        if isinstance(part, Group | PatchBatch)
        else _group(_checked(part), f"batch {label}, part {number}", splitting, rng)
        for number, part in enumerate(parts)
    ]


def _group(
    part: Mapping[str, Any], label: str, splitting: Splitting, rng: np.random.Generator | None
) -> Group:
    geometry = part["geometry"]
    y = _stack(part, "sinogram", geometry.sinogram_shape)
    truth = None if part.get("truth") is None else _stack(part, "truth", geometry.image_shape)
    names = part.get("name", [f"{label}, slice {i}" for i in range(len(y))])
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(names) != len(y) or (truth is not None and len(truth) != len(y)):
        raise InputError(
            f"A batch has {len(y)} sinograms, but not as many names or truths. Give one for each."
        )
    order = angle_order(geometry)  # the sets of a split interleave in angle
    split = splitting.splits(len(order))[0] if rng is None else draw_split(splitting, len(order), rng)
    seed = 0 if rng is None else int(rng.integers(2**62))
    return Group(names, y[:, order], geometry[order], split, seed, truth, splitting)


def _checked(part: Any) -> Mapping[str, Any]:
    if isinstance(part, PatchRequest):
        raise InputError("Patches train by the objective HeldOutPatches. Use that, or data without patches.")
    if not isinstance(part, Mapping):
        raise InputError(f"The DataLoader gave a {type(part).__name__}, and not a mapping. {FORM}")
    for key in KEYS[:2]:
        if key not in part:
            raise InputError(f"The DataLoader gave no '{key}', only {', '.join(map(repr, part))}. {FORM}")
    if unknown := [str(key) for key in part if key not in KEYS]:
        raise InputError(f"A batch has no use for '{unknown[0]}'. {did_you_mean(unknown[0], KEYS)}")
    if not isinstance(part["geometry"], Geometry):
        kind = type(part["geometry"]).__name__
        raise InputError(f"A batch's geometry is a {kind}. Give one FanBeam or ParallelBeam.")
    return part


def _stack(part: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> Tensor:
    """One array of that shape, as `DataLoader(batch_size=None)` gives it, is a batch of one."""
    values = _tensor(part[key])
    if shape not in (values.shape, values.shape[1:]):
        raise InputError(
            f"A batch's {key} has shape {tuple(values.shape)}, but its geometry needs "
            f"[batch, {', '.join(map(str, shape))}]. Give it no axis for channels, and its own geometry."
        )
    return values.reshape(-1, *shape)


def _tensor(values: Any) -> Tensor:
    return values.float() if isinstance(values, Tensor) else torch.from_numpy(np.array(values, np.float32))
