"""The ramp filter, its windows, and applying it to views a few lines at a time."""

import math
from collections.abc import Callable
from itertools import product
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from n2i.errors import InputError, did_you_mean
from n2i.physics.edges import continued
from n2i.physics.geometry import Geometry
from n2i.physics.linear import Linear
from n2i.physics.resident import resident

G = TypeVar("G", bound=Geometry)
Weighting = Literal["exact", "odl"]

# Windows on the ramp, as functions of the frequency over the cut-off frequency.
FILTERS: dict[str, Callable[[NDArray[np.float64]], NDArray[np.float64]]] = {
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(math.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(math.pi * f),
}
CPU_FFT_COPIES, GPU_FFT_COPIES = 5, 10  # temporaries for each value being filtered; a GPU's are not measured
CHUNK = 2**17  # values filtered at once on a CPU, which then stay in its cache


class FBPSettings(NamedTuple):
    """As `RayTransform` and its `fbp` describe them."""

    weighting: Weighting
    filter: str = "ram-lak"
    cutoff: float = 1.0
    extend: bool = False
    tall: bool = False
    box: tuple[range, ...] | None = None

    def filtered(self, lines: Tensor, margins: tuple[int, int] = (0, 0)) -> Tensor:
        """With so many more columns before and after them."""
        return ramp_filter(
            pad(lines, margins) if any(margins) else lines, self.filter, self.cutoff, self.extend
        )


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


def window(frequency: NDArray[np.float64], filter: str, cutoff: float) -> NDArray[np.float64]:
    """What the filter keeps of frequencies that are given as shares of the Nyquist frequency."""
    if filter not in FILTERS:
        raise InputError(f"There is no FBP filter '{filter}'. {did_you_mean(filter, FILTERS)}")
    if not 0 < cutoff <= 1:
        raise InputError(f"The FBP cutoff is {cutoff}. Give a fraction of the Nyquist frequency, in (0, 1].")
    return FILTERS[filter](frequency / cutoff) * (frequency / cutoff <= 1 + 1e-9)


def widened(geometry: G, unpaired: float) -> tuple[G, tuple[int, int]]:
    """The geometry of the filtered views, and their further columns before and after the measured ones.

    The ramp spreads a view past an offset detector's short side, where the other half of the turn needs it.
    """
    more = math.ceil(abs(unpaired))
    before = more * (unpaired > 0)
    return geometry.padded(before, more - before) if more else geometry, (before, more - before)


def in_chunks(
    apply: Callable[[Tensor, slice, slice], Tensor], y: Tensor, rows: range | None = None
) -> Tensor:
    """Of y [..., row, view, column]. It gets each chunk with its rows and views, and may change the columns.

    `rows` are the result's. Past the ends of y they repeat its first and last.
    """
    count, views = y.shape[-3:-1]
    rows, lines = rows or range(count), max(1, CHUNK * count * views // max(1, y.numel()))
    if y.numel() <= CHUNK or y.requires_grad or y.device.type != "cpu":
        result = apply(y, slice(None), slice(None))
        if len(rows) == count:
            return result
        return result[..., torch.arange(rows.start, rows.stop, device=y.device).clamp(0, count - 1), :, :]
    columns = apply(y[..., :1, :1, :], slice(1), slice(1)).shape[-1]
    result = y.new_empty(*y.shape[:-3], len(rows), views, columns).movedim(-3, 0)
    inner, step = result[-rows.start : count - rows.start], max(1, lines // count)
    for view, first in product(range(0, views, step), range(0, count, lines)):
        part, some = slice(first, first + lines), slice(view, view + step)
        inner[part, ..., some, :] = apply(y[..., part, some, :], part, some).movedim(-3, 0)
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
