"""A stand-in for the truth in a few slices, from views that the images to be compared have never seen.

    T = f₀ + FBP_held(g - A f₀)

T is very noisy, but its noise is independent of those images. So their squared distances from T differ as
their squared errors do. The better the guess f₀, the less it matters that the held-out views are few.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, median_filter
from torch import Tensor

from n2i.data.measured import kept_split, measured_columns
from n2i.evaluation.edges import INTERPOLATION_BLUR, edge_blur
from n2i.evaluation.held_out import with_margin
from n2i.evaluation.stored import Array
from n2i.objectives.faults import explainable, trusted_circle
from n2i.objectives.held_out import residual_error
from n2i.objectives.slabs import projected
from n2i.passes.regions import hull, within
from n2i.physics.angles import angle_order
from n2i.physics.backends import APPROXIMATE, BackendName
from n2i.physics.differences import blurred
from n2i.physics.fbp import ramp_filter
from n2i.physics.geometry import VolumeGeometry
from n2i.physics.transform import RayTransform, quickest
from n2i.ticks import ticking

MOST_SMOOTHING = 1.5  # of the guess, in multiples of what a Gaussian of one voxel changes
ROUND_TRIP_BLUR = 0.6  # the variance that projecting and FBP add, as three taps must undo it in fine detail
DEAR_VIEWS, NOISE_VIEWS = 2**25, 64  # views times the pixels of a slice; and about how many are then used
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
        backend: Of the FBP that is compared. An approximate one passes less of the finest noise.

    Attributes:
        result: The judged slices of `volume`.
        inside: The mask [row, column] of the pixels that can be judged.
        noise: An FBP of the views seen, had they only their noise, in the judged slices with their margin.
    """

    def __init__(
        self,
        sinograms: Any,
        geometry: VolumeGeometry,
        judged: range,
        volume: Array,
        final: Array,
        backend: BackendName = "auto",
    ) -> None:
        near, slices = with_margin(judged, geometry), slices_crossed(judged, geometry)
        (rows, views), own = (rays := geometry.rays(near)), geometry.rays(judged).rows
        (seen, held), geometry = kept_split(geometry).within(views), geometry[rays.at[1]]
        self.columns, self.result = measured_columns(sinograms), volume[within([judged], [slices])].copy()
        self.inside = trusted_circle(geometry, self.columns).numpy()
        self.A = _transform(geometry.part(judged, own)[held])

        y = torch.tensor(np.asarray(sinograms[rays.at]), dtype=torch.float32)
        self.rings, sampled = _rings(y)[within([own], [rows])], _sampled(seen, geometry)
        fitted, predicted = (
            y[:, part] - projected(torch.from_numpy(volume), _transform(geometry.part(slices, rows)[part]))
            for part in ticking([sampled, held])
        )
        noise, self.residual = _alternating(fitted), predicted[within([own], [rows])]
        noise *= _level(fitted[within([own], [rows])], self.residual)
        noise *= math.sqrt(_variance(seen, geometry) / _variance(sampled, geometry))
        alike = RayTransform(
            geometry.part(near, rows)[sampled], backend if backend in APPROXIMATE else "auto"
        )
        self.noise = alike.fbp(noise, tall=True).numpy()

        self.weights = torch.ones(())
        if hasattr(sinograms, "weights"):
            self.weights = torch.from_numpy(sinograms.weights[own.start : own.stop, views.start + held])
        softer = gaussian_filter(volume[within([near], [slices])], 1, truncate=2)[within([judged], [near])]
        share = min(self._asked(self._change(softer)) ** 2, MOST_SMOOTHING)
        self.guess = final + share * (softer - self.result)
        self._guessed = self._change(self.guess)
        excess = 0.0 if geometry.separable else min(max(-edge_blur(final), 0.0), INTERPOLATION_BLUR)
        self._overshoot = final - blurred(torch.from_numpy(final), excess).numpy() if excess else 0.0

    def truth(self, baseline: Array | None = None) -> Array:
        """T. A projection hides the finest detail, so there T is the guess, with its noise and its blur.

        So the guess is smoothed, and moved towards a baseline, if the held-out views ask for much of that.
        Where they find the baseline as good as the result, it lies halfway, and favours neither.
        A cone's views ask for edges that overshoot, to undo the projector's blur. No truth has those.
        """
        guess, change = self.guess, self._guessed
        if baseline is not None:
            share = min(2 * self._asked(towards := self._change(baseline)) ** 2, 0.5)
            guess, change = guess + share * (baseline - self.result), change + share * towards
        missed = self.A.fbp(self._unexplained(change), tall=True)
        return guess - self._overshoot + blurred(missed, -ROUND_TRIP_BLUR, axes=(-2, -1)).numpy()

    def view_error(self, image: Array) -> float:
        """On the held-out views themselves, their noise included."""
        change = 0.0 if image is self.result else self._change(image)
        return float(residual_error(self._unexplained(change).double(), self.A.geometry))

    def _change(self, image: Array) -> Tensor:
        """In the held-out views, from the result to that image."""
        return self.A(torch.from_numpy((image - self.result) * self.inside)) * self.weights

    def _unexplained(self, change: Tensor | float) -> Tensor:
        return explainable(self.residual * self.weights - change, self.columns, self.rings * self.weights)

    def _asked(self, change: Tensor) -> float:
        """The share of that change that predicts the held-out views best."""
        filtered = ramp_filter(change.double())
        energy = float((filtered * change).sum())
        return max(float((filtered * self._unexplained(0.0)).sum()) / energy, 0.0) if energy > 0 else 0.0


def _transform(geometry: VolumeGeometry) -> RayTransform:
    return quickest(RayTransform(geometry), torch.device("cpu"))


def _sampled(seen: NDArray[np.int64], geometry: VolumeGeometry) -> NDArray[np.int64]:
    """The views that the noise is taken from. A large circle needs only some, and they are dear."""
    if not geometry.planar_rows or len(seen) * geometry.image_size**2 < DEAR_VIEWS:
        return seen
    return seen[:: max(1, len(seen) // NOISE_VIEWS)]


def _variance(views: NDArray[np.int64], geometry: VolumeGeometry) -> float:
    """Of their FBP, up to a factor. Each view counts by the gaps beside it."""
    gaps = np.diff(np.sort(np.argsort(angle_order(geometry))[views]))
    shares = np.append(gaps, 0) + np.append(0, gaps) if len(gaps) else np.ones(1)
    return float((shares**2).sum() / shares.sum() ** 2)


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
