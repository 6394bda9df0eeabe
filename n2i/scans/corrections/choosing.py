"""Which corrections a scan gets: the stages, in order, and the settings that give them again."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.physics.angles import angle_order
from n2i.scans.calibration.air import doubts
from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.calibration.placement import Placement
from n2i.scans.corrections import blur, zingers
from n2i.scans.corrections.hardening import Hardening, fit_hardening
from n2i.scans.corrections.phase import find_paganin
from n2i.scans.corrections.rings import stripes
from n2i.scans.corrections.rings.nonlinear import nonlinear_columns, repair_nonlinear
from n2i.scans.corrections.scatter import find_scatter
from n2i.scans.corrections.survey import Part, Survey
from n2i.scans.frames import Array, Mask
from n2i.scans.raw import RawScan, Step, named_runs, origin_of
from n2i.scans.settings import MAX_BLUR, ScanSettings
from n2i.scans.stages import Stage

BLURRED = 0.4  # the correlation of the noise from which --deblur is worth a mention
ONE_MATERIAL = 0.06  # the most that its attenuation may vary, after the fit


@dataclass(frozen=True)
class Zingers:
    margin = zingers.MARGIN

    def __call__(self, block: Array, rows: range) -> Array:
        return zingers.remove_zingers(block)

    def replaces(self, block: Array, rows: range) -> Mask:
        return zingers.find_zingers(block)


@dataclass(frozen=True)
class Nonlinear:
    placed: Placement
    scale: float

    margin, needs_all_views = 0, True

    def __call__(self, block: Array, rows: range) -> Array:
        return repair_nonlinear(block, _axes(self.placed, rows), self.scale)

    def replaces(self, block: Iterable[Array], rows: Sequence[int]) -> Mask:
        axes = _axes(self.placed, rows)
        faulty = [nonlinear_columns(y, axis, self.scale) for y, axis in zip(block, axes, strict=True)]
        return np.array(faulty)[:, None]


@dataclass(frozen=True)
class Rings:
    placed: Placement
    found: stripes.Stripes

    margin, needs_all_views = stripes.MARGIN, True

    def __call__(self, block: Array, rows: range) -> Array:
        return self.found.remove(block, _axes(self.placed, rows))


def find_corrections(
    attenuation: Attenuation,
    survey: Survey,
    placed: Placement,
    truncated: bool,
    raw: RawScan,
    given: ScanSettings,
) -> tuple[list[Stage], dict[str, Any]]:
    """The stages that follow the attenuation. It overwrites the survey's rows."""
    raw.warnings += doubts(attenuation, survey.spread.y, given)
    scatter = find_scatter(attenuation, survey.plane, placed.geometry, truncated, raw, given.scatter)
    if scatter:
        survey = survey.after(scatter)
    path, scale = attenuation.source, survey.scale
    nonlinear = _find_nonlinear(survey, Nonlinear(placed, scale), given.nonlinear, raw.steps)
    rings = _find_stripes(survey, placed, scale, given.stripes, raw.steps)
    deblur = _find_blur(survey.band, placed, given.deblur, raw.steps)
    paganin, settings = find_paganin(path, placed, raw, given) if given.paganin else (None, {})
    hardening = _find_hardening(survey.plane, placed, truncated, raw, given)
    spots = Zingers() if survey.zingers else None
    stages: list[Stage | None] = [spots, scatter, nonlinear, rings, deblur, paganin, hardening]
    return list(filter(None, stages)), settings | {
        "values": attenuation.values,
        "air": attenuation.air,
        "scatter": scatter and scatter.level,
        "zingers": survey.zingers,
        "interpolate_flats": attenuation.in_time is not None,
        "flux_normalisation": np.ndim(attenuation.offset) > 0,
        "nonlinear": nonlinear is not None,
        "stripes": rings is not None,
        "deblur": deblur and deblur.across,
        "beam_hardening": hardening and list(hardening.coefficients),
    }


def _find_nonlinear(
    survey: Survey, stage: Nonlinear, given: bool | None, steps: list[Step]
) -> Nonlinear | None:
    if given is False:
        steps.append(Step("Nonlinear pixels", "Left as they are.", "given"))
        return None
    parts = (survey.band, survey.spread, survey.plane)
    examined = {row: sinogram for rows, y in parts for row, sinogram in zip(rows, y, strict=True)}
    faulty = stage.replaces(examined.values(), list(examined))[:, 0]
    finding = "None in the rows examined."
    if faulty.any():
        named = named_runs(np.flatnonzero(faulty.any(axis=0)))
        finding = (
            f"{faulty.sum():,} of the {faulty.size:,} pixels examined err by changing amounts (columns: "
            f"{named}). Each is interpolated from its neighbours in the same view."
        )
        for rows, y in parts:
            y[:] = stage(y, rows)
    steps.append(Step("Nonlinear pixels", finding, origin_of(given)))
    return stage if given or faulty.any() else None


