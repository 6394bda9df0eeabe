"""The last word of the check: what the geometry that is used leaves unexplained, and where."""

import math

import numpy as np

from n2i.scans.calibration.axis.tilt import Line
from n2i.scans.calibration.check.motion import LEAST_SHIFT, shift_across
from n2i.scans.calibration.check.small_copy import SmallCopy, clear_sides, shows_object
from n2i.scans.calibration.check.trial import AxisFit
from n2i.scans.calibration.check.turn import Turn
from n2i.scans.calibration.realigned import at_columns
from n2i.scans.calibration.sampling import Sample
from n2i.scans.frames import Floats
from n2i.scans.raw import RawScan, Step, named_runs
from n2i.scans.scan import Residuals
from n2i.scans.settings import ScanSettings

PLOTTED_COLUMNS = 64


def summarise(sample: Sample, turn: Turn, axis: Line, raw: RawScan, given: ScanSettings) -> Residuals | None:
    """With the `axis` that is used. If a warning names other angles already, it adds none."""
    if (fit := turn.fit) is None:
        raw.steps.append(Step("Geometry check", "None: the scan has too few views or columns.", "assumed"))
        return None
    copy, sinogram, width = fit.copy, sample.sinogram, fit.geometry.detectors
    if abs(axis.column - copy.geometry.axis_column) > 1 / copy.frequency / 4:
        copy = SmallCopy(fit.geometry.replace(center=axis.column), clear_sides(sinogram), fit.yaw)
    places = np.arange(width)[None] - copy.geometry.axis_column
    moved = zip(sample.values[:, None], sample.rows, strict=True)
    rows = np.concatenate([at_columns(y, places + axis.at(row)) for y, row in moved])
    reduced = copy.reduced(rows)
    residual = copy.residual(reduced)
    misfit = copy.misfit(rows.mean(axis=0), residual.mean(axis=0))
    whole = float(np.sum(reduced.mean(axis=0) ** 2)) + 1e-30

    def shares(squares: Floats) -> Floats:
        return np.sqrt(squares / (squares.mean() + 1e-30) * misfit.total / whole).astype(np.float32)

    left, noise = math.sqrt(misfit.total / whole), math.sqrt(misfit.noise / whole)
    finding = f"A small copy, reconstructed and projected again, leaves {100 * left:.2g}% of the views"
    finding += f"; noise alone would leave {100 * noise:.2g}%. "
    if fit.fails or len(fit.outliers):
        finding += "The geometry does not explain the views."
        raw.warnings += [] if turn.doubted else [_unexplained(fit, given)]
    elif not shows_object(sinogram):
        finding += "No object stands out of the noise, so that tells little."
    elif misfit.total - misfit.noise <= misfit.chance:
        finding += "That is all noise."
    else:
        distance = max(0.1, math.sqrt((misfit.total - misfit.noise) / misfit.slopes))
        finding += f"The rest is no more than a shift of {distance:.1f} columns would leave."
    if given.align is False and (shift := shift_across(fit)) > 2 * LEAST_SHIFT:
        raw.warnings.append(f"The views seem to move, by {shift:.1f} columns or more. Leave --no-align out.")
    raw.steps.append(Step("Geometry check", finding, "measured"))
    mean, by_row = residual.mean(axis=0), np.sqrt(np.sum(residual**2, axis=(1, 2)) / whole)
    return Residuals(
        by_view=shares(np.sum(mean**2, axis=1)),
        by_column=shares(np.sum(copy.on_columns(mean, min(width, PLOTTED_COLUMNS)) ** 2, axis=0)),
        by_row=dict(zip(sample.rows, by_row.tolist(), strict=True)),
        noise=noise,
    )


def _unexplained(fit: AxisFit, given: ScanSettings) -> str:
    if len(fit.outliers):
        angles = np.degrees(fit.geometry.angles)
        where = named_runs(fit.outliers, lambda view: f"{angles[view]:.4g}°")
        return (
            f"The geometry does not explain the views at {where}, and none of the usual mistakes accounts "
            "for it. If the sinogram in `n2i inspect` shows faulty frames there, give --skip_views. If not, "
            "the image is likely wrong: check how far it turned, the order of the files and their angles, "
            "and whether the object moved."
        )
    share = min(1.0, math.sqrt(fit.misfit.excess / fit.misfit.signal))
    jumps = fit.misfit.rough > fit.misfit.changing / 2
    causes = ["the order of the files and their angles", "an object that moved or changed"]
    causes.insert(2 if jumps else 0, "how far it turned")
    causes += ["the distances"] * bool(fit.geometry.divergence)
    causes += ["an axis that runs along the rows (--horizontal_axis)"] * (not given.horizontal_axis)
    return (
        f"The geometry does not explain the views: {share:.0%} of what changes in them fits no object, and "
        "none of the usual mistakes accounts for it. The image is likely wrong. Check "
        f"{', '.join(causes)}, and the flats."
    )
