"""Batches from a user's own DataLoader.

Such a batch is a mapping with `sinogram` [batch, view, detector] and its `geometry`. It may also have `truth`
[batch, row, column] with its `data_range`, a `name` for each slice, its noise's `sigma` or `photons`, and any
other keys, which go to the objective. A list of such mappings is a batch too.
"""

import warnings
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from n2i.data.batches import Group, draw_split
from n2i.data.sources.values import READY_PEAKS
from n2i.errors import InputError
from n2i.objectives.targets import PatchBatch
from n2i.physics.angles import angle_order
from n2i.physics.geometry import Geometry
from n2i.physics.splits import Splitting

KEYS = ("sinogram", "geometry", "truth", "name")
NUMBERS = ("sigma", "photons", "data_range")  # the other keys that n2i reads
FORM = "Give {'sinogram': [batch, view, detector], 'geometry': …}, as n2i.data.collate makes of such samples."


def collate(samples: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A DataLoader's `collate_fn`, for samples with a `sinogram` [view, detector] and its `geometry`.

    They may also have a `truth` [row, column], a `name` and other keys. Their geometries may differ.
    """
    batch = []
    for geometry, group in groupby(map(_checked, samples), lambda sample: sample["geometry"]):
        same = list(group)
        keys = [key for key in same[0] if all(each.get(key) is not None for each in same)]
        part = {key: [sample[key] for sample in same] for key in keys}
        batch.append(
            {key: values if key in KEYS else _stacked(values) for key, values in part.items()}
            | {
                key: torch.stack(list(map(_tensor, part[key])))
                for key in ("sinogram", "truth")
                if key in part
            }
            | {"geometry": geometry}
        )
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
    extras = _extras(part, y)
    for key, values in extras.items():
        if isinstance(values, Tensor) and values.shape[1:] == y.shape[1:]:
            extras[key] = values[..., order, :]
    if truth is not None and "data_range" not in extras:
        extras["data_range"] = torch.tensor(list(map(_data_range, truth)))
    return Group(names, y[..., order, :], geometry[order], split, seed, truth, splitting, extras=extras)


def _extras(part: Mapping[str, Any], y: Tensor) -> dict[str, Any]:
    """The other keys, each with an entry for each slice. What is given once holds for all."""
    extras, is_single = {}, np.ndim(part["sinogram"][0]) < y.ndim - 1
    for key, value in part.items():
        if key in KEYS or value is None:
            continue
        if key not in NUMBERS and (near := get_close_matches(str(key), {*KEYS, *NUMBERS} - {*part}, 1, 0.8)):
            warnings.warn(
                f"A batch's '{key}' only goes to the objective. Did you mean '{near[0]}'?", stacklevel=2
            )
        has_length = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        for_each = has_length and len(value) == len(y) and not is_single
        extras[key] = values = _stacked(list(value) if for_each else [value] * len(y))
        is_number = isinstance(values, Tensor) and (values.numel() == len(y) or values.shape == y.shape)
        if key in NUMBERS and not (is_number and ((values > 0) | (values == 0) & (key == "sigma")).all()):
            raise InputError(f"A batch's {key} is {value}. Give a number above zero, or one for each slice.")
    return extras


def _stacked(values: list[Any]) -> Any:
    """Numbers and arrays of one shape as a tensor, in float32 if they are real. All else stays a list."""
    if not all(isinstance(each, Tensor | np.ndarray | np.number | int | float) for each in values):
        return values
    try:
        stack = torch.stack([x if isinstance(x, Tensor) else torch.from_numpy(_native(x)) for x in values])
    except (TypeError, RuntimeError):  # texts, or several shapes
        return values
    return stack.float() if stack.is_floating_point() else stack


def _native(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(array.dtype.newbyteorder("="), order="C")


def _data_range(truth: Tensor) -> float:
    """One, for a slice on n2i's scale. In other units that would give any PSNR at all."""
    peak = float(truth.nan_to_num().max())
    if READY_PEAKS[0] <= peak <= READY_PEAKS[1] or peak <= 0:
        return 1.0
    warnings.warn(
        "A slice's truth is not on a scale of 0 to 1, so its peak is the data range of its PSNR and SSIM. "
        "Give batches a 'data_range' to set that.",
        stacklevel=2,
    )
    return peak


def _checked(part: Any) -> Mapping[str, Any]:
    if not isinstance(part, Mapping):
        raise InputError(f"The DataLoader gave a {type(part).__name__}, and not a mapping. {FORM}")
    for key in KEYS[:2]:
        if key not in part:
            raise InputError(f"The DataLoader gave no '{key}', only {', '.join(map(repr, part))}. {FORM}")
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
