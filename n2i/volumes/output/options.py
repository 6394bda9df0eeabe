"""How a volume is written: the settings that `n2i reconstruct` and `n2i export` share."""
# ruff: noqa: RUF009 (`setting` makes a field)

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from n2i.indices import RANGE, range_text
from n2i.settings import Settings, give, is_number, numbers, setting

Format: TypeAlias = Literal["tiff", "bigtiff", "hdf5", "zarr"]
Dtype: TypeAlias = Literal["float32", "uint16", "uint8"]
Pair: TypeAlias = str | Sequence[Any] | None
AUTO = "auto"


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def _is_window(window: Any) -> bool:
    ends = numbers(window)
    return _is_auto(window) or (len(ends) == 2 and ends[0] < ends[1])


def _box_text(box: Any) -> str:
    with suppress(TypeError):
        box = box if isinstance(box, str) else ",".join(str(range_text(span)) for span in box)
    return str(box).replace(" ", "")


def _is_box(box: Any) -> bool:
    spans = _box_text(box).split(",")
    return _is_auto(box) or (len(spans) == 2 and all(map(RANGE.fullmatch, spans)))


def format_setting(default: Format | None) -> Any:
    help = "A TIFF for each slice, one OME-TIFF, one HDF5 file, or a multiscale OME-Zarr."
    return setting(default, help, key="output_format", group="the output", decides=True, arrays=False)


def dtype_setting(default: Dtype | None) -> Any:
    return setting(default, "Integers are linear within the window.", decides=True, arrays=False)


def window_setting() -> Any:
    return setting(
        None,
        "The attenuations that 0 and the largest integer stand for. 'auto' finds one, which a batch shares.",
        "LOW:HIGH",
        give("two attenuations, the lower first, like -0.01:0.08", _is_window),
        convert=lambda window: AUTO if _is_auto(window) else numbers(window),
        arrays=False,
    )


def box_setting() -> Any:
    return setting(
        None,
        "Only these rows and columns of the image. 'auto' finds the sample.",
        "R0:R1,C0:C1",
        give("rows and then columns, like 100:400,80:420, or 'auto'", _is_box),
        convert=_box_text,
        arrays=False,
    )


def overwrite_setting() -> Any:
    return setting(False, "Replace an earlier result in that folder.", arrays=False)


@dataclass(frozen=True, kw_only=True)
class ExportOptions(Settings):
    """The flags of `n2i export`, and the keywords of `export`. None keeps what the result has."""

    format: Format | None = format_setting(None)
    dtype: Dtype | None = dtype_setting(None)
    window: Pair = window_setting()
    box: Pair = box_setting()
    strength: float | None = setting(
        None,
        "Blend with the FBP that --with_fbp kept: 1 is the result, and 0 the FBP.",
        "SHARE",
        give("a share from 0 to 1", lambda share: is_number(share) and 0 <= share <= 1),
        convert=float,
    )
    overwrite: bool = overwrite_setting()
