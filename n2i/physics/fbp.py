"""Filtered backprojection (Kak and Slaney, 1988, chapter 3)."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from n2i.errors import InputError, did_you_mean
from n2i.physics import roll
from n2i.physics.backends import Kernels
from n2i.physics.coverage import ray_weights, unpaired_columns
from n2i.physics.edges import continued
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.physics.linear import Linear
from n2i.physics.resident import resident
from n2i.ticks import ticking

Weighting = Literal["exact", "odl"]
DEPTH_POWERS = {"exact": 2, "odl": 1}  # of the distance weight in the backprojection

# Windows on the ramp, as functions of the frequency over the cut-off frequency.
FILTERS: dict[str, Callable[[NDArray[np.float64]], NDArray[np.float64]]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(math.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(math.pi * f),
}
# Temporaries for each value being filtered, and for each ray's weight. Only a GPU's are not measured.
CPU_FFT_COPIES, GPU_FFT_COPIES, WEIGHT_COPIES = 5, 10, 11
FILTERED_AT_ONCE = 2**26  # values of a cone's data, whose slabs may need far more rows than they have slices
CHUNK = 2**17  # values filtered at once on a CPU, which then stay in its cache


class FBPSettings(NamedTuple):
    """As `RayTransform` and its `fbp` describe them."""

    weighting: Weighting
    filter: str = "ram-lak"
    cutoff: float = 1.0
    extend: bool = False
    tall: bool = False
    box: tuple[range, ...] | None = None


class RampFBP(NamedTuple):
    """Weighting, the ramp filter, and the kernels' backprojection.

    For a cone this is the method of Feldkamp, Davis and Kress (J. Opt. Soc. Am. A 1, 612, 1984).
    """

    kernels: Kernels

    def share(self, y: Tensor, geometry: Geometry, views: range, settings: FBPSettings) -> Tensor:
        """What the `views` of the scan, which y holds, add to its FBP. It is differentiable."""
        step = _views_at_once(geometry, len(views), y.numel())

        def part(first: int) -> Tensor:
            some, lines = views[first : first + step], y[..., first : first + step, :]
            data, seen = _filtered(lines, geometry, slice(some.start, some.stop, some.step), settings)
            pair = self.kernels.backproject, self.kernels.backproject_transpose
            if settings.box and hasattr(self.kernels, "backproject_box"):
                pair = partial(self.kernels.backproject_box, box=settings.box), pair[1]
            forth, back = (partial(f, geometry=seen, power=DEPTH_POWERS[settings.weighting]) for f in pair)
            return Linear(forth, back, len(seen.image_shape))(data)

        firsts = ticking(range(0, len(views), step))
        x = part(next(firsts))
        for first in firsts:
            x += part(first)
        return x

    def peak(
        self, geometry: Geometry, views: int, batch: int, device: torch.device, settings: FBPSettings
    ) -> float:
        """The most float32 values that a share of so many views holds at once, its result included."""
        step = _views_at_once(geometry, views, views * geometry.view_size)
        seen = _enlarged(geometry, settings)
        image, data = batch * math.prod(geometry.image_shape), batch * step * seen.view_size
        weights = ray_weights(geometry.plane).size
        kept: float = image * (step < views) + 3 * weights  # the sum so far; the weights in both precisions
        chunk = min(data, CHUNK / geometry.detectors * seen.detectors)
        filtering = data + (CPU_FFT_COPIES * chunk if device.type == "cpu" else GPU_FFT_COPIES * data)
        if roll.rolled(geometry):
            (matrix, resampling), upright = roll.workspace(geometry, step), step * geometry.view_size
            kept, filtering = kept + matrix, upright + max(filtering, resampling + upright * (step < views))
        backprojecting = data + image + self.kernels.workspace("backproject", seen, step, batch)
        return max(WEIGHT_COPIES * weights, kept + max(filtering, backprojecting))


def _views_at_once(geometry: Geometry, views: int, values: int) -> int:
    return views if geometry.separable else math.ceil(views / max(1, math.ceil(values / FILTERED_AT_ONCE)))


def _enlarged(geometry: Geometry, settings: FBPSettings) -> Geometry:
    """That of the filtered views, whose detector is upright and may be larger."""
    if isinstance(geometry, ConeBeam):
        geometry = roll.without_roll(geometry)
        shadow = geometry.shadow(geometry.slices) if settings.tall else range(0)
        geometry = geometry.cropped(range(min(0, shadow.start), max(geometry.rows, shadow.stop)))
    # The ramp spreads a view past the detector's short side, where the other half of the turn needs it.
    if settings.weighting == "exact" and (unpaired := unpaired_columns(geometry.plane)):
        more = math.ceil(abs(unpaired))
        center = geometry.axis_column + more * (unpaired > 0)
        geometry = geometry._unchecked(detectors=geometry.detectors + more, center=center)
    return geometry


def _filtered(y: Tensor, geometry: Geometry, views: slice, settings: FBPSettings) -> tuple[Tensor, Geometry]:
    """The data whose backprojection is these views' share, and their geometry."""
    if cone := roll.rolled(geometry):
        y, geometry = roll.upright(y, cone.roll, *roll.pivot_and_aspect(cone)), roll.without_roll(cone)
    seen, weighting = _enlarged(geometry, settings)[views], settings.weighting
    ramp = settings.filter, settings.cutoff, settings.extend
    left, more = round(seen.axis_column - geometry.axis_column), seen.detectors - geometry.detectors
    columns = resident(_column_weights, geometry, weighting, like=y)
    rays = resident(_ray_weights, geometry.plane, like=y)[views] if weighting == "exact" else None

    def apply(lines: Tensor, columns: Tensor, some: slice) -> Tensor:
        if rays is None:
            return ramp_filter(lines, *ramp) * columns
        lines = lines * columns * rays[some]
        return ramp_filter(pad(lines, (left, more - left)) if more else lines, *ramp)

    if isinstance(geometry, ConeBeam) and isinstance(seen, ConeBeam):
        first = geometry.slices.start - seen.slices.start
        return _by_rows(apply, y, columns, range(first, first + seen.rows)), seen
    stack = y.reshape(-1, *y.shape[-2:])
    stack = _by_rows(apply, stack, columns.expand(len(stack), 1, -1), range(len(stack)))
    return stack.reshape(*y.shape[:-2], *seen.sinogram_shape), seen


