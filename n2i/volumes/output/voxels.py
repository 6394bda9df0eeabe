"""Where a result's voxels lie, and how their values are stored."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from n2i.errors import InputError
from n2i.indices import parse_span
from n2i.passes.regions import Region

RATIONAL = 1e6  # a TIFF's resolution is a ratio of 32-bit integers, which is exact enough within this factor


class LengthUnit(NamedTuple):
    metres: float
    ngff: str  # in an OME-Zarr
    ome: str  # in an OME-TIFF
    spellings: tuple[str, ...] = ()


UNITS = {
    "m": LengthUnit(1, "meter", "m"),
    "inch": LengthUnit(0.0254, "inch", "in"),
    "cm": LengthUnit(1e-2, "centimeter", "cm"),
    "mm": LengthUnit(1e-3, "millimeter", "mm"),
    "um": LengthUnit(1e-6, "micrometer", "µm", ("μm", "micron", "microns")),  # the Greek letter, not the sign
    "nm": LengthUnit(1e-9, "nanometer", "nm"),
    "angstrom": LengthUnit(1e-10, "angstrom", "Å", ("ångström",)),
    "pm": LengthUnit(1e-12, "picometer", "pm"),
}


class Voxels(NamedTuple):
    """The voxels of a result. Its `box` is some rows and columns of the default image."""

    slices: Sequence[int]
    box: Region
    pixel_size: float
    slice_spacing: float
    unit: str | None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """From a settings.yaml. One of format 1 has no size of a voxel but its geometry's."""
        height, _, width = settings.get("voxel_size") or [settings["calibrated_geometry"]["pixel_size"]] * 3
        box = parse_box(settings["box"], image_shape(settings))
        grid = cls(settings["slices"], box, width, height, settings.get("unit"))
        return grid._replace(slice_spacing=height / (grid.step or 1))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), len(self.box[0]), len(self.box[1])

    @property
    def step(self) -> int | None:
        """From one slice's number to the next, or None if that varies."""
        steps = set(np.diff(self.slices).tolist()) or {1}
        return steps.pop() if len(steps) == 1 else None

    @property
    def voxel(self) -> tuple[float, float, float]:
        return float(self.slice_spacing * (self.step or 1)), float(self.pixel_size), float(self.pixel_size)

    @property
    def origin(self) -> tuple[float, float, float]:
        """The first voxel's centre, from that of slice 0 of the default image."""
        return (self.slices[0] * self.slice_spacing, *(span.start * self.pixel_size for span in self.box))  # type: ignore[return-value]

    @property
    def ascii_unit(self) -> str | None:
        named = (name for name, unit in UNITS.items() if self.unit in (name, unit.ome, *unit.spellings))
        return next(named, self.unit and self.unit.encode("ascii", "backslashreplace").decode())

    @property
    def known_unit(self) -> LengthUnit | None:
        return UNITS.get(self.ascii_unit or "")

    def for_tiff(self) -> Self:
        """The same voxels, in a unit in which a TIFF can state their size."""
        if 1 / RATIONAL <= self.pixel_size <= RATIONAL:
            return self
        factor = 1000.0 ** math.floor(math.log(self.pixel_size, 1000))
        metres = factor * self.known_unit.metres if self.known_unit else 0
        named = (name for name, unit in UNITS.items() if math.isclose(unit.metres, metres))
        return self._replace(
            pixel_size=self.pixel_size / factor,
            slice_spacing=self.slice_spacing / factor,
            unit=next(named, f"{factor:g} {self.ascii_unit or 'units'}"),
        )


class Encoding(NamedTuple):
    """Float32 as it is, or integers that are linear from 0 at the window's low end to the largest."""

    dtype: str = "float32"
    window: Sequence[float] | None = None

    @property
    def type(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def calibration(self) -> dict[str, float]:
        """attenuation = stored × scale_factor + add_offset, by the names that netCDF's readers know."""
        if not self.window:
            return {}
        low, high = self.window
        return {"scale_factor": (high - low) / np.iinfo(self.dtype).max, "add_offset": low}

    def encode(self, values: NDArray[np.float32]) -> NDArray[Any]:
        if not self.window:
            return values
        (step, low), stored = self.calibration.values(), np.empty(values.shape, self.type)
        for levels, image in zip(stored, values, strict=True):  # a slab's copies would pass the budget
            levels[:] = np.rint((image.astype(np.float64) - low) / step).clip(0, np.iinfo(self.dtype).max)
        return stored

    def decode(self, stored: NDArray[Any]) -> NDArray[np.float32]:
        values = stored.astype(np.float32, copy=False)
        if self.window:
            values *= self.calibration["scale_factor"]
            values += self.calibration["add_offset"]
        return values


def image_shape(settings: Mapping[str, Any]) -> Sequence[int]:
    """The rows and columns of the default image."""
    return settings.get("image_shape") or [settings["image_size"]] * 2


def parse_box(text: str | None, shape: Sequence[int]) -> Region:
    """The rows and columns that `R0:R1,C0:C1` names in an image. None is all."""
    parts = zip((text or ":,:").split(","), shape, ("row", "column"), strict=True)
    return tuple(parse_span("--box", part, count, noun, "the image") for part, count, noun in parts)


def box_text(box: Region) -> str:
    return ",".join(f"{span.start}:{span.stop}" for span in box)


def check_even(grid: Voxels, format: str) -> None:
    if grid.step is None:
        raise InputError(
            f"--format {format} holds evenly spaced slices, and those of --slices are not. "
            "Give one range, like 100:200, or use --format tiff."
        )
