"""Fitting a method to one scan: TV's α, which network, and how it is applied."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from n2i.baselines import choose_alpha
from n2i.errors import InputError
from n2i.evaluation.held_out import KeptViews
from n2i.passes.progress import Progress
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.training.loading import load
from n2i.training.model import Model
from n2i.volumes.methods import Method, Refined, SliceBySlice
from n2i.volumes.options import Options, PathLike
from n2i.volumes.slab_loop import SlabLoop

ALPHA_ROWS = 8  # enough that most of them have neighbours along the axis
ALPHA_VIEWS = slice(2, None, 5)  # of those seen, since the views kept out judge the result
LEAST_ROWS = 8  # for the volume network
SPARSE = 0.12  # views in a half turn, for each column: below it, streaks outweigh the noise
SYMMETRIES = ((2**23, 8), (2**25, 2))  # up to so many voxels, a volume can afford so many passes


class Choice(NamedTuple):
    network: Literal["volume", "slice"]
    reason: str
    model: Model | None = None  # if its weights are given

    @property
    def sentence(self) -> str:
        return f"Using the {self.network} network, since {self.reason}."


def choose_network(geometry: Geometry, rows: int, options: Options) -> Choice:
    """For a scan of so many detector rows, whichever of its slices are asked for."""
    if options.weights:
        return _given(options.weights, options)
    if options.network != "auto":
        return Choice(options.network, "--network asks for it")
    if rows < LEAST_ROWS:
        return Choice("slice", f"the scan has fewer than {LEAST_ROWS} rows")
    if isinstance(geometry, ConeBeam):
        return Choice("volume", "a cone's rays cross many slices")
    span = min(2 * math.pi, float(np.ptp(geometry.angles)))
    if (geometry.views - 1) * math.pi < SPARSE * geometry.detectors * span:
        return Choice("slice", "the views are sparse, and that network has the projector in its loop")
    return Choice("volume", f"the scan has {rows} rows to learn from, and enough views")


def applied(model: Model, loop: SlabLoop) -> Method:
    """A model, held to what a measured scan can show, whatever it was trained on."""
    model.options = replace(model.options, weighting="exact", constrained=True)
    if not model.sees_volumes:
        return SliceBySlice(model.reconstruct)
    voxels = len(loop.sinograms) * loop.geometry.image_size**2
    passes: Any = next((passes for most, passes in SYMMETRIES if voxels <= most), 1)
    model.options = replace(model.options, symmetries=passes)
    return Refined(model.to(loop.device), loop.geometry, loop.budget.device or loop.budget.for_slabs)


def pick_alpha(
    loop: SlabLoop, slices: Sequence[int], slice_spacing: float | None, progress: Progress
) -> float:
    progress.say("Choosing TV's α on held-out views.")
    views = KeptViews(loop.sinograms, loop.geometry, slices, ALPHA_ROWS if slice_spacing else 1)
    y, A = views.y[:, views.seen].to(loop.device), views.A[views.seen]
    return choose_alpha(y, A, ALPHA_VIEWS, slice_spacing)


def _given(weights: PathLike, options: Options) -> Choice:
    model = load(weights, trust=options.trust)
    choice = Choice("volume" if model.sees_volumes else "slice", "its weights are given", model)
    if options.network not in ("auto", choice.network):
        raise InputError(
            f"{weights}: these are weights of the {choice.network} network, but --network is "
            f"{options.network}. Leave one of them out."
        )
    return choice
