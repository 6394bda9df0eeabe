"""The networks' images of a measured scan, side by side, and a table of how well they agree."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from n2i.evaluation import paper
from n2i.evaluation.generalisation import Images, agreement
from n2i.report.gallery import Gallery, gallery
from n2i.report.pictures import Array, window
from n2i.report.tables import BLANK, Cell, Table


class Generalisation(NamedTuple):
    description: str
    gallery: Gallery
    table: Table


def generalisation_section(images: Images) -> Generalisation:
    fbp, models, inside = images.fbp, images.models, images.inside
    shown = [("FBP", "", fbp), *((paper.label(name), "", image) for name, image in models)]
    if images.reference is not None:
        caption = "" if images.reference_row is None else f"slice {images.reference_row}"
        shown.insert(1, ("The data set's own", caption, images.reference))
    low, high = window([fbp[inside]])
    grey = (0.0, high) if high > 0 else (low, high)
    masked = [(label, caption, np.where(inside, image, 0)) for label, caption, image in shown]
    table = _pairwise([(name, image[inside]) for name, image in [*models, ("fbp", fbp)]], grey[1] - grey[0])
    return Generalisation(images.description, gallery("", masked, grey), table)


def _pairwise(images: list[tuple[str, Array]], data_range: float) -> Table:
    cells, records = {}, []
    for (i, (first, a)), (j, (second, b)) in itertools.combinations(enumerate(images), 2):
        psnr = agreement(a, b, data_range)
        published = paper.PAIRWISE_PSNR.get(frozenset({first, second}))
        text = f"{psnr:.2f}" if math.isfinite(psnr) else "equal" if psnr > 0 else "not finite"
        cells[i, j] = Cell(text, f"({published:.2f})" if published else "")
        pair = {"first": first, "second": second}
        records.append(pair | {"psnr": psnr, "paper_psnr": published, "data_range": data_range})
    labels = [paper.label(name) for name, _ in images]
    rows = [
        [Cell(label), *(cells.get((i, j), Cell(BLANK)) for j in range(1, len(labels)))]
        for i, label in enumerate(labels[:-1])
    ]
    notes = [
        f"PSNR between two reconstructions inside the scanned circle, with a data range of {data_range:.3g}: "
        "from zero to the FBP's 99.9th percentile. It measures agreement, not accuracy."
    ]
    if any(record["paper_psnr"] for record in records):
        notes.append("In brackets: the paper's figures, on a measured walnut, with an unstated data range.")
    return Table("generalisation", ["PSNR (dB)", *labels[1:]], rows, records, notes)
