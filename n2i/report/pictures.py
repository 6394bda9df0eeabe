"""Images as a reader sees them: one grey scale, and ready to embed in a page."""

import base64
import io
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colormaps
from PIL import Image

from n2i.evaluation.stored import Array
from n2i.scans import frames

Window: TypeAlias = tuple[float, float]
"""The values that are drawn as the two ends of a colour scale."""

GREY, SIGNED = "gray", "RdBu_r"
NOT_FINITE = "magenta"  # in neither scale
ERROR_SHARE = 0.2  # an error map spans plus and minus this share of the grey window
SAMPLED = 2**20  # pixels, about, that a window is found from
OUTLIERS = 0.1  # per cent of the pixels that may saturate at each end of a window


def window(images: Sequence[Array]) -> Window:
    """One grey scale for all the images, which a few wild or missing pixels do not spoil."""
    step = sum(map(np.size, images)) // SAMPLED | 1
    values = np.concatenate([np.ravel(image)[::step] for image in images])
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, [OUTLIERS, 100 - OUTLIERS])
    if low == high:
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + max(1, abs(low)))


def error_window(grey: Window) -> Window:
    reach = ERROR_SHARE * (grey[1] - grey[0])
    return -reach, reach


def difference(image: Array, other: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.subtract(image, other, dtype=np.float64)


def binned(image: Array, factor: int) -> Array:
    """The means of squares of pixels. A side that is shorter than the square is left as it is."""
    down, across = (factor if size >= factor else 1 for size in np.shape(image))
    return frames.binned(frames.binned(np.asarray(image, np.float64), down, axis=0), across)


def embedded(image: Array, span: Window, colours: str = GREY) -> str:
    """The image, pixel for pixel, as a `data:` address."""
    shares = (np.asarray(image, np.float64) - span[0]) / (span[1] - span[0])
    levels = np.where(np.isfinite(shares), np.rint(np.clip(shares, 0, 1) * 254), 255)
    palette = _colours(colours)(np.append(np.linspace(0, 1, 255), np.nan), bytes=True)
    picture = Image.fromarray(levels.astype(np.uint8))
    picture.putpalette(palette[:, :3].tobytes())
    file = io.BytesIO()
    picture.save(file, "png")
    return data_address("image/png", file.getvalue())


def attenuation_label(unit: str | None) -> str:
    return f"Attenuation (1/{unit})" if unit else "Attenuation per unit of length"


def colour_bar(colours: str) -> str:
    return embedded(np.linspace(0, 1, 128)[None], (0, 1), colours)


def data_address(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _colours(name: str) -> Any:
    return colormaps[name].with_extremes(bad=NOT_FINITE)
