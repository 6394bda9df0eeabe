"""A stand-in for the truth in a few slices, from views that the images to be compared have never seen.

    T = f₀ + FBP_held(g - A f₀)

T is very noisy, but its noise is independent of those images. So their squared distances from T differ as
their squared errors do. The better the guess f₀, the less it matters that the held-out views are few.
"""

from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, median_filter
from torch import Tensor

from n2i.data.measured import kept_split, measured_columns
from n2i.evaluation.held_out import with_margin
from n2i.evaluation.stored import Array
from n2i.objectives.faults import explainable, trusted_circle
from n2i.objectives.held_out import residual_error
from n2i.objectives.slabs import projected
from n2i.passes.regions import hull, within
from n2i.physics.backends import fastest
from n2i.physics.fbp import ramp_filter
from n2i.physics.geometry import VolumeGeometry
from n2i.physics.transform import RayTransform

MOST_SMOOTHING = 1.5  # of the guess, in multiples of what a Gaussian of one voxel changes
RING_REACH = 2  # pixels on each side, in the row and in the column, that a ring stands out from


def slices_crossed(judged: range, geometry: VolumeGeometry) -> range:
    """Those that a `HeldOutTruth` needs a volume of."""
    near = with_margin(judged, geometry)
    return hull(near, geometry[geometry.rays(near).at[1]].crossed(geometry.rays(judged).rows))


class HeldOutTruth:
    """Made-up rays, rings and a drifting beam are kept out of it, since held-out views share them.

    Args:
        sinograms: Indexed like an array [detector row, view, column], with `weights` if it has any.
        geometry: Of all its rows.
        judged: The slices.
        volume: Of `slices_crossed`, from the views seen. In and next to the judged slices it is the method's.
        final: The judged slices by the method, from all views. It is the guess, since what `volume` lacks
            lies in the very directions that were held out: against it, they would reward a false skin.

    Attributes:
        result: The judged slices of `volume`.
        inside: The mask [row, column] of the pixels that can be judged.
        noise: An FBP of the views seen, had they only their noise, in the judged slices with their margin.
    """

    def __init__(
        self, sinograms: Any, geometry: VolumeGeometry, judged: range, volume: Array, final: Array
    ) -> None:
        near, slices = with_margin(judged, geometry), slices_crossed(judged, geometry)
        (rows, views), own = (rays := geometry.rays(near)), geometry.rays(judged).rows
        (seen, held), geometry = kept_split(geometry).within(views), geometry[rays.at[1]]
        self.columns, self.result = measured_columns(sinograms), volume[within([judged], [slices])].copy()
        self.inside = trusted_circle(geometry, self.columns).numpy()
        backend = fastest(geometry, torch.device("cpu"))
        self.A = RayTransform(geometry.part(judged, own), backend)[held]

        residual = torch.tensor(np.asarray(sinograms[rays.at]), dtype=torch.float32)
        self.rings = _rings(residual)[within([own], [rows])]
        residual -= projected(torch.from_numpy(volume), RayTransform(geometry.part(slices, rows), backend))
        noise = _alternating(residual[:, seen])
        residual = residual[within([own], [rows])]
        noise *= _level(residual[:, seen], residual[:, held])
        self.noise = RayTransform(geometry.part(near, rows), backend)[seen].fbp(noise, tall=True).numpy()

        self.residual, self.weights = residual[:, held], torch.ones(())
        if hasattr(sinograms, "weights"):
            self.weights = torch.from_numpy(sinograms.weights[own.start : own.stop, views.start + held])
        softer = gaussian_filter(volume[within([near], [slices])], 1, truncate=2)[within([judged], [near])]
        self.guess = final + min(self._asked(softer) ** 2, MOST_SMOOTHING) * (softer - self.result)

    def truth(self, baseline: Array | None = None) -> Array:
        """T. A projection hides the finest detail, so there T is the guess, with its noise and its blur.

        So the guess is smoothed, and moved towards a baseline, if the held-out views ask for much of that.
        Where they find the baseline as good as the result, it lies halfway, and favours neither.
        """
        guess = self.guess
        if baseline is not None:
            guess = guess + min(2 * self._asked(baseline) ** 2, 0.5) * (baseline - self.result)
        return guess + self.A.fbp(self._unexplained(guess), tall=True).numpy()

    def view_error(self, image: Array) -> float:
        """On the held-out views themselves, their noise included."""
        return float(residual_error(self._unexplained(image).double(), self.A.geometry))

    def _unexplained(self, image: Array) -> Tensor:
        residual = self.residual * self.weights - self._projected(image - self.result)
        return explainable(residual, self.columns, self.rings * self.weights)

    def _projected(self, change: Array) -> Tensor:
        return self.A(torch.from_numpy(change * self.inside)) * self.weights

    def _asked(self, image: Array) -> float:
        """The share of the way from the result to that image that predicts the held-out views best."""
        pattern = self._projected(image - self.result).double()
        filtered = ramp_filter(pattern)
        energy = float((filtered * pattern).sum())
        share = float((filtered * self._unexplained(self.result)).sum()) / energy if energy > 0 else 0.0
        return max(share, 0.0)


def _rings(y: Tensor) -> Tensor:
    """[row, 1, column]: each detector pixel's own offset.

    It comes from the views alone. A residual would hide the rings that a result has kept, and pass off as a
    ring what it has done to the wall of a centred cylinder. A median keeps that wall.
    """
    cross = np.zeros((2 * min(RING_REACH, (len(y) - 1) // 2) + 1, 2 * RING_REACH + 1), bool)
    cross[len(cross) // 2] = cross[:, RING_REACH] = True
    means = (part.mean(1).numpy() for part in (y, y[:, ::2], y[:, 1::2]))
    offsets, even, odd = (mean - median_filter(mean, footprint=cross, mode="mirror") for mean in means)
    power, shared = np.mean(offsets**2), np.mean(even * odd)  # the rest is noise
    return torch.from_numpy(offsets * (min(shared / power, 1) if shared > 0 and power > 0 else 0))[:, None]


def _alternating(residual: Tensor) -> Tensor:
    """Alternate signs cancel what is left of the object, and keep the noise's levels and correlations.

    They also pick the part of the noise that changes fastest with the angle, which a method fits least.
    """
    signs = 1 - 2 * (torch.arange(residual.shape[1]) % 2)
    return (residual - residual.mean(1, keepdim=True)).mul_(signs[:, None])


def _level(seen: Tensor, held: Tensor) -> float:
    """The noise's σ over that of the seen views' residual.

    A fit takes noise out of those views as it adds error to the others: the geometric mean has neither.
    """
    if min(seen.shape[1], held.shape[1]) < 2:
        return 1.0
    fitted, predicted = (float(ramp_filter(r).double().var(1).mean()) for r in (seen, held))
    return (predicted / fitted) ** 0.25 if fitted > 0 else 1.0
