"""Quarter turns and mirrors: the eight ways to move a square image without resampling it.

Moving the object is the same as moving the scanner the other way. That gives exact augmentation, and
lets the projector trace one ray for up to eight views.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from n2i.physics.geometry import Geometry
from n2i.physics.roll import rolled
from n2i.physics.transform import RayTransform


class Symmetry(NamedTuple):
    """Turn the object anticlockwise by quarter `turns`, then mirror it left to right if `mirrored`."""

    turns: int = 0
    mirrored: bool = False

    def image(self, x: Tensor) -> Tensor:
        x = x.rot90(self.turns, (-2, -1))
        return x.flip(-1) if self.mirrored else x

    def restore(self, x: Tensor) -> Tensor:
        """The inverse of `image`."""
        return (x.flip(-1) if self.mirrored else x).rot90(-self.turns, (-2, -1))

    def scan(self, y: Tensor, A: RayTransform) -> tuple[Tensor, RayTransform]:
        """The same measurements, read as a scan of the moved object. Views keep their places."""
        return (y.flip(-1) if self.mirrored else y), A.replace(geometry=self._geometry(A.geometry))

    def _geometry(self, geometry: Geometry) -> Geometry:
        angles = geometry.angles + self.turns * math.pi / 2
        if not self.mirrored:
            return geometry.replace(angles=angles)
        if cone := rolled(geometry):
            geometry = cone.replace(roll=-cone.roll)
        return geometry.replace(
            angles=np.negative(angles), center=geometry.detectors - 1 - geometry.axis_column
        )


SYMMETRIES = tuple(Symmetry(turns, mirrored) for mirrored in (False, True) for turns in range(4))
