"""The exposure factor: a result is as good as the best smoothed FBP at so many times the exposure.

A `HeldOutTruth` gives the excess D of a smoothed FBP's squared error over the result's, and the variance V
that the scan's noise leaves in that FBP. At k times the exposure the excess would be

    D - V (1 - 1/k)

and the factor is the least k at which that is zero, under any Gaussian.
"""

import math
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage

from n2i.evaluation.planting import material_level
from n2i.evaluation.reference import HeldOutTruth
from n2i.evaluation.stored import Array
from n2i.ticks import ticking

Place: TypeAlias = tuple[int, int]
"""Of a Gaussian's σ in SMOOTHINGS: within a slice, and along the axis."""

SMOOTHINGS = (0, 0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8)  # in voxels
FIRST_SMOOTHING = SMOOTHINGS.index(1)
LEAST_FACTOR, MOST_FACTOR = 0.01, 50.0  # V is good to about 2%, so larger factors cannot be told apart
DENSE, FAINT = 0.5, 0.04  # above these shares of the material's typical value
MATERIAL_BLUR = 2.0  # σ in voxels, under which materials are told apart
EDGE = 4  # pixels about a material belong to it
BAND = 32  # rows that are smoothed by one product
LEAST_FAINT = 0.02  # of the judged voxels, for faint material to be judged by itself


class Judgement(NamedTuple):
    """How a result compares with smoothing.

    Attributes:
        errors: Of "fbp", "smoothed_fbp" and "result", on the held-out views, their noise included.
        exposure_factor: Below 1 if the result is worse than smoothing, and at most MOST_FACTOR.
        material_factors: The same within "dense" and "faint" material, if there are both.
        smoothing: The best Gaussian's σ within a slice.
        axial_smoothing: And along the axis.
    """

    errors: dict[str, float]
    exposure_factor: float
    material_factors: dict[str, float]
    smoothing: float
    axial_smoothing: float
    held_views: int

    @staticmethod
    def is_bound(factor: float) -> bool:
        """Whether no exposure that was tried would do."""
        return factor >= MOST_FACTOR


def judge(reference: HeldOutTruth, fbp: Array, own: slice) -> Judgement:
    """`fbp` is of the views seen, and has the judged slices, which are `own`, with their margin."""
    masks = {"all": reference.inside} | _materials(smoothed(fbp, own, MATERIAL_BLUR, 1), reference.inside)
    masks = {name: mask.astype(fbp.dtype) for name, mask in masks.items()}
    along_axis, result = len(fbp) > 1, reference.result
    steps = [(1, 1), (-1, -1), (0, 1), (0, -1), (1, -1), (-1, 1)] * along_axis + [(1, 0), (-1, 0)]

    def under(volume: Array, place: Place) -> Array:
        return smoothed(volume, own, SMOOTHINGS[place[0]], SMOOTHINGS[place[1]])

    def sums(values: Array) -> dict[str, float]:
        return {name: float(np.vecdot(values, mask).sum(dtype=np.float64)) for name, mask in masks.items()}

    @cache
    def excess(place: Place) -> dict[str, float]:
        change = under(fbp, place)
        change -= result
        return sums(change * (change + slope))

    @cache
    def variance(place: Place) -> dict[str, float]:
        return sums(under(reference.noise, place) ** 2)

    def compared(name: str, start: Place) -> tuple[Place, float]:
        best = _descend(lambda place: excess(place)[name], start, steps)

        def cut(place: Place) -> float:
            """The share of the variance that would have to go: 1 - 1/k."""
            over, noise = excess(place)[name], variance(place)[name]
            return over / max(noise, sys.float_info.min)

        least = cut(_descend(cut, best, steps))
        factor = 0 if math.isnan(least) else round(1 / max(1 - least, 1 / MOST_FACTOR), 2)
        return best, max(factor, LEAST_FACTOR)

    slope = 2 * (result - reference.truth())  # of the squared error, at the result
    baseline = _descend(
        lambda place: excess(place)["all"], (FIRST_SMOOTHING, FIRST_SMOOTHING * along_axis), steps
    )
    slope = 2 * (result - reference.truth(under(fbp, baseline)))
    excess.cache_clear()
    best, factor = compared("all", baseline)
    images = {"fbp": fbp[own], "smoothed_fbp": under(fbp, best), "result": result}
    return Judgement(
        {name: reference.view_error(image) for name, image in images.items()},
        factor,
        {name: compared(name, best)[1] for name in masks if name != "all"},
        SMOOTHINGS[best[0]],
        SMOOTHINGS[best[1]],
        reference.A.geometry.views,
    )


def smoothed(volume: Array, own: slice, within: float, along: float) -> Array:
    """Some slices of a volume under a Gaussian. The others are not made."""
    weights = np.eye(len(volume), dtype=volume.dtype)
    weights = ndimage.gaussian_filter1d(weights, along, 0) if along else weights
    slices = np.tensordot(weights[own], volume, 1)
    if not (reach := int(4 * within + 0.5)):
        return slices
    # SciPy's `gaussian_filter`, as products with a band of its weights: that takes a quarter of the time.
    band = ndimage.gaussian_filter1d(np.eye(BAND + 2 * reach, dtype=volume.dtype), within, 0)[reach:-reach]
    padded = np.pad(slices, ((0, 0), (reach, reach), (reach, reach)), "symmetric")
    halfway = np.empty_like(padded[:, 2 * reach :])
    for source, target in (padded, halfway), (halfway.swapaxes(1, 2), slices.swapaxes(1, 2)):
        for start in range(0, target.shape[1], BAND):
            part = source[:, start : start + BAND + 2 * reach]
            out = target[:, start : start + BAND]
            np.matmul(band[: out.shape[1], : part.shape[1]], part, out)
    return slices


def _descend(value: Callable[[Place], float], start: Place, steps: Sequence[Place]) -> Place:
    """The place from which no step lowers the value."""
    best, last = start, None
    while best != last:
        last = best
        for within, along in ticking(steps):
            while value(step := (_moved(best[0], within), _moved(best[1], along))) < value(best):
                best = step
    return best


def _moved(place: int, step: int) -> int:
    return min(max(place + step, 0), len(SMOOTHINGS) - 1)


def _materials(image: Array, inside: Array) -> dict[str, Array]:
    """Masks of the dense and the faint material with their edges, unless one of them is missing."""

    def grown(mask: Array) -> Array:
        return ndimage.maximum_filter(mask, (1, 2 * EDGE + 1, 2 * EDGE + 1))

    level = material_level(np.nan_to_num(image) * inside)
    dense = grown(image > DENSE * level) & inside
    faint = grown(~grown((image <= FAINT * level) | dense | ~inside))  # without specks of noise, or streaks
    if not level or faint.mean() < LEAST_FAINT * inside.mean():
        return {}
    return {"dense": dense, "faint": grown(faint) & ~dense & inside}
