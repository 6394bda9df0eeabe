"""What the settings.yaml of an earlier release means today."""

from typing import Any

# Up to format 2, a result was the whole image in float32, and FBP had the plain ramp.
FORMAT_2 = {"dtype": "float32", "filter": "ram-lak", "smooth": None, "box": None, "begun_in_format": 2}
FORMAT_2 |= dict.fromkeys(("auto_box", "mask", "with_fbp"), False)
UNALIGNED = {"align": False, "yaw": 0.0, "horizontal_axis": False}  # as those releases left the views
# The release of format 1 had none of these corrections, wrote only TIFFs, and worked slice by slice.
UNCORRECTED = dict.fromkeys(
    ("zingers", "interpolate_flats", "fading", "nonlinear", "robust_flats", "unwrap", "match_frames"), False
) | {"roll": 0.0}
FORMAT_1 = UNCORRECTED | {
    "output_format": "tiff",
    "along_axis": False,
    "network": "slice",
    "begun_in_format": 1,
}
GUESSED_EARLIER = (
    *("center", "image_size", "values", "air", "angle_unit", "direction", "layout"),
    *("source_row", "stripes", "truncated", "slices", "network"),
)


def migrated(settings: dict[str, Any]) -> dict[str, Any]:
    """With the keys that its format lacks, as its release worked."""
    return (
        settings | FORMAT_2 | (FORMAT_1 if settings["format"] == 1 else {})
        if settings["format"] <= 2
        else settings
    )


def guesses(settings: dict[str, Any]) -> dict[str, Any]:
    """The keywords that read the scan as that release did."""
    return UNALIGNED | {key: settings[key] for key in (*GUESSED_EARLIER, *UNCORRECTED) if key in settings}
