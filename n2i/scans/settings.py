"""What the user says of a scan, over what its files say: `read_scan`'s keywords, and the commands' flags."""
# ruff: noqa: RUF009 (`setting` makes a field)

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from n2i.errors import InputError
from n2i.files import user_path
from n2i.indices import Indices, indices_text, range_text
from n2i.physics.geometry import MAX_ROLL
from n2i.settings import COUNT, PathLike, Settings, give, is_number, is_positive, setting

MAX_BLUR = 2.0  # σ in pixels; a wider blur leaves nothing of the finest detail, and binning serves better
MAX_YAW = 30.0  # degrees


def _switch(default: bool | None, help: str, **more: Any) -> Any:
    return setting(default, help, check=give("True or False", lambda on: on in (None, True, False)), **more)


def _amount(what: str, metavar: str) -> Any:
    return setting(None, f"For phase retrieval: {what}.", metavar, give(what, is_positive))


def _absolute(path: PathLike) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"A {type(path).__name__} cannot stand for a geometry file, flats or darks. Give a path."
        )
    return str(user_path(path).absolute())


@dataclass(frozen=True, kw_only=True)
class ScanSettings(Settings):
    """None leaves a choice to the files, or to the data."""

    geometry: PathLike | Mapping[str, Any] | None = setting(
        None,
        "A geometry file or a scanner's own, over what the scan says. In Python also its keys, as a dict.",
        "FILE",
        group="the geometry",
        convert=lambda given: dict(given) if isinstance(given, Mapping) else _absolute(given),
    )
    center: float | None = setting(
        None,
        "The column that the axis projects on, from 0, before binning. If the axis is tilted, it is the "
        "column in the source's row or, with parallel rays, in the middle row.",
        "COLUMN",
        give("the column that the axis projects on", is_number),
    )
    roll: float | None = setting(
        None,
        "The axis's tilt on the detector, in degrees. If positive, later rows have it further right.",
        "DEGREES",
        give(
            f"the tilt in degrees, up to {math.degrees(MAX_ROLL):.0f}",
            lambda roll: is_number(roll) and abs(math.radians(roll)) <= MAX_ROLL,
        ),
    )
    source_row: float | None = setting(
        None, "The row level with the source, from 0, before binning.", "ROW", give("a row", is_number)
    )
    yaw: float | None = setting(
        None,
        "The detector's turn about the axis's direction, in degrees. If positive, its later columns are "
        "further from the source.",
        "DEGREES",
        give(f"the yaw in degrees, up to {MAX_YAW:g}", lambda yaw: is_number(yaw) and abs(yaw) <= MAX_YAW),
    )
    horizontal_axis: bool | None = _switch(
        None, "The axis runs along the frames' rows. They are transposed, and all else counts after that."
    )
    align: bool | None = _switch(None, "Measure each view's own shift, and undo it.")
    shifts: PathLike | Sequence[Sequence[float]] | None = setting(
        None,
        "Undo these shifts: a text file with a line for each view, of the columns and the rows that it is "
        "displaced by. In Python also those pairs.",
        "FILE",
        convert=lambda given: _absolute(given) if isinstance(given, str | os.PathLike) else given,
    )
    image_size: int | None = setting(
        None, "Crop or pad the image about the axis, to this width.", "N", group="a part of the scan"
    )
    views: Indices = setting(None, "Use only these views, from 0: 0:900, or ::2.", "A:B", convert=range_text)
    skip_views: Indices = setting(None, "Leave these out: 17,40:45.", "VIEWS", convert=indices_text)
    columns: Indices = setting(None, "Use only these detector columns.", "C0:C1", convert=range_text)
    views_per_frame: int | None = setting(
        None, "Cut a long rotation into a time series, with so many views for each time.", "N", COUNT
    )
    frame_step: int | None = setting(None, "Views from one time to the next, if they overlap.", "N", COUNT)
    binning: int = setting(1, "Average this many neighbouring columns.", "N", COUNT, convert=int)
    row_binning: int = setting(1, "Average this many rows. Slices count after that.", "N", COUNT, convert=int)
    values: Literal["counts", "transmission", "line_integrals"] | None = setting(
        None, "What the scan holds.", group="what the files hold"
    )
    flats: PathLike | None = setting(
        None, "Frames without the object: a file, a folder or a quoted pattern.", "PATH", convert=_absolute
    )
    darks: PathLike | None = setting(None, "Frames without the beam, likewise.", "PATH", convert=_absolute)
    air: float | str | None = setting(
        None,
        "The value that air reads, or 'margins' to take it from each view's margins.",
        "LEVEL",
        give("the value that air reads, or 'margins'", lambda air: is_number(air) or air == "margins"),
    )
    scatter: float | str | None = setting(
        None,
        "A level to subtract from every pixel, for scatter or a dark that was not taken. 'auto' fits it.",
        "LEVEL",
        give(
            "what a pixel reads with no direct beam, or 'auto'",
            lambda at: at >= 0 if is_number(at) else at == "auto",
        ),
    )
    angle_unit: Literal["degrees", "radians"] | None = setting(None, "The unit of the scan's angles.")
    direction: Literal["as_listed", "reversed"] | None = setting(None, "'reversed' negates the angles.")
    layout: Literal["projections", "sinograms", "transposed"] | None = setting(
        None, "The axes of a TIFF or .npy: [view, row, column], [row, view, column] or [row, column, view]."
    )
    zingers: bool | None = _switch(None, "Remove the bright spots of stray rays.", group="corrections")
    interpolate_flats: bool | None = _switch(None, "Give each view a flat between those before and after it.")
    flux_normalisation: bool | None = _switch(
        None,
        "Normalise each view by the air in its margins, unless `air` is given.",
        alias="fading",
        key="fading",
    )
    nonlinear: bool | None = _switch(None, "Replace detector pixels whose error changes from view to view.")
    stripes: bool | None = _switch(None, "Remove stripes, which reconstruct as rings.")
    deblur: float | str | None = setting(
        None,
        "Undo a Gaussian blur of the detector: its σ in columns, before binning, or 'auto'. "
        "'wide', the default for learning, is 'auto' if the noise shows a σ above 0.65.",
        "SIGMA",
        give(
            f"'auto', or the blur's σ in pixels, up to {MAX_BLUR:g}. For a wider blur, use --binning",
            lambda width: 0 <= width <= MAX_BLUR if is_number(width) else width in ("auto", "wide"),
        ),
    )
    paganin: float | None = _amount("the material's δ/β, such as 100", "DELTA/BETA")
    energy: float | None = _amount("the beam's energy in keV", "KEV")
    propagation: float | None = _amount("the distance from the object to the detector in mm", "MM")
    pitch: float | None = _amount("the width of an unbinned detector pixel in mm", "MM")
    beam_hardening: str | Sequence[float] | None = setting(
        None, "Coefficients a, b, … that replace y by ay + by² + …, or 'auto' for one material.", "A,B,…"
    )
    truncated: bool | None = _switch(None, "The object is wider than the detector.")
    skip_missing: bool = _switch(
        False, "Go on without the files that a numbered series lacks.", group="unusual files"
    )
    fill_nan: bool = _switch(False, "Treat NaN as a dead pixel, not as an error.")
    robust_flats: bool = _switch(True, "Leave outlying frames, and zingers, out of the mean flat and dark.")
    unwrap: bool = _switch(True, "Read counts that wrapped below zero in a signed type as unsigned.")
    match_frames: bool = _switch(True, "If frames were dropped, match the rest to angles by their numbers.")
    entry: str | None = setting(None, "Which scan, in a file that holds several.", "NAME")
    time: int | None = setting(None, "Which time of a dynamic scan, from 0.", "N")
