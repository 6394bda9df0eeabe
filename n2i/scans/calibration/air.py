"""The level of air: the zero of the line integrals, for the whole scan or for each view."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.scans.calibration.attenuation import Attenuation
from n2i.scans.calibration.margins import BOTH_SIDES, air_columns, noise_level, value_range
from n2i.scans.frames import ALL, Array, binned
from n2i.scans.raw import Origin, Step, origin_of
from n2i.scans.settings import ScanSettings

AIR_AGREEMENT = 0.02  # a stated air level stands if the margins are this close to it
# Parts of the signal's range. The beam of TomoPy's tooth wanders by less than half of the first.
LEAST_DRIFT = 0.005
NEAR_THE_FLATS = 0.15  # margins that never come this close to the flats are no air
OTHER_EXPOSURE = 0.1  # as a line integral: more than a beam drifts by
OPAQUE = 5.0  # a scan whose thinnest ray is darker had no beam
BLOCKS = 12  # along each side of a sinogram, whose means show an object through any noise


def with_air(
    attenuation: Attenuation,
    sample: Array,
    sides: Sequence[int],
    stated: float | None,
    given: ScanSettings,
    steps: list[Step],
) -> Attenuation:
    """Set the level of air, where neither a flat nor the file has set it, or the beam has changed since.

    `sample` is what `attenuation` makes of some rows, and `sides` are the margins that may see air.
    """
    logged = attenuation.values == "line_integrals"
    air = "margins" if given.air is None and given.flux_normalisation else given.air
    if air is None and logged:
        return attenuation
    sinogram = _mean_row(attenuation, sample)
    columns = air_columns(sinogram, sides)
    if given.air is None and attenuation.flat is not None and not logged:
        return _flux_normalised(attenuation, sinogram, columns, given.flux_normalisation, steps)
    origin: Origin = "given"
    finding = ""
    if air is None:
        stated = 1.0 if attenuation.values == "transmission" else stated
        air, finding, origin = _guess_air(
            sinogram, columns, stated, may_drift=given.flux_normalisation is None
        )
    if isinstance(air, str):
        offset = _each_view(attenuation, sinogram, columns)
        finding = f"Taken for each view from {len(columns)} columns of air in its margins."
    elif logged or air > 0:
        air, offset = float(air), np.asarray(air if logged else -math.log(air), np.float32)
        finding = f"Air reads {air:.6g}{finding}."
    else:
        raise InputError(f"--air is {air:g}. Give the count of an unattenuated ray, above zero.")
    steps.append(Step("Air level", finding, origin))
    return dataclasses.replace(attenuation, air=air, offset=offset)


def doubts(attenuation: Attenuation, sample: Array, given: ScanSettings) -> list[str]:
    """Warnings of line integrals [row, view, column] that show no object, or whose flats do not fit."""
    sinogram = _mean_row(attenuation, sample)
    low, high = value_range(sinogram)
    sizes = [max(1, length // BLOCKS) for length in sinogram.shape]
    blocks = binned(binned(sinogram, sizes[0], 0), sizes[1])
    has_flats = attenuation.flat is not None and attenuation.values != "line_integrals"
    noise = noise_level(sinogram)
    is_blank = blocks.std() <= 1.5 * noise / math.sqrt(math.prod(sizes)) + 1e-6 * abs(high)
    if is_blank or (has_flats and low > OPAQUE):
        return [
            "The rows examined show no object: all counts are the same, but for noise. Check that the "
            "shutter was open, and the object in the beam."
        ]
    is_settled = given.air is not None or given.flux_normalisation is not None or np.any(attenuation.offset)
    if is_settled or not has_flats:
        return []
    if (brightest := float(blocks.mean(axis=0).min())) < -OTHER_EXPOSURE:
        return [
            f"The projections are up to {math.exp(-brightest):.3g} times as bright as the flats, which may "
            "have had a shorter exposure. Give the ratio of the exposures as --air."
        ]
    margins = [sinogram[:, air_columns(sinogram, [side])] for side in BOTH_SIDES]
    if not all(margin.size for margin in margins):
        return []
    levels = binned(np.array([margin.mean(axis=1) for margin in margins]), sizes[0])
    chance = 6 * noise / math.sqrt(sizes[0] * margins[0].shape[1])
    if levels.min() > OTHER_EXPOSURE and np.ptp(levels) < AIR_AGREEMENT * (high - low) + chance:
        return [
            f"The margins are as level as air, but read {math.exp(-levels.mean()):.0%} of the flats. If the "
            "flats had a longer exposure, give --flux_normalisation. If the object stands in a bath, give "
            "--no-flux_normalisation."
        ]
    return []


def _mean_row(attenuation: Attenuation, sample: Array) -> Array:
    """Of the rows and the columns that see the beam."""
    live = sample.any(axis=(1, 2))
    return np.asarray(sample[live if live.any() else ALL, :, attenuation.unmeasured.lit].mean(axis=0))


def _flux_normalised(
    attenuation: Attenuation,
    sinogram: Array,
    columns: NDArray[np.intp],
    given: bool | None,
    steps: list[Step],
) -> Attenuation:
    """After the flats air should read zero. Where it does not, the flux drifts, or flickers."""
    normalise = bool(len(columns)) and _has_changed(sinogram, columns) if given is None else given
    finding = "The flux is as in the flats." if len(columns) else "No margin of air shows the flux."
    if normalise:
        offset = _each_view(attenuation, sinogram, columns)
        attenuation = dataclasses.replace(attenuation, offset=offset)
        finding = (
            f"The flux is {math.exp(-offset.max()):.0%} to {math.exp(-offset.min()):.0%} of the flats'. Each "
            f"view is normalised by {len(columns)} columns of air in its margins."
        )
    elif given is not None:
        finding = "The flux is taken to be that of the flats."
    steps.append(Step("Flux normalisation", finding, origin_of(given)))
    return attenuation


def _has_changed(sinogram: Array, columns: NDArray[np.intp]) -> bool:
    levels = _air_levels(sinogram, columns, logged=False)
    low, high = value_range(sinogram - levels[:, None])
    if levels.min() > NEAR_THE_FLATS * (high - low):
        return False
    least = LEAST_DRIFT * (high - low)
    if levels.std() > max(least, 2 * _noise_of_levels(sinogram, columns)):
        # The beam shifts a whole view. A corner of the object that swings through a margin does not.
        totals = sinogram.mean(axis=1)
        return bool(np.std(totals - levels) < totals.std())
    uneven = sinogram[:, columns].mean(axis=0).std()  # stripes, or the faint rim of a wide object
    return bool(abs(levels.mean()) > max(2 * least, 3 * uneven))


def _each_view(attenuation: Attenuation, sinogram: Array, columns: NDArray[np.intp]) -> Array:
    if not len(columns):
        raise InputError(f"{attenuation.source}: neither margin sees only air. Give --air as a number.")
    return _air_levels(sinogram, columns, attenuation.values == "line_integrals")[:, None]


def _noise_of_levels(sinogram: Array, columns: NDArray[np.intp]) -> float:
    return noise_level(sinogram[:, columns]) / math.sqrt(len(columns))


def _guess_air(
    sinogram: Array, columns: NDArray[np.intp], stated: float | None, may_drift: bool
) -> tuple[float | str, str, Origin]:
    if not len(columns):
        if stated:
            return stated, ", as the scan implies", "read"
        caveat = " or more: the margins are not air, so this is the brightest level. Give --air if known"
        return math.exp(-value_range(sinogram)[0]), caveat, "measured"
    levels = _air_levels(sinogram, columns, logged=False)
    if may_drift and levels.std() > 2 * _noise_of_levels(sinogram, columns) + 1e-4:
        return "margins", "", "measured"
    level = float(np.exp(-levels.astype(np.float64)).mean())
    if stated and abs(level / stated - 1) < AIR_AGREEMENT:
        return stated, ", as the scan implies and its margins confirm", "read"
    return level, f" in {len(columns)} columns of the margins", "measured"


def _air_levels(sinogram: Array, columns: NDArray[np.intp], logged: bool) -> Array:
    """Each view's line integral in air. Counts are averaged before the logarithm, which would bias them."""
    margins = sinogram[:, columns].astype(np.float64)
    return np.asarray(margins.mean(axis=1) if logged else -np.log(np.exp(-margins).mean(axis=1)), np.float32)
