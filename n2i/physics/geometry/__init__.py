"""Where the rays are, in ASTRA's conventions, and the grid that they cross.

x points right, y up and z along the slices, from the rotation axis. At angle θ the detector's columns count
along (cos θ, sin θ), and the rays travel along (-sin θ, cos θ).
"""

from n2i.physics.geometry.base import NEAREST_DEPTH, Geometry, Slab, Views
from n2i.physics.geometry.cone import MAX_ROLL, ConeBeam
from n2i.physics.geometry.grid import Grid
from n2i.physics.geometry.planar import FanBeam, ParallelBeam
from n2i.physics.geometry.vector import VectorBeam
from n2i.physics.geometry.volume import Rays, Stack, VolumeGeometry

__all__ = ["ConeBeam", "FanBeam", "Geometry", "Grid", "ParallelBeam", "Stack", "VectorBeam", "VolumeGeometry"]
__all__ += ["MAX_ROLL", "NEAREST_DEPTH", "Rays", "Slab", "Views"]
