"""The report on a batch or a time series: one slice of each member, and the way to its own report."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from n2i.report.page import write_page
from n2i.report.pictures import Array, attenuation_label, binned, embedded, window
from n2i.report.scan_page import window_sentence

THUMBNAIL = 320  # pixels along a side, at most
PAGE_PIXELS = 10**7  # in all the pictures


class Card(NamedTuple):
    """One member. It has an image once it is done.

    Attributes:
        number: Of the slice that is shown.
        scale: Members that have the same share a grey scale.
        verdict: Its first sentences.
        oddities: How it differs from most of the others.
    """

    name: str
    failure: str | None = None
    has_report: bool = False
    image: Array | None = None
    number: int = 0
    unit: str | None = None
    scale: object = None
    verdict: Sequence[str] = ()
    settings: Mapping[str, Any] = {}
    warnings: Sequence[str] = ()
    oddities: Sequence[str] = ()


def thumbnail(image: Array, most: float = THUMBNAIL) -> Array:
    return binned(image, math.ceil(max(image.shape) / most))


def write_batch_page(
    path: Path, title: str, entries: Sequence[Card], settings: Mapping[str, Any], common: Sequence[str] | None
) -> None:
    """`common` are the warnings of a time series, whose times share them. A batch of scans has None."""
    alike: dict[object, list[Array]] = defaultdict(list)
    side = math.sqrt(PAGE_PIXELS / len(entries))
    for entry in entries:
        alike[entry.scale] += [] if entry.image is None else [entry.image]
    greys = {scale: window(images) for scale, images in alike.items() if images}
    cards = [
        {
            "entry": entry,
            "link": f"{quote(entry.name, errors='replace')}/report.html" if entry.has_report else None,
            "image": entry.image is not None and embedded(thumbnail(entry.image, side), greys[entry.scale]),
            "grey": greys.get(entry.scale),
            "label": attenuation_label(entry.unit),
        }
        for entry in entries
    ]
    write_page(
        path,
        "batch.html",
        path_name=title,
        title=Path(title).name or title,
        cards=cards,
        common=common,
        window=window_sentence(settings),
    )
