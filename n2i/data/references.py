"""What a measured scan is scored against: a better image of its object, or else views that were held out."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d
from torch.utils.data import Dataset

from n2i.data.batches import Batches, Group
from n2i.data.measured import Rows
from n2i.errors import InputError
from n2i.fingerprints import fingerprint
from n2i.physics.geometry import Geometry
from n2i.physics.support import scanned_circle
from n2i.physics.transform import RayTransform
from n2i.scans import is_scan, read_scan
from n2i.scans.working import fit_to, working_scan

Choice = Literal["auto", "fbp", "held_out"]
OWN, HIGH_DOSE, FULL = "the data set's own reconstruction", "the FBP of mode 2", "the full scan's FBP"
HELD_OUT = "held-out views"
POOL = 4  # pixels averaged each way before an image's peak is taken, which would otherwise be its noise's


class ScanReference(NamedTuple):
    """Of one scan, of which a method gets the views `used`."""

    kind: str
    whole: Rows
    used: Rows
    high_dose: Path | None = None

    @property
    def shares_all_views(self) -> bool:
        """Whether it was made from nothing more than the method gets."""
        return self.kind in (OWN, FULL) and self.used.geometry.views == self.whole.geometry.views

    def stamp(self) -> list[object]:
        own = zlib.crc32(image.tobytes()) if (image := _own_image(self.whole)) is not None else None
        high_dose = self.high_dose and fingerprint([self.high_dose / "sinogram.tif"], self.high_dose)
        return [self.kind, own if self.kind == OWN else None, high_dose]

    def image(self, row: int) -> Tensor:
        """On the grid that the methods use, with NaN where it knows nothing."""
        whole, size = self.whole, self.whole.geometry.image_size
        if self.kind == OWN:
            image = _own_image(whole)
        elif self.high_dose:
            scan = working_scan(read_scan(self.high_dose))
            image = _fbp(torch.tensor(scan.sinograms[row]), scan.geometry).numpy()
        else:
            image = _fbp(torch.tensor(np.asarray(whole.sinograms[row], np.float32)), whole.geometry).numpy()
        assert image is not None
        known = torch.tensor(fit_to(np.ones_like(image), size) > 0) & _field(whole)
        return torch.tensor(fit_to(image, size)).where(known, math.nan)


def references(wholes: Sequence[Rows], used: Sequence[Rows], choice: Choice) -> list[ScanReference]:
    """Images for all scans, or held-out views for all, since the two kinds of score have no mean."""
    if choice not in ("auto", "fbp", "held_out"):
        raise InputError(f"data.reference is {choice!r}. Give auto, fbp or held_out.")
    sources, found = {each.scan.path.resolve() for each in wholes if each.scan}, []
    for whole, part in zip(wholes, used, strict=True):
        high_dose = _high_dose(whole, sources) if choice == "auto" else None
        has_own = choice == "auto" and _own_image(whole) is not None
        found.append(
            ScanReference(HIGH_DOSE if high_dose else OWN if has_own else FULL, whole, part, high_dose)
        )
    has_none = all(each.kind == FULL and each.shares_all_views for each in found)
    if choice == "held_out" or (choice == "auto" and has_none):
        return [each._replace(kind=HELD_OUT, high_dose=None) for each in found]
    return found


@dataclass
class Referenced(Dataset[list[Group]]):
    """Test batches with each slice's reference as its truth, or else with their held views kept out."""

    batches: Batches
    references: dict[str, ScanReference]  # by the scan's name

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, number: int) -> list[Group]:
        return [self._referenced(single) for group in self.batches[number] for single in group.singles()]

    def _referenced(self, single: Group) -> Group:
        name, _, row = single.names[0].rpartition("/")
        reference = self.references[name]
        if reference.kind == HELD_OUT:
            image = _fbp(single.sinogram[0], single.geometry) * _field(reference.whole)
        else:
            image = reference.image(int(row))
            single = single._replace(truth=image[None], kept_out=False)
        peak = avg_pool2d(image.nan_to_num()[None], min(POOL, len(image))).abs().max()
        return single._replace(extras={"data_range": peak.where(peak > 0, 1.0)[None]})


def _fbp(y: Tensor, geometry: Geometry) -> Tensor:
    return RayTransform(geometry).fbp(y)


def _field(rows: Rows) -> Tensor:
    """The circle that the measured columns sweep."""
    if rows.scan is None or not (weights := rows.scan.weights[rows.rows[0], :1][0]).any():
        return scanned_circle(rows.geometry)
    first, last = np.flatnonzero(weights)[[0, -1]].tolist()
    measured = rows.geometry.replace(detectors=last + 1 - first, center=rows.geometry.axis_column - first)
    return scanned_circle(measured)


def _own_image(rows: Rows) -> np.ndarray | None:
    """Only if it is of the one row in use, and has our pixels."""
    own, geometry = rows.scan.reference if rows.scan else None, rows.geometry
    if not own or list(rows.rows) != [own.row] or (len(own.image) - geometry.image_size) % 2:
        return None
    return own.image if math.isclose(own.pixel_size, geometry.pixel_size, rel_tol=1e-4) else None


def _high_dose(rows: Rows, sources: set[Path]) -> Path | None:
    """2DeteCT scans each slice in three modes, of which the second is its reference. It must not train."""
    if not rows.scan or rows.scan.format != "2DeteCT":
        return None
    beside = rows.scan.path.resolve().with_name("mode2")
    return beside if beside not in sources and is_scan(beside) else None
