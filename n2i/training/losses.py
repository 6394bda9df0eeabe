"""Handing a group of scans to an objective, and taking back its loss and named terms."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from n2i.data.batches import Group
from n2i.errors import InputError
from n2i.networks.base import PostProcessing
from n2i.objectives import Batch, HeldOutViews, Objective, Supervised
from n2i.objectives.slabs import noise_level, slab_error, volume_error
from n2i.physics.symmetry import Symmetry
from n2i.physics.units import normalise
from n2i.training.blocks import SlabTransform
from n2i.training.model import Model

SCORES = ("psnr", "ssim")


def training_terms(model: Model, group: Any, move: Symmetry) -> dict[str, Tensor]:
    """The "loss" and any other terms, of a Group or of a batch that the objective's callback has made."""
    objective: Any = model.objective
    if isinstance(group, Group):
        return _terms(objective, model, group, move)
    return _named(objective(model, group), objective)


def validation_terms(model: Model, single: Group) -> dict[str, float]:
    """Of views kept out of all training, it is the error on those, unless the objective has its own way.

    An objective from outside n2i may take gradients, as in training.
    """
    objective: Any = model.objective
    is_foreign = not type(objective).__module__.startswith("n2i.")
    own = getattr(objective, "validation_loss", None)
    is_stock = own is None or own.__module__.startswith("n2i.")
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(is_foreign and not (single.kept_out and is_stock)),
    ):
        extras = {key: x.clone() if isinstance(x, Tensor) else x for key, x in single.extras.items()}
        single = single._replace(sinogram=single.sinogram.clone(), extras=extras)
        if not (single.kept_out and is_stock):
            terms = _terms(own or objective, model, single, Symmetry())
        elif single.sinogram.ndim == 4:
            terms = {"loss": _block_error(model, single)}
        else:
            terms = _terms(HeldOutViews(), model, single, Symmetry())
        return {name: float(value.detach()) for name, value in terms.items()}


def _terms(loss: Any, model: Model, group: Group, move: Symmetry) -> dict[str, Tensor]:
    """Slices are normalised. A block keeps its units, as at inference, and its loss is over its noise."""
    y, A = group.sinogram, model.transform(group.geometry)
    if y.ndim == 4:
        _check_sees_volumes(model)
        units, scale = y.new_ones(()), y.new_ones(())
        weight = noise_level(A.fbp(y[0], tall=True)) ** -2
        y, A = move.scan(y, A)
        A = SlabTransform(A.geometry, A.backend, A.weighting)
    else:
        y, A, units = normalise(y, A)
        scale, weight = units * group.geometry.half_width, y.new_ones(())
        y, A = move.scan(y, A)
    batch = Batch(y, A, group.split, torch.Generator().manual_seed(group.seed), **_known(group, scale, move))
    if not isinstance(loss, Supervised):
        result = loss(model, batch)
    elif group.truth is None:
        raise InputError(f"Slice {group.names[0]} has no ground truth. Use a self-supervised objective.")
    else:
        result = loss(model, batch, move.image(group.truth) / units)
    return {name: weight * value for name, value in _named(result, model.objective).items()}


def _known(group: Group, scale: Tensor, move: Symmetry) -> dict[str, Any]:
    """The keywords of a Batch. What has the shape of the sinogram or the image is moved with it."""
    y, extras = group.sinogram, dict(group.extras)
    for key, x in extras.items():
        if isinstance(x, Tensor) and x.shape == y.shape:
            extras[key] = x.flip(-1) if move.mirrored else x
        elif isinstance(x, Tensor) and x.shape[1:] == group.geometry.image_shape:
            extras[key] = move.image(x)
    extras.pop("data_range", None)  # it may come from the truth
    known: dict[str, Any] = {key: extras.pop(key).to(y) for key in ("sigma", "photons") if key in extras}
    known = {key: x if x.shape == y.shape else x.reshape(-1, *[1] * (y.ndim - 1)) for key, x in known.items()}
    if "sigma" in known:
        known["sigma"] = known["sigma"] / scale
    return {**known, "scale": scale, "extras": extras}


def _block_error(model: Model, single: Group) -> Tensor:
    _check_sees_volumes(model)
    y, A, (seen, held) = single.sinogram, model.transform(single.geometry), single.split
    weights = single.extras["ray_weights"][0][:, held].to(y) if "ray_weights" in single.extras else 1.0
    if isinstance(model.network, PostProcessing):
        return slab_error(model, Batch(y, A, single.split, torch.Generator()), single.columns, weights)
    error = volume_error(model(y[..., seen, :], A[seen])[0], y[0][:, held], A[held], single.columns, weights)
    return error / noise_level(A[seen].fbp(y[0][:, seen], tall=True)) ** 2


def _check_sees_volumes(model: Model) -> None:
    if not model.sees_volumes:
        raise InputError(
            f"{type(model.network).__name__} sees one slice at a time, and these data are volumes. Use "
            "VolumeUNet, or make your network a subclass of n2i.networks.VolumeNetwork."
        )


def _named(result: Any, objective: Objective | Supervised) -> dict[str, Tensor]:
    terms = dict(result) if isinstance(result, Mapping) else {"loss": result}
    if not terms or not all(isinstance(term, Tensor) and term.numel() == 1 for term in terms.values()):
        raise InputError(
            f"{type(objective).__name__} returned no single number. Return a tensor's `.mean()`, "
            "or a dict of such."
        )
    if taken := set(SCORES) & set(terms):
        raise InputError(
            f"{type(objective).__name__} has a term '{min(taken)}', which is a score's name. Rename it."
        )
    terms = {str(name): term.reshape(()) for name, term in terms.items()}
    return terms if "loss" in terms else {"loss": reduce(torch.add, terms.values()), **terms}