def _find_stripes(
    survey: Survey, placed: Placement, scale: float, given: bool | None, steps: list[Step]
) -> Rings | None:
    origin = origin_of(given)
    _, views, columns = survey.band.y.shape
    if given is False or views < stripes.FEWEST_VIEWS or columns < stripes.FEWEST_COLUMNS:
        small = "The scan is too small to tell them from the object."
        steps.append(Step("Stripes", "Left as they are." if given is False else small, origin))
        return None
    order = angle_order(placed.geometry)
    found = stripes.Stripes.measure(survey.band.y, _axes(placed, survey.band.rows), order, scale)
    elsewhere = found.highest_band(survey.spread.y, _axes(placed, survey.spread.rows))
    rms, peak = found.rms / scale, max(found.peak, elsewhere) / scale
    remove = bool(given or rms > stripes.WORTH_REMOVING_RMS or peak > stripes.WORTH_REMOVING_PEAK)
    finding = f"{rms:.1%} of the signal in the typical pixel" + ", and drifting" * found.drift
    finding += f"; up to {peak:.1%} in those that stand out. " if peak else ". "
    if remove:
        finding += "Each pixel's offset is measured, and subtracted from all views."
    elif max(rms, peak) >= 5e-4:
        finding += "Too faint for a filter to help."
    else:
        finding = "None above the noise."
    steps.append(Step("Stripes", finding, origin))
    return Rings(placed, found) if remove else None


def _find_blur(
    band: Part, placed: Placement, given: float | str | None, steps: list[Step]
) -> blur.Deblur | None:
    if given == "wide":
        given = "auto" if blur.is_wide(band.y, angle_order(placed.geometry)) else None
    if given is None or given == "auto":
        correlation = blur.noise_correlation(band.y, angle_order(placed.geometry))
        if correlation is None:
            if given:
                raise InputError(
                    "--deblur auto measures the blur by the noise, and this scan has too little of it, or "
                    "too few views or columns. Give the blur's σ in pixels, such as 0.7."
                )
            return None
        width = blur.blur_width(correlation)
        finding = f"Neighbours' noise correlates by {correlation:.2f}: a blur of σ = {width:g} pixels."
        fate = "It is undone in each view." * (width > 0) if given else "It is left: --deblur auto undoes it."
        if given or correlation > BLURRED:
            steps.append(Step("Detector blur", f"{finding} {fate}".strip(), "measured"))
    else:
        width = float(given)
        finding = f"A blur of σ = {width:g} pixels is undone in each view." if width else "Left as it is."
        steps.append(Step("Detector blur", finding, "given"))
    down = min(MAX_BLUR, width / placed.aspect) if placed.rows > 1 else 0.0
    return blur.Deblur(width, down) if given and width else None


def _find_hardening(
    plane: Part, placed: Placement, truncated: bool, raw: RawScan, given: ScanSettings
) -> Hardening | None:
    if given.beam_hardening is None:
        return None
    thickest = int(plane.y.mean(axis=(1, 2)).argmax())
    row, sinogram = plane.rows[thickest], plane.y[thickest]
    if not (isinstance(given.beam_hardening, str) and given.beam_hardening == "auto"):
        stage = Hardening.parse(given.beam_hardening)
        if not stage.rises(highest := max(float(np.percentile(sinogram, 99.9)), 1e-3)):
            raise InputError(
                f"--beam_hardening: {stage} falls before y = {highest:.3g}, which the scan reaches. Give the "
                "coefficients of y, y², … in that order."
            )
        raw.steps.append(Step("Beam hardening", f"Each line integral y becomes {stage}.", "given"))
        return stage
    if truncated:
        raise InputError(
            "--beam_hardening auto needs the whole object, and this one is wider than the detector. Give the "
            "coefficients of y, y², …, as measured on a smaller piece."
        )
    stage, uneven = fit_hardening(sinogram, placed.geometry.replace(center=placed.axis.at(row)))
    finding = f"Each line integral y becomes {stage}, which leaves row {row} even to {uneven:.1%}."
    raw.steps.append(Step("Beam hardening", finding, "measured"))
    if uneven > ONE_MATERIAL:
        raw.warnings.append(
            f"--beam_hardening auto takes the object for one material, but it varies by {uneven:.0%}. If "
            "that is more than noise, the fit is wrong: give the coefficients instead."
        )
    return stage


def _axes(placed: Placement, rows: Sequence[int]) -> NDArray[np.float64]:
    return np.array([placed.axis.at(row) for row in rows])