def ramp_filter(y: Tensor, filter: str = "ram-lak", cutoff: float = 1.0, extend: bool = False) -> Tensor:
    """Filter the last axis with |ν|, ν in cycles per column, up to `cutoff` times the Nyquist frequency.

    With `extend`, each view is taken to fade out past its ends, where it would otherwise drop to zero.
    """
    columns = y.shape[-1]
    if extend:
        margin = max(1, columns // 2)
        return ramp_filter(continued(y, margin, margin), filter, cutoff)[..., margin:-margin]
    length = 2 * next_fast_len(columns, real=True)
    response = resident(_response, length, filter, cutoff, like=y)

    def convolve(lines: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(lines, length)
        torch.view_as_real(spectrum).flatten(-2).mul_(response)
        return torch.fft.irfft(spectrum, length)[:, :columns]

    # A symmetric convolution is its own transpose, which is cheaper than differentiating the FFTs.
    return Linear(convolve, convolve, axes=1)(y) if y.numel() else y


def _ray_weights(geometry: Geometry) -> NDArray[np.float64]:
    """Each ray's share of the angles, over a column's width."""
    return ray_weights(geometry) / geometry.axis_spacing


def _column_weights(geometry: Geometry, weighting: Weighting) -> NDArray[np.float64]:
    """[row, 1, detector]: the cosines of the rays to the central one, or else all of ODL's weights."""
    cosines = geometry.cosines
    if weighting == "odl":  # the adjoint's: a fan's rays lie closer towards its edges
        return math.pi / geometry.views / geometry.axis_spacing / cosines[:, None]
    return cosines[:, None]


def _by_rows(apply: Callable[..., Tensor], y: Tensor, weights: Tensor, rows: range) -> Tensor:
    """Apply it to y [..., row, view, column], a few lines at a time. `rows` past its ends repeat them."""
    count, views = y.shape[-3:-1]
    lines = max(1, CHUNK * count * views // max(1, y.numel()))
    if y.numel() <= CHUNK or y.requires_grad or y.device.type != "cpu":
        result = apply(y, weights, slice(None))
        if len(rows) == count:
            return result
        return result[..., torch.arange(rows.start, rows.stop, device=y.device).clamp(0, count - 1), :, :]
    columns = apply(y[..., :1, :1, :], weights[:1], slice(1)).shape[-1]
    result = y.new_empty(*y.shape[:-3], len(rows), views, columns).movedim(-3, 0)
    inner = result[-rows.start : count - rows.start]
    step = max(1, lines // views)
    for first, view in product(range(0, count, step), range(0, views, lines)):
        part, some = slice(first, first + step), slice(view, view + lines)
        inner[part, ..., some, :] = apply(y[..., part, some, :], weights[part], some).movedim(-3, 0)
    if len(rows) > count:
        result[: -rows.start], result[count - rows.start :] = inner[0].clone(), inner[-1].clone()
    return result.movedim(0, -3)


def _response(length: int, filter: str, cutoff: float) -> NDArray[np.float64]:
    """Each frequency's gain, twice: for its real and its imaginary part."""
    # Sampling |ν| itself would lose the mean and offset the image; the spatial Ram-Lak kernel does not.
    lags = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(lags % 2, -1 / (math.pi * np.maximum(lags, 1)) ** 2, 0.0)
    kernel[0] = 1 / 4
    return (np.fft.rfft(kernel).real * window(2 * np.fft.rfftfreq(length), filter, cutoff)).repeat(2)


def window(frequency: NDArray[np.float64], filter: str, cutoff: float) -> NDArray[np.float64]:
    """What the filter keeps of frequencies that are given as shares of the Nyquist frequency."""
    if filter not in FILTERS:
        raise InputError(f"There is no FBP filter '{filter}'. {did_you_mean(filter, FILTERS)}")
    if not 0 < cutoff <= 1:
        raise InputError(f"The FBP cutoff is {cutoff}. Give a fraction of the Nyquist frequency, in (0, 1].")
    return FILTERS[filter](frequency / cutoff) * (frequency / cutoff <= 1 + 1e-9)
