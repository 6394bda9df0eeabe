"""The report on a dynamic scan: one slice at each time, and the way to that time's own report."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from n2i.report.page import write_page
from n2i.report.pictures import Array, binned, embedded, window

THUMBNAIL = 320  # pixels along a side, at most


class TimePoint(NamedTuple):
    time: int
    folder: str
    number: int  # of the slice
    image: Array
    verdict: str


def thumbnail(image: Array) -> Array:
    return binned(image, math.ceil(max(image.shape) / THUMBNAIL))


def write_series_page(path: Path, title: str, points: Sequence[TimePoint], warnings: Sequence[str]) -> None:
    grey = window([point.image for point in points])
    write_page(
        path,
        "series.html",
        path_name=title,
        title=Path(title).name or title,
        warnings=warnings,
        grey=grey,
        points=[(point, embedded(point.image, grey), point.verdict.partition(". ")[0]) for point in points],
    )
