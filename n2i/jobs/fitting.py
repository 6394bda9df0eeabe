"""Fitting a method to one scan: TV's α, and a network's weights."""

from collections.abc import Sequence
from dataclasses import replace

from n2i.baselines import choose_alpha
from n2i.evaluation.held_out import KeptViews
from n2i.jobs.methods import Method, SliceBySlice
from n2i.jobs.options import PathLike
from n2i.jobs.progress import Progress
from n2i.jobs.slab_loop import SlabLoop
from n2i.training.loading import load

ALPHA_ROWS = 8  # enough that most of them have neighbours along the axis
ALPHA_VIEWS = slice(2, None, 5)  # of those seen, since the views kept out judge the result


def pick_alpha(
    loop: SlabLoop, slices: Sequence[int], slice_spacing: float | None, progress: Progress
) -> float:
    progress.say("Choosing TV's α on held-out views.")
    views = KeptViews(loop.sinograms, loop.geometry, slices, ALPHA_ROWS if slice_spacing else 1)
    y, A = views.y[:, views.seen].to(loop.device), views.A[views.seen]
    return choose_alpha(y, A, ALPHA_VIEWS, slice_spacing)


def network(weights: PathLike, trust: bool = False) -> Method:
    """Those weights, held to what a measured scan can show, whatever they were trained on."""
    model = load(weights, trust=trust)
    model.options = replace(model.options, weighting="exact", constrained=True)
    return SliceBySlice(model.reconstruct)
