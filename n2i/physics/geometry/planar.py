"""The beams of a single slice."""

from dataclasses import dataclass
from typing import ClassVar

from n2i.errors import InputError
from n2i.physics.geometry.base import Geometry


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParallelBeam(Geometry):
    """Parallel rays: ASTRA's `parallel`."""

    beam = "parallel"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PointSource(Geometry):
    """What fan and cone beams share: a point source and a flat detector.

    Args:
        source_distance: From the source to the axis.
        detector_distance: From the axis to the detector.
    """

    source_distance: float
    detector_distance: float

    lengths: ClassVar[tuple[str, ...]] = (*Geometry.lengths, "source_distance", "detector_distance")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.source_distance <= self.half_width:
            raise InputError(
                f"source_distance is {self.source_distance:g}, so the source is inside the image, which "
                f"reaches {self.half_width:g} from the axis. Give all lengths in one unit, or a smaller "
                "image_size."
            )
        if self.detector_distance < 0:
            raise InputError(
                f"detector_distance is {self.detector_distance:g}. Give the distance from the axis to the "
                "detector, zero or more."
            )

    @property
    def magnification(self) -> float:
        return (self.source_distance + self.detector_distance) / self.source_distance

    @property
    def divergence(self) -> float:
        return 1 / self.source_distance


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FanBeam(PointSource):
    """One detector row, level with the source: ASTRA's `fanflat`."""

    beam = "fan"
