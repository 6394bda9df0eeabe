"""The picture of `n2i inspect --vary`: one slice for each value, each above the same magnified part."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import ndimage

from n2i.files import atomic
from n2i.report.pictures import Array, Window, attenuation_label, binned, window
from n2i.report.preview import SIGNATURE

ACROSS, INCHES = 4, 3.4  # panels in a row, at most, and the side of each
DETAIL, DETAIL_PIXELS = 0.2, (24, 200)  # the magnified part's share of the width, and its bounds
SEARCHED, DRAWN = 256, 800  # pixels along a side in which that part is looked for, and a slice is drawn
MARK = "tab:orange"


class VariedSlice(NamedTuple):
    label: str
    number: int  # of the slice
    image: Array
    pixel_size: float


def draw_contact_sheet(panels: Sequence[VariedSlice], title: str, unit: str | None, path: Path) -> None:
    rows = math.ceil(len(panels) / ACROSS)
    across = math.ceil(len(panels) / rows)
    figure = Figure(figsize=(across * INCHES + 1.2, rows * (2 * INCHES + 0.3) + 0.4), layout="constrained")
    figure.suptitle(f"{title}, slice {panels[0].number}", parse_math=False)
    grid, grey = figure.subplots(2 * rows, across, squeeze=False), window([one.image for one in panels])
    x, y, side = _detail(panels)
    for axes in grid.flat:
        axes.set_axis_off()
    for place, (label, _, image, pixel) in enumerate(panels):
        whole, part = grid[2 * (place // across) :][:2, place % across]
        corner, binning = np.multiply(image.shape, -pixel / 2), math.ceil(max(image.shape) / DRAWN)
        drawn = _show(whole, binned(image, binning), corner, pixel * binning, grey, "antialiased")
        first = ((np.array([y, x]) - corner) // pixel).clip(0, np.subtract(image.shape, 1)).astype(int)
        detail = image[first[0] :, first[1] :][: (size := math.ceil(side / pixel) + 1), :size]
        _show(part, detail, corner + first * pixel, pixel, grey, "nearest")
        whole.set_title(label, parse_math=False, wrap=True)
        whole.add_patch(Rectangle((x, y), side, side, fill=False, edgecolor=MARK, linewidth=0.8))
        part.set(xlim=(x, x + side), ylim=(y + side, y))
    figure.colorbar(drawn, ax=grid, shrink=0.6 / rows).set_label(attenuation_label(unit), parse_math=False)
    with atomic(path) as partial:
        figure.savefig(partial, format="png", dpi=120, metadata={"Software": SIGNATURE})


def _show(axes: Axes, image: Array, corner: Array, pixel: float, grey: Window, interpolation: str) -> Any:
    (top, left), (bottom, right) = corner, corner + np.multiply(image.shape, pixel)
    extent = left, right, bottom, top
    return axes.imshow(image, "gray", vmin=grey[0], vmax=grey[1], extent=extent, interpolation=interpolation)


def _detail(panels: Sequence[VariedSlice]) -> tuple[float, float, float]:
    """The corner and the side of the square where the slices differ most, or else have most structure."""
    first = panels[0]
    shape, binning = np.array(first.image.shape), math.ceil(min(first.image.shape) / SEARCHED)
    side = min(np.clip(DETAIL * shape.min(), *DETAIL_PIXELS), shape.min() / 2)
    alike = [binned(one.image, binning) for one in panels if one.image.shape == first.image.shape]
    images = ndimage.gaussian_filter(np.stack(alike), (0, 1, 1))
    change, edges = images.var(axis=0), ndimage.gaussian_gradient_magnitude(images[0], 1) ** 2
    measured = ndimage.binary_erosion(np.all(alike, axis=0), iterations=4)  # the circle's rim is no structure
    score = (change if change.any() else edges) * (measured if measured.mean() > 0.5 else 1)
    score = ndimage.gaussian_filter(score, side / binning / 4, mode="constant")
    middle = (np.array(np.unravel_index(score.argmax(), score.shape)) + 0.5) * binning
    y, x = (np.clip(middle - side / 2, 0, shape - side) - shape / 2) * first.pixel_size
    return x, y, side * first.pixel_size
