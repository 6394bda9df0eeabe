"""Averaging flats and darks, without the frames that are not what they claim, and without zingers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from n2i.scans.frames import Array, Frames, InMemory, sampled
from n2i.scans.raw import Fields, RawScan, Step

# The first three are parts of the beam: of a flat's level above the dark.
SHUT = 0.1  # a flat below this had no beam
LIT = 0.5  # a dark above this had it
TOLERANCES = {"flats": 0.05, "darks": 0.002}  # a frame this near to the others stands, however alike they are
APART = 5  # times as far from the median frame as is usual makes an outlier
ZINGER_SIGMAS = 8
ZINGER_HEIGHT = 0.05  # of the beam. The beam's own structure moves by less
AROUND = ((0, -4), (0, -2), (0, 2), (0, 4), (-4, 0), (-2, 0), (2, 0), (4, 0))  # clear of a zinger's own blot
MOST_TRANSMISSION = 1.3  # with room for noise and drift
REFERENCE_FRAMES = 5  # their median is free of zingers


class Mean(NamedTuple):
    frame: Array
    averaged: int
    time: float
    zingers: int


def average_fields(raw: RawScan, robust: bool) -> None:
    """Set the scan's `flat`, `dark` and `flats_in_time`, and say what was left out."""
    stacks = {kind: fields for kind, fields in (("flats", raw.flats), ("darks", raw.darks)) if fields}
    if not stacks:
        return
    samples = {kind: _sample(fields.frames) for kind, fields in stacks.items()}
    dark = float(samples["darks"].mean(axis=1).min()) if "darks" in samples else 0.0
    bright = samples["flats"] if "flats" in samples else _sample(raw.frames, views=3)
    beam = max(float(bright.mean(axis=1).max()) - dark, 0.0)
    for kind, fields in stacks.items():
        times = np.zeros(fields.frames.shape[0]) if fields.times is None else fields.times
        odd = _outliers(kind, samples[kind], times, dark, beam) if robust else np.zeros(len(times), bool)
        means = [
            _mean(fields.frames, np.flatnonzero((times == time) & ~odd), time, beam if robust else None)
            for time in np.unique(times[~odd])
        ]
        total = sum(mean.frame.astype(np.float64) * mean.averaged for mean in means)
        overall = np.asarray(total / (~odd).sum(), np.float32)
        if kind == "darks":
            raw.dark = overall
        else:
            raw.flat = overall
            raw.flats_in_time = [(mean.time, mean.frame) for mean in means] if means[1:] else []
        raw.steps += _findings(kind, fields, odd, sum(mean.zingers for mean in means))
    if raw.flats and raw.flat is not None and abs(raw.flats.exposure - 1) > 1e-3:
        _match_exposure(raw, raw.flat, raw.flats.exposure)


def _match_exposure(raw: RawScan, flat: Array, exposure: float) -> None:
    """Scale the flats to the projections' exposure, unless these would then be brighter than the beam."""
    dark = np.float32(0) if raw.dark is None else raw.dark
    beam, brightest = (
        np.percentile(_sample(InMemory(frames - dark)), 90)
        for frames in (flat[None], raw.frames.read(slice(1)))
    )
    if brightest * exposure > MOST_TRANSMISSION * beam:
        return
    raw.flat = (flat - dark) / np.float32(exposure) + dark
    raw.flats_in_time = [
        (time, (one - dark) / np.float32(exposure) + dark) for time, one in raw.flats_in_time
    ]
    finding = f"The flats had {exposure:.4g} times the projections' exposure, and are divided by that."
    raw.steps.append(Step("Exposure of the flats", finding, "read"))


def _sample(frames: Frames, views: int | None = None) -> NDArray[np.float64]:
    """[frame, pixel]"""
    values = sampled(frames, views, rows=32, columns=128)
    return np.nan_to_num(values.reshape(len(values), -1), posinf=0, neginf=0).astype(np.float64)


