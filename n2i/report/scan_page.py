"""The report of `n2i reconstruct`: what was done to a scan, and whether it helped."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from n2i.report.page import write_page
from n2i.report.pictures import SIGNED, Array, binned, difference, embedded, window
from n2i.report.tables import BLANK, Cell, Table

if TYPE_CHECKING:
    from n2i.evaluation.erasure import Recovery

RESULTS = {"learned": "Learned", "tv": "TV", "fbp": "FBP"}
TIE = 0.001  # a smaller relative difference between two errors is called neither a gain nor a loss
LARGEST = 2048  # pixels along a side; a larger image is binned, to keep the page openable
LONGEST_LIST = 8  # that the settings show in full


class Cuts(NamedTuple):
    """The result from three sides, through its middle."""

    number: int
    across: Array  # the slice of that number
    slices: range  # that the other two pass through
    front: Array  # [slice, column], at the middle row
    side: Array  # [slice, row], at the middle column
    aspect: float  # the height of their pixels over the width


class Band(NamedTuple):
    """A cut along the axis through some of the slices, at the middle row."""

    slices: range
    fbp: Array
    result: Array
    aspect: float


@dataclass(frozen=True)
class ScanReport:
    """What the page shows.

    Attributes:
        title: The scan's path.
        examples: Up to three of (slice index, FBP, result).
        steps: The calibration, as (step, sentence, origin).
        curve: The rows of logs/metrics.csv.
        errors: Of "fbp", "smoothed_fbp" and "result": the ramp-weighted error on views that training never
            saw, their noise included. Empty if none were kept out.
        held_views: How many such views there were.
        smoothing: σ in pixels of the best smoothed FBP, within a slice.
        axial_smoothing: Its σ in slices, along the axis.
        recoveries: Of the features that were planted in the scan.
        voxel: Its lengths along the axis, a column and a row, in `unit`.
    """

    title: str
    method: str
    examples: Sequence[tuple[int, Array, Array]] = ()
    steps: Sequence[tuple[str, str, str]] = ()
    warnings: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    curve: Sequence[Mapping[str, Any]] = ()
    errors: Mapping[str, float] = field(default_factory=dict)
    held_views: int = 0
    smoothing: float = 0.0
    axial_smoothing: float = 0.0
    recoveries: Sequence["Recovery"] = ()
    slices_written: int = 0
    cuts: Cuts | None = None
    band: Band | None = None
    voxel: Sequence[float] = ()
    unit: str | None = None

    @property
    def label(self) -> str:
        return RESULTS.get(self.method, self.method)


def verdict(report: ScanReport) -> str:
    """Whether the method helped, in plain sentences."""
    _, headline, reason = _verdict(report)
    return f"{headline} {reason}"


def write_scan_page(path: Path, report: ScanReport) -> None:
    style, headline, reason = _verdict(report)
    write_page(
        Path(path),
        "scan.html",
        report=report,
        title=Path(report.title).name or report.title,
        result=report.label,
        style=style,
        headline=headline,
        reason=reason,
        cuts=_cuts(report.cuts) if report.cuts else None,
        views=list(_views(report)),
        errors=_error_table(report) if report.errors else None,
        recoveries=_recovery_table(report) if report.recoveries else None,
        training=_training_charts(report.curve),
        settings=dict(_flattened(report.settings)),
    )


def _verdict(report: ScanReport) -> tuple[str, str, str]:
    """A style for the page, a headline and its reason."""
    if report.method == "fbp":
        return "plain", "This is plain FBP.", "Nothing was learned, and no noise was removed."
    subject = "Learning" if report.method == "learned" else report.label
    baseline, result = _baseline(report), report.errors.get("result")
    if result is not None and not math.isfinite(result):
        return "bad", f"{subject} did not help.", "The result's error is not finite. Use --method fbp."
    if result is None or baseline is None:
        reason = "No views were kept out to compare it with FBP, so judge it by the images."
        return "plain", "The result was not checked.", reason
    smoothed = baseline == "smoothed_fbp" and (report.smoothing or report.axial_smoothing)
    name = f"the best smoothed FBP (a Gaussian of {_sigma(report)})" if smoothed else "plain FBP"
    change = result / report.errors[baseline] - 1
    views = f"On views kept out of the fit ({report.held_views}), the result's error is"
    if change < -TIE:
        return "good", f"{subject} helped.", f"{views} {-change:.1%} below that of {name}."
    amount = f"{change:.1%} above" if change > TIE else "about the same as"
    return "bad", f"{subject} did not help.", f"{views} {amount} that of {name}. Prefer that simpler image."


def _sigma(report: ScanReport) -> str:
    along = f", and {report.axial_smoothing:.2g} along the axis" if report.axial_smoothing else ""
    return f"σ = {report.smoothing:.2g} pixels{along}"


def _baseline(report: ScanReport) -> str | None:
    """The better of the two FBPs."""
    known = [key for key in ("fbp", "smoothed_fbp") if 0 < report.errors.get(key, math.nan) < math.inf]
    return min(known, key=report.errors.__getitem__, default=None)


def _error_table(report: ScanReport) -> Table:
    labels = {
        "fbp": Cell("FBP"),
        "smoothed_fbp": Cell("Best smoothed FBP", f"({_sigma(report)})"),
    }
    if report.method != "fbp":
        labels["result"] = Cell(report.label)
    errors = {key: report.errors[key] for key in labels if key in report.errors}
    least, fbp = min(filter(math.isfinite, errors.values()), default=None), errors.get("fbp")
    rows = [
        [
            labels[key],
            Cell(f"{error:#.4g}", bold=error == least),
            Cell(f"{error / fbp:.1%}" if fbp else BLANK),
        ]
        for key, error in errors.items()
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


def _training_charts(curve: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    if not curve:
        return {}
    from n2i.report import charts  # a page without curves need not wait for matplotlib's figures

    return charts.losses([("", curve)])


def _cuts(cuts: Cuts) -> dict[str, Any]:
    binning, middle = math.ceil(max(cuts.across.shape) / LARGEST), len(cuts.across) // 2
    grey, span = window([cuts.across, cuts.front, cuts.side]), _span(cuts.slices)
    shown = {
        f"Slice {cuts.number}": (cuts.across, 1.0),
        f"Row {middle} of {span}": (cuts.front, cuts.aspect),
        f"Column {middle} of {span}": (cuts.side, cuts.aspect),
    }
    panes = [
        (title, embedded(binned(image, binning), grey), _shape(image, aspect))
        for title, (image, aspect) in shown.items()
    ]
    return {"panes": panes, "grey": grey, "binning": binning}


def _views(report: ScanReport) -> Iterator[dict[str, Any]]:
    compared = report.method != "fbp"
    spreads = [float(np.nan_to_num(result).std()) for *_, result in report.examples]
    for number, (index, fbp, result) in enumerate(report.examples):
        fullest = bool(number == np.argmax(spreads))  # another may be all air
        yield _view(f"Slice {index}", fbp, result, 1.0, compared) | {"fullest": fullest}
    if band := report.band:
        title = f"Along the axis: row {band.fbp.shape[1] // 2} of {_span(band.slices)}"
        yield _view(title, band.fbp, band.result, band.aspect, compared) | {"fullest": False}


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
        change = difference(result, fbp)
        reach = window([np.abs(change)])[1]
        view |= {"fbp": embedded(fbp, grey), "signed": (-reach, reach)}
        view["difference"] = embedded(change, (-reach, reach), SIGNED)
    return view


def _shape(image: Array, aspect: float) -> float:
    """Width over height, to scale."""
    rows, columns = np.shape(image)
    return round(columns / (rows * aspect), 4)


def _span(slices: range) -> str:
    return f"slices {slices[0]} to {slices[-1]}"


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple) and len(value) > LONGEST_LIST:
            yield f"{prefix}{key}", f"{value[0]}, {value[1]}, … {value[-1]} ({len(value)} values)"
        else:
            yield f"{prefix}{key}", BLANK if value is None else str(value)
