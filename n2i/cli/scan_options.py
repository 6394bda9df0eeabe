"""The flags that say how to read a scan, shared by the commands that read one."""

import argparse
from collections.abc import Callable
from typing import Any


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number") from None


def _number_or(word: str) -> Callable[[str], float | str]:
    return lambda text: text if text == word else _number(text)


_SWITCH = argparse.BooleanOptionalAction
# By the names of read_scan's keywords.
_OPTIONS: dict[str, dict[str, Any]] = {
    "geometry": {"metavar": "FILE", "help": "a geometry file, a Nikon .xtekct or a HelTomo parameter file"},
    "center": {"type": _number, "metavar": "COLUMN", "help": "where the axis projects, from 0, unbinned"},
    "roll": {"type": _number, "metavar": "DEGREES", "help": "the axis's tilt on the detector; 0 for none"},
    "source_row": {"type": _number, "metavar": "ROW", "help": "the row level with a cone's source, unbinned"},
    "image_size": {"type": int, "metavar": "N", "help": "crop or pad the image to N × N pixels"},
    "binning": {"type": int, "metavar": "N", "help": "average every N columns"},
    "row_binning": {"type": int, "metavar": "N", "help": "average every N rows"},
    "values": {"choices": ["counts", "transmission", "line_integrals"], "help": "what the scan holds"},
    "flats": {"metavar": "PATH", "help": "frames without the object: a file, a folder or a quoted pattern"},
    "darks": {"metavar": "PATH", "help": "frames without the beam, likewise"},
    "air": {
        "type": _number_or("margins"),
        "metavar": "LEVEL",
        "help": "the value that air reads, or 'margins'",
    },
    "angle_unit": {"choices": ["degrees", "radians"], "help": "of the scan's angles"},
    "direction": {"choices": ["as_listed", "reversed"], "help": "reversed negates the angles"},
    "layout": {"choices": ["projections", "sinograms", "transposed"], "help": "what a TIFF or .npy frame is"},
    "zingers": {"action": _SWITCH, "help": "remove the bright spots of stray rays"},
    "interpolate_flats": {"action": _SWITCH, "help": "give each view a flat between those before and after"},
    "fading": {"action": _SWITCH, "help": "follow the beam's strength by the air in each view"},
    "nonlinear": {"action": _SWITCH, "help": "replace pixels whose error changes from view to view"},
    "stripes": {"action": _SWITCH, "help": "remove stripes, which reconstruct as rings"},
    "deblur": {
        "type": _number_or("auto"),
        "metavar": "SIGMA",
        "help": "undo the detector's blur, in pixels or 'auto'",
    },
    "paganin": {"type": _number, "metavar": "DELTA/BETA", "help": "retrieve the phase, for this δ/β"},
    "energy": {"type": _number, "metavar": "KEV", "help": "of the beam, for --paganin"},
    "propagation": {"type": _number, "metavar": "MM", "help": "from object to detector, for --paganin"},
    "pitch": {"type": _number, "metavar": "MM", "help": "of the detector's pixels, for --paganin"},
    "beam_hardening": {"metavar": "A,B,…", "help": "replace y by Ay + By² + …; 'auto' for one material"},
    "truncated": {"action": _SWITCH, "help": "the object is wider than the detector"},
    "skip_missing": {"action": "store_true", "help": "go on without the files that a numbered series lacks"},
    "fill_nan": {"action": "store_true", "help": "treat NaN as a dead pixel"},
    "robust_flats": {"action": _SWITCH, "help": "leave outliers out of the mean flat and the mean dark"},
    "unwrap": {"action": _SWITCH, "help": "read counts that wrapped below zero as unsigned"},
    "match_frames": {"action": _SWITCH, "help": "match frames to angles by their numbers, if some were lost"},
    "entry": {"metavar": "NAME", "help": "which scan, in a file that holds several"},
    "time": {"type": int, "metavar": "N", "help": "which time of a dynamic scan, from 0"},
}


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the scan", "What is not given is read or guessed.")
    for name, option in _OPTIONS.items():
        group.add_argument(f"--{name}", default=None, **option)


def scan_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keywords for `read_scan`."""
    return {name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None}