def _outliers(kind: str, sample: NDArray[Any], times: NDArray[Any], dark: float, beam: float) -> NDArray[Any]:
    """Frames are compared within their batch, since the beam may well change between batches."""
    levels = sample.mean(axis=1)
    odd = levels - dark < SHUT * beam if kind == "flats" else levels - dark > LIT * beam
    if beam == 0 or odd.all():
        return np.zeros(len(sample), bool)
    for time in np.unique(times):
        batch = np.flatnonzero((times == time) & ~odd)
        if len(batch) < 3:
            continue
        in_level = np.abs(levels[batch] - np.median(levels[batch]))
        in_shape = np.percentile(np.abs(sample[batch] - np.median(sample[batch], axis=0)), 95, axis=1)
        tolerance = TOLERANCES[kind] * (np.median(levels[batch]) - dark if kind == "flats" else beam)
        noise = np.median(in_shape) / np.sqrt(sample.shape[1])  # in a level. A few frames may agree by chance
        tolerance = max(tolerance, APART * noise)
        for distances in (in_level, in_shape):
            odd[batch] |= distances > max(APART * np.median(distances), tolerance)
    return np.asarray(odd)


def _mean(frames: Frames, indices: NDArray[Any], time: float, beam: float | None) -> Mean:
    """Frame by frame, since a hundred flats may not fit in memory. Without a `beam`, zingers stay."""
    total, counts = np.zeros(frames.shape[1:]), np.full(frames.shape[1:], len(indices))
    usual = None
    if beam and len(indices) >= 3:
        places = np.linspace(0, len(indices) - 1, min(len(indices), REFERENCE_FRAMES)).astype(int)
        usual = np.median([frames.read(slice(index, index + 1))[0] for index in indices[places]], axis=0)
    with np.errstate(all="ignore"):
        for index in indices:
            frame = frames.read(slice(index, index + 1))[0]
            total += frame
            if usual is not None and beam:
                hits = _zingers(frame, usual, beam, whole=frames.dtype.kind in "ui")
                total[hits] -= frame[hits]
                counts[hits] -= 1
        mean = (total / counts).astype(np.float32)
    return Mean(mean, len(indices), float(time), int((len(indices) - counts).sum()))


def _zingers(frame: Array, usual: Array, beam: float, whole: bool) -> tuple[NDArray[Any], NDArray[Any]]:
    """The pixels far above both their usual value and the change around them."""
    excess = np.nan_to_num(frame - usual, posinf=0, neginf=0)
    some = excess.ravel()[:: excess.size // 2**16 + 1]
    # A frame that is itself the median at many pixels would seem free of noise to a lower percentile.
    sigma = max(float(np.percentile(np.abs(some - np.median(some)), 95)) / 2, 1.0 if whole else 0.0)
    limit = np.maximum(ZINGER_SIGMAS * sigma, ZINGER_HEIGHT * np.maximum(usual, beam))
    rows, columns = np.nonzero(excess > limit)
    around = [
        excess[np.clip(rows + down, 0, len(frame) - 1), np.clip(columns + right, 0, frame.shape[1] - 1)]
        for down, right in AROUND
        if abs(down) < len(frame) // 2 or not down
    ]
    sharp = excess[rows, columns] - np.median(around, axis=0) > limit[rows, columns]
    return rows[sharp], columns[sharp]


def _findings(kind: str, fields: Fields, odd: NDArray[Any], zingers: int) -> list[Step]:
    steps = []
    if odd.any():
        names = [
            fields.names[index] if fields.names else f"frame {index}"
            for index in np.flatnonzero(odd).tolist()
        ]
        listed = ", ".join(names[:10]) + (", …" if names[10:] else "")
        finding = f"{len(names)} of the {len(odd)} {kind} are unlike the others, and are left out: {listed}."
        steps.append(Step(f"Outlying {kind}", finding, "measured"))
    if zingers:
        steps.append(Step(f"Zingers in {kind}", f"{zingers:,} values are kept out of the mean.", "measured"))
    return steps
