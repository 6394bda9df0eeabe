"""The report of `n2i reconstruct`: what was done to a scan, and whether it helped."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from n2i.report.cuts import Cuts, cuts_for_page
from n2i.report.page import write_page
from n2i.report.pictures import (
    SIGNED,
    Array,
    attenuation_label,
    binned,
    difference,
    embedded,
    error_window,
    window,
)
from n2i.report.tables import BLANK, Cell, Table
from n2i.report.verdict import Verdict, gaussian, span, verdict_on

if TYPE_CHECKING:
    from n2i.evaluation.erasure import Recovery
    from n2i.evaluation.exposure import Judgement
    from n2i.evaluation.halves import Halves
    from n2i.scans.scan import Residuals

RESULTS = {"learned": "Learned", "tv": "TV", "fbp": "FBP"}
VIEW_PIXELS = 6.5 * 2**20  # in the examples' pictures together, which then take under 9 MB
LARGEST = 1024  # pixels along a side; a larger image is binned, to keep the page openable
RAMP = "ram-lak"
LONGEST_LIST = 8  # that the settings show in full


class Band(NamedTuple):
    """A cut along the axis through some of the slices, at the middle row."""

    slices: range
    fbp: Array
    result: Array
    aspect: float
    row: int


@dataclass(frozen=True)
class ScanReport:
    """What the page shows.

    Attributes:
        title: The scan's path.
        examples: Up to three of (slice index, FBP, result).
        steps: The calibration, as (step, sentence, origin).
        curve: The rows of logs/metrics.csv.
        judgement: On views that training never saw. None if none were kept out.
        judged: The slices that it is about.
        recoveries: Of the features that were planted in the scan.
        halves: What two halves of the views say about each other.
        voxel: Its lengths along the axis, a column and a row, in `unit`.
        command: That repeats the run.
        residuals: Of the check of the geometry.
        scan_is_doubtful: Whether any of the warnings is about the scan's data or geometry.
    """

    title: str
    method: str
    examples: Sequence[tuple[int, Array, Array]] = ()
    steps: Sequence[tuple[str, str, str]] = ()
    warnings: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    curve: Sequence[Mapping[str, Any]] = ()
    judgement: "Judgement | None" = None
    judged: Sequence[int] = ()
    recoveries: Sequence["Recovery"] = ()
    halves: "Halves | None" = None
    slices_written: int = 0
    cuts: Cuts | None = None
    band: Band | None = None
    voxel: Sequence[float] = ()
    unit: str | None = None
    command: str | None = None
    residuals: "Residuals | None" = None
    scan_is_doubtful: bool = False

    @property
    def label(self) -> str:
        return RESULTS.get(self.method, self.method)

    @property
    def verdict(self) -> Verdict:
        if self.method == "fbp" and (
            self.settings.get("smooth") or self.settings.get("filter", RAMP) != RAMP
        ):
            return Verdict("plain", "This is smoothed FBP.", "Nothing was learned.")
        verdict = verdict_on(self.method, self.judgement, self.judged)
        return verdict.doubted() if self.scan_is_doubtful and self.judgement else verdict

    @property
    def resolutions(self) -> dict[str, float | None]:
        """Of "fbp" and "result", in `unit`."""
        pixel, found = self.voxel[-1] if self.voxel else 1.0, self.halves.resolutions if self.halves else {}
        return {name: period and float(f"{period * pixel:.3g}") for name, period in found.items()}


def write_scan_page(path: Path, report: ScanReport) -> None:
    judgement, views = report.judgement, list(_views(report))
    write_page(
        Path(path),
        "scan.html",
        report=report,
        title=Path(report.title).name or report.title,
        result=report.label,
        lead=views[0] if views and report.method != "fbp" else None,
        factors=_factors(judgement) if judgement else {},
        costs=_costs(report.recoveries),
        cuts=cuts_for_page(report.cuts) if report.cuts else None,
        label=attenuation_label(report.unit),
        window=window_sentence(report.settings),
        views=views,
        errors=_error_table(report.label, judgement) if judgement else None,
        recoveries=_recovery_table(report) if report.recoveries else None,
        halves=_halves(report.halves) if report.halves else None,
        geometry=_geometry_charts(report),
        training=_training_charts(report.curve),
        settings=dict(_flattened(report.settings)),
    )


def window_sentence(settings: Mapping[str, Any]) -> str | None:
    """Of a result in integers."""
    if not (clipped := settings.get("clipped")):
        return None
    (low, high), shares = settings["window"], [_share(clipped[end]) for end in ("below", "above")]
    return (
        f"The {settings['dtype']} values span --window {low:g}:{high:g}, which clips {shares[0]} of the "
        f"voxels below and {shares[1]} above."
    )


def _share(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-4 else "under 0.01%" if share else "none"


def _factors(judgement: "Judgement") -> dict[str, str]:
    """Without those that only reached the end of the search, which a reader would take for a gain."""
    factors = {"all": judgement.exposure_factor} | judgement.material_factors
    return {name: f"{factor:.2g}×" for name, factor in factors.items() if not judgement.is_bound(factor)}


def _costs(recoveries: Sequence["Recovery"]) -> list["Recovery"]:
    """Of each kind of feature, the size that fares worst beside smoothing."""
    worst_last = sorted(recoveries, key=lambda row: row.smoothed_fbp - row.result)
    return sorted({row.kind: row for row in worst_last}.values(), key=worst_last.index, reverse=True)


def _error_table(label: str, judgement: "Judgement") -> Table:
    labels = {
        "fbp": Cell("FBP"),
        "smoothed_fbp": Cell("Best smoothed FBP", f"({gaussian(judgement) or 'σ = 0'})"),
        "result": Cell(label),
    }
    errors, fbp = judgement.errors, judgement.errors["fbp"]
    rows = [
        [cell, Cell(f"{errors[key]:#.4g}"), Cell(f"{errors[key] / fbp:.1%}" if fbp else BLANK)]
        for key, cell in labels.items()
    ]
    return Table("errors", ["Image", "Error", "Of FBP's"], rows, [])


def _recovery_table(report: ScanReport) -> Table:
    rows = [
        [
            Cell(row.kind.capitalize(), f"{row.size} voxel{'s' * (row.size > 1)} wide"),
            Cell(str(row.features)),
            *(Cell(f"{share:.0%}", bold=share == max(row[-2:])) for share in row[-2:]),
        ]
        for row in report.recoveries
    ]
    return Table("recoveries", ["Feature", "Planted", report.label, "Best smoothed FBP"], rows, [])


def _halves(halves: "Halves") -> dict[str, Any]:
    grey = window([halves.mean])
    signed = error_window(grey)
    images = {"mean": embedded(halves.mean, grey), "map": embedded(halves.disagreement, signed, SIGNED)}
    return {"grey": grey, "signed": signed, **images}


def _geometry_charts(report: ScanReport) -> dict[str, str]:
    """Only where they have something to show, since they take longer than the rest of a small page."""
    shifts = report.settings.get("shifts")
    if not shifts and not (report.residuals and report.scan_is_doubtful):
        return {}
    from n2i.report.geometry_charts import embedded_panels

    return embedded_panels(report.residuals, shifts)


def _training_charts(curve: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    if not curve:
        return {}
    from n2i.report import charts  # a page without curves need not wait for matplotlib's figures

    return charts.losses([("", curve)])


def _views(report: ScanReport) -> Iterator[dict[str, Any]]:
    """The fullest slice comes first, since another may be all air."""
    compared = report.method != "fbp"
    examples = sorted(report.examples, key=lambda example: -np.nan_to_num(example[2]).std())
    pixels = max((min(np.size(image), LARGEST**2) for _, image, _ in examples), default=1) * (
        1 + 2 * compared
    )
    for index, fbp, result in examples[: int(VIEW_PIXELS // pixels)]:
        yield _view(f"Slice {index}", fbp, result, 1.0, compared)
    if band := report.band:
        title = f"Along the axis: row {band.row} of {span(band.slices)}"
        yield _view(title, band.fbp, band.result, band.aspect, compared)


def _view(title: str, fbp: Array, result: Array, aspect: float, compared: bool) -> dict[str, Any]:
    binning, shape = math.ceil(max(np.shape(fbp)) / LARGEST), _shape(fbp, aspect)
    fbp, result = binned(fbp, binning), binned(result, binning)
    grey = window([result if np.isfinite(result).any() else fbp])
    view = {
        "title": title,
        "binning": binning,
        "shape": shape,
        "grey": grey,
        "result": embedded(result, grey),
    }
    if compared:
        change = difference(fbp, result)
        reach = window([np.abs(change)])[1]
        view |= {"fbp": embedded(fbp, grey), "signed": (-reach, reach)}
        view["difference"] = embedded(change, (-reach, reach), SIGNED)
    return view


def _shape(image: Array, aspect: float) -> float:
    """Width over height, to scale."""
    rows, columns = np.shape(image)
    return round(columns / (rows * aspect), 4)


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple) and len(value) > LONGEST_LIST:
            yield f"{prefix}{key}", f"{value[0]}, {value[1]}, … {value[-1]} ({len(value)} values)"
        else:
            yield f"{prefix}{key}", BLANK if value is None else str(value)
