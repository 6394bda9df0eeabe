"""What the user says of a scan, over what its files say."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from n2i.errors import InputError, did_you_mean
from n2i.physics.geometry import MAX_ROLL
from n2i.scans.corrections.blur import WIDEST

CHOICES = {
    "values": ("counts", "transmission", "line_integrals"),
    "angle_unit": ("degrees", "radians"),
    "direction": ("as_listed", "reversed"),
    "layout": ("projections", "sinograms", "transposed"),
}
SWITCHES = (
    *("zingers", "interpolate_flats", "fading", "nonlinear", "stripes", "truncated"),
    *("skip_missing", "fill_nan", "robust_flats", "unwrap", "match_frames"),
)
POSITIVE = {
    "paganin": "the material's δ/β, such as 100",
    "energy": "the beam's energy in keV",
    "propagation": "the distance from the object to the detector in mm",
    "pitch": "the width of a detector pixel in mm",
}


@dataclass(frozen=True, kw_only=True)
class Overrides:
    """The user's choices, as `read_scan` documents them. None leaves a choice to the data."""

    center: float | None = None
    roll: float | None = None
    source_row: float | None = None
    image_size: int | None = None
    binning: int = 1
    row_binning: int = 1
    values: str | None = None
    flats: str | None = None
    darks: str | None = None
    air: float | str | None = None
    angle_unit: str | None = None
    direction: str | None = None
    layout: str | None = None
    zingers: bool | None = None
    interpolate_flats: bool | None = None
    fading: bool | None = None
    nonlinear: bool | None = None
    stripes: bool | None = None
    deblur: float | str | None = None
    paganin: float | None = None
    energy: float | None = None
    propagation: float | None = None
    pitch: float | None = None
    beam_hardening: str | Sequence[float] | None = None
    truncated: bool | None = None
    skip_missing: bool = False
    fill_nan: bool = False
    robust_flats: bool = True
    unwrap: bool = True
    match_frames: bool = True
    entry: str | None = None
    time: int | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"--{name} is {value!r}. {did_you_mean(str(value), choices)}")
        for name in SWITCHES:
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"{name} is {value!r}. Give True or False.")
        for name, meaning in POSITIVE.items():
            if (value := getattr(self, name)) is not None and not (_is_number(value) and value > 0):
                raise InputError(f"--{name} is {value!r}. Give {meaning}.")
        for name in ("binning", "row_binning"):
            if not isinstance(value := getattr(self, name), Integral) or value < 1:
                raise InputError(f"--{name} is {value!r}. Give a whole number, 1 or more.")
        if self.roll is not None and not (_is_number(self.roll) and abs(math.radians(self.roll)) <= MAX_ROLL):
            raise InputError(
                f"--roll is {self.roll!r}. Give the tilt in degrees, up to {math.degrees(MAX_ROLL):.0f}."
            )
        if self.source_row is not None and not _is_number(self.source_row):
            raise InputError(f"--source_row is {self.source_row!r}. Give the row level with the source.")
        if self.center is not None and not _is_number(self.center):
            raise InputError(f"--center is {self.center!r}. Give the column that the axis projects on.")
        if self.deblur not in (None, "auto") and not (
            _is_number(self.deblur) and 0 <= float(self.deblur) <= WIDEST
        ):
            raise InputError(
                f"--deblur is {self.deblur!r}. Give 'auto', or the blur's σ in pixels, up to {WIDEST:g}. "
                "For a wider blur, use --binning."
            )
        if self.air not in (None, "margins") and not _is_number(self.air):
            raise InputError(f"--air is {self.air!r}. Give the value that air reads, or 'margins'.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
