"""The filtering half of filtered backprojection (Kak and Slaney, 1988, chapter 3)."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from n2i.errors import InputError, did_you_mean
from n2i.physics import roll
from n2i.physics.coverage import ray_weights, unpaired_columns
from n2i.physics.edges import continued
from n2i.physics.geometry import ConeBeam, Geometry
from n2i.physics.linear import Linear
from n2i.physics.resident import resident
from n2i.physics.roll import pivot_and_aspect, upright, without_roll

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
FFT_COPIES = 10  # of the lines being filtered: weighted, padded to twice their length, and transformed
CHUNK = 2**17  # values filtered at once on a CPU, which then stay in its cache


def filtered(
    y: Tensor,
    geometry: Geometry,
    views: slice,
    weighting: Weighting,
    filter: str,
    cutoff: float,
    extend: bool,
    tall: bool,
) -> tuple[Tensor, Geometry]:
    """The data whose backprojection is the share of the FBP of `views`, which y holds, and its geometry.

    Its detector may be larger. For a cone this is the method of Feldkamp, Davis and Kress (J. Opt. Soc. Am.
    A 1, 612, 1984).
    """
    if isinstance(geometry, ConeBeam) and geometry.roll:
        y, geometry = upright(y, geometry.roll, *pivot_and_aspect(geometry)), without_roll(geometry)
    # The ramp spreads a view past the detector's short side, where the other half of the turn needs it.
    unpaired = unpaired_columns(geometry) if weighting == "exact" else 0
    left, right = math.ceil(max(unpaired, 0)), math.ceil(max(-unpaired, 0))
    columns = resident(_column_weights, geometry, weighting, like=y)
    rays = resident(_ray_weights, geometry.plane, like=y)[views] if weighting == "exact" else None
    geometry = geometry[views]

    def apply(lines: Tensor, columns: Tensor) -> Tensor:
        if rays is None:
            return ramp_filter(lines, filter, cutoff, extend) * columns
        lines = lines * columns * rays
        return ramp_filter(pad(lines, (left, right)) if unpaired else lines, filter, cutoff, extend)

    if unpaired:
        geometry = geometry.replace(
            detectors=geometry.detectors + left + right, center=geometry.axis_column + left
        )
    if not isinstance(geometry, ConeBeam):
        stack = y.reshape(-1, *y.shape[-2:])
        stack = _by_rows(apply, stack, columns.expand(len(stack), 1, -1), range(len(stack)))
        return stack.reshape(*y.shape[:-2], *geometry.sinogram_shape), geometry
    rows = _rows(geometry, tall)
    return _by_rows(apply, y, columns, rows), geometry.cropped(rows)


def filtered_size(
    geometry: Geometry, batch: int, device: torch.device, tall: bool, unpaired: float
) -> tuple[Geometry, float]:
    """The geometry that `filtered` gives, and the float32 values that it holds beside its result."""
    rows, held = batch, 0.0
    if isinstance(geometry, ConeBeam):
        rows = geometry.rows
        if geometry.roll:
            held = math.prod(geometry.sinogram_shape) + roll.workspace(*geometry.sinogram_shape)
        geometry = geometry.cropped(_rows(geometry, tall))
    geometry = geometry._unchecked(detectors=geometry.detectors + math.ceil(abs(unpaired)))
    row = geometry.views * geometry.detectors
    return geometry, held + FFT_COPIES * (max(row, CHUNK) if device.type == "cpu" else rows * row)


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


def _rows(geometry: ConeBeam, tall: bool) -> range:
    shadow = geometry.shadow(geometry.slices) if tall else range(0)
    return range(min(0, shadow.start), max(geometry.rows, shadow.stop))


def _ray_weights(geometry: Geometry) -> NDArray[np.float64]:
    """Each ray's share of the angles, over a column's width."""
    return ray_weights(geometry) / geometry.axis_spacing


def _column_weights(geometry: Geometry, weighting: Weighting) -> NDArray[np.float64]:
    """[row, 1, detector]: the cosines of the rays to the central one, or else all of ODL's weights."""
    cosines = geometry.cosines if isinstance(geometry, ConeBeam) else np.cos(geometry.fan_angles)[None]
    if weighting == "odl":  # the adjoint's: a fan's rays lie closer towards its edges
        return math.pi / geometry.views / geometry.axis_spacing / cosines[:, None]
    return cosines[:, None]


def _by_rows(apply: Callable[[Tensor, Tensor], Tensor], y: Tensor, weights: Tensor, rows: range) -> Tensor:
    """Apply it to y [..., row, view, column], a few rows at a time. `rows` past its ends repeat them."""
    count = y.shape[-3]
    step = max(1, CHUNK * count // max(1, y.numel()))
    if step >= count or y.requires_grad or y.device.type != "cpu":
        result = apply(y, weights)
        if len(rows) == count:
            return result
        return result[..., torch.arange(rows.start, rows.stop, device=y.device).clamp(0, count - 1), :, :]
    columns = apply(y[..., :1, :, :], weights[:1]).shape[-1]
    result = y.new_empty(*y.shape[:-3], len(rows), y.shape[-2], columns).movedim(-3, 0)
    inner = result[-rows.start : count - rows.start]
    for first in range(0, count, step):
        part = slice(first, first + step)
        inner[part] = apply(y[..., part, :, :], weights[part]).movedim(-3, 0)
    result[: -rows.start], result[count - rows.start :] = inner[0].clone(), inner[-1].clone()
    return result.movedim(0, -3)


def _response(length: int, filter: str, cutoff: float) -> NDArray[np.float64]:
    """Each frequency's gain, twice: for its real and its imaginary part."""
    if filter not in FILTERS:
        raise InputError(f"There is no FBP filter '{filter}'. {did_you_mean(filter, FILTERS)}")
    if not 0 < cutoff <= 1:
        raise InputError(f"The FBP cutoff is {cutoff}. Give a fraction of the Nyquist frequency, in (0, 1].")
    # Sampling |ν| itself would lose the mean and offset the image; the spatial Ram-Lak kernel does not.
    lags = np.minimum(np.arange(length), length - np.arange(length))
    kernel = np.where(lags % 2, -1 / (math.pi * np.maximum(lags, 1)) ** 2, 0.0)
    kernel[0] = 1 / 4
    frequency = 2 * np.fft.rfftfreq(length) / cutoff
    return (np.fft.rfft(kernel).real * FILTERS[filter](frequency) * (frequency <= 1 + 1e-9)).repeat(2)
