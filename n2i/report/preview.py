"""The picture of `n2i inspect`: a sinogram with the axis, and FBP from three sides."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from n2i.errors import InputError
from n2i.files import atomic
from n2i.folders import begins, survey
from n2i.report.orbit import OrbitSketch, draw_orbit
from n2i.report.pictures import Array

SIGNATURE = "n2i inspect"
WINDOW = (0.5, 99.8)  # percentiles of the grey scale
MARK: dict[str, Any] = {"color": "tab:orange", "linewidth": 0.8, "linestyle": "--"}
PANEL = (6.5, 5.6)  # inches
ORBIT_HEIGHT, CHART_HEIGHT = 0.7, 0.45
FLATTEST = 0.3  # the least height of the cuts' panels, as a share of the others'


class Preview(NamedTuple):
    title: str
    row: int  # of the detector, and so the number of the slice
    sinogram: Array
    binning: int
    center: float  # before binning
    image: Array
    half_width: float
    unit: str | None
    cuts: tuple[Array, Array] | None  # [slice, column] at the middle row; [slice, row] at the middle column
    slices: range  # of the cuts
    slice_spacing: float
    first_column: float = 0  # of the detector, in the sinogram
    orbit: OrbitSketch | None = None  # of a trajectory
    detector_row: int | None = None  # of the sinogram, if that is not `row`
    charts: Mapping[str, Callable[[Axes], None]] = {}  # by its title, what draws each


def draw_preview(preview: Preview, path: Path) -> None:
    check_replaceable(path)
    reach, slices = preview.half_width, preview.slices
    tallness = len(slices) * slices.step * preview.slice_spacing / (2 * reach)
    heights = [1.0, min(1.0, FLATTEST / 2 + max(FLATTEST / 2, 0.85 * tallness))] if preview.cuts else [1.0]
    heights += [ORBIT_HEIGHT] * bool(preview.orbit)
    parts = [sum(heights), CHART_HEIGHT] if preview.charts else [sum(heights)]
    figure = Figure(figsize=(2 * PANEL[0], 0.4 + sum(parts) * PANEL[1]), layout="constrained")
    figure.suptitle(preview.title, parse_math=False)
    pictures, *strip = figure.subfigures(len(parts), height_ratios=parts, squeeze=False)[:, 0]
    for place, (title, draw) in enumerate(preview.charts.items(), 1):
        draw(strip[0].add_subplot(1, len(preview.charts), place, title=title))
    (left, right), *below = pictures.subplots(len(heights), 2, height_ratios=heights, squeeze=False)
    _sinogram(left, preview)

    length = (preview.unit or "").replace("$", r"\$")
    unit = f" ({length})" if length else ""
    label = f"attenuation (1/{length})" if length else "attenuation per unit of length"
    grey = _window(preview.image, *preview.cuts or ())
    _show(right, preview.image, grey, (-reach, reach, -reach, reach), label)
    right.set(title=f"FBP, slice {preview.row}", xlabel=f"x{unit}", ylabel=f"y{unit}")
    if preview.cuts:
        ends = slices[-1] + slices.step / 2, slices[0] - slices.step / 2
        for axes, cut, along, at in zip(below[0], preview.cuts, "xy", "yx", strict=True):
            start = -reach if along == "x" else reach  # as it is stored, and as the report draws it
            _show(axes, cut, grey, (start, -start, *ends), label)
            axes.axhline(preview.row, **MARK)
            axes.set(title=f"Coarse FBP along the axis, at {at} = 0", xlabel=f"{along}{unit}", ylabel="slice")
            axes.set_aspect(preview.slice_spacing)
    if preview.orbit:
        draw_orbit(below[-1], preview.orbit, unit)
    with atomic(path) as partial:
        figure.savefig(partial, format="png", dpi=120, metadata={"Software": SIGNATURE})


def check_replaceable(path: Path) -> None:
    """Earlier releases signed no preview. Theirs are Matplotlib's, and 1,560 (0x618) pixels wide."""
    is_preview = begins(rb".PNG(.*%s|.{12}\0\0\x06\x18.*Matplotlib)" % SIGNATURE.encode())
    if survey(path.parent, [path.name], {".*": is_preview}).foreign:
        raise InputError(
            f"{path}: the preview would replace a file that n2i cannot show that it wrote. "
            "Move that away, or give another name with --out."
        )


def _sinogram(axes: Axes, preview: Preview) -> None:
    views, columns = preview.sinogram.shape
    left = preview.first_column - 0.5
    extent = (left, left + columns * preview.binning, views - 0.5, -0.5)
    _show(axes, preview.sinogram, _window(preview.sinogram), extent, "line integral")
    axes.axvline(preview.center, **MARK)
    row = preview.row if preview.detector_row is None else preview.detector_row
    title = f"Sinogram of row {row}, with the axis at {preview.center:g}"
    axes.set(title=title, xlabel="column", ylabel="view", aspect="auto")


def _window(*images: Array) -> Array:
    """The widest of the images' own, since a slice of air has none worth the name."""
    ends = np.array([np.nanpercentile(image, WINDOW) for image in images])
    return np.array([ends[:, 0].min(), ends[:, 1].max()])


def _show(
    axes: Axes, image: Array, grey: Array, extent: tuple[float, float, float, float], label: str
) -> None:
    axes.set_facecolor("black")
    drawn = axes.imshow(image, cmap="gray", vmin=grey[0], vmax=grey[1], extent=extent)
    axes.figure.colorbar(drawn, ax=axes, label=label, shrink=0.8)
