"""The cuts of a scan's report, as values that its script draws under any window and at any position."""

import base64
import math
from typing import Any, NamedTuple

import numpy as np

from n2i.report.pictures import Array, binned, window
from n2i.report.verdict import span

LARGEST = 1024  # pixels along a side of a middle cut
SPARE = 1.0  # the page's values reach so many grey windows past each end of it, at most
LEVELS = 2**16 - 1


class Cuts(NamedTuple):
    """The result from three sides through its middle, and a coarse copy for the other positions.

    Attributes:
        across: The slice of that `number`.
        slices: Those that the other two pass through.
        front: [slice, column], at the middle row. With too few slices, there is neither this nor `side`.
        side: [slice, row], at the middle column.
        aspect: The height of their pixels over the width.
        box: The numbers of the rows and of the columns.
        coarse: Evenly spaced ones of the `slices`, each binned.
        coarse_slices: Their numbers.
    """

    number: int
    across: Array
    slices: range
    front: Array | None
    side: Array | None
    aspect: float
    box: tuple[range, ...]
    coarse: Array
    coarse_slices: range


def cuts_for_page(cuts: Cuts) -> dict[str, Any]:
    """`panes` are for the template, and `data` for cuts.js."""
    images = [image for image in (cuts.across, cuts.front, cuts.side) if image is not None]
    (low, high), (rows, columns) = (grey := window(images)), cuts.box
    least, most = (end([end(image) for image in (*images, cuts.coarse)]) for end in (np.min, np.max))
    reach = (
        max(min(least, low), low - SPARE * (high - low)),
        min(max(most, high), high + SPARE * (high - low)),
    )

    def packed(values: Array) -> dict[str, Any]:
        levels = np.rint(np.clip((values - reach[0]) / (reach[1] - reach[0]), 0, 1) * LEVELS).astype("<u2")
        return {"shape": values.shape, "levels": base64.b64encode(levels.tobytes()).decode()}

    middles = cuts.number, rows[len(rows) // 2], columns[len(columns) // 2]
    binning = max(len(rows) // cuts.coarse.shape[1], len(columns) // cuts.coarse.shape[2])
    places = [
        cuts.coarse_slices,
        *(
            _middles(side, count, binning)
            for side, count in zip(cuts.box, cuts.coarse.shape[1:], strict=True)
        ),
    ]
    panes, axes = [], []
    for axis, (name, image) in enumerate(zip(("Slice", "Row", "Column"), images, strict=False)):
        factor, within = math.ceil(max(image.shape) / LARGEST), f" of {span(cuts.slices)}" * bool(axis)
        shape = round(image.shape[1] / (image.shape[0] * (cuts.aspect if axis else 1)), 4)
        panes.append({"title": f"{name} {middles[axis]}{within}", "shape": shape, "pixels": image.shape[1]})
        axes.append(
            {"name": name, "within": within, "middle": middles[axis], "places": list(places[axis])}
            | {"binning": factor, "cut": packed(binned(image, factor))}
        )
    data = {"reach": list(map(float, reach)), "grey": grey, "axes": axes}
    return {"panes": panes, "grey": grey, "data": data | {"binning": binning, "coarse": packed(cuts.coarse)}}


def _middles(side: range, count: int, binning: int) -> range:
    """The number in the middle of each bin. A side that is shorter than a bin is not binned."""
    return side if count == len(side) else side[binning // 2 :: binning][:count]
