"""Views that turn about an axis: making their vectors, and finding the axis of vectors that are given."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Triple = tuple[float, float, float]

UP = (0.0, 0.0, 1.0)
LEVEL = math.radians(2)  # rays that lean less than this are no laminography
SAME_AXIS = math.radians(0.5)  # an axis as near to z as this is z, and the rest is a calibration's scatter
STOREY = 0.25  # of the detector's height: views within it are at one height, for the order of their angles
ROUND = 0.05  # of its radius, is how far the source may stray from a cylinder; or parallel rays from a cone


class Trajectory(NamedTuple):
    """What the whole scan's views have in common. Points and directions are (x, y, z).

    Attributes:
        point: On the axis.
        axis: Its direction.
        distance: From the source to the object, square to the detector. Infinite for parallel rays.
        tilt: Of the rays out of the plane square to the axis, in radians. Zero if some of them lie in it.
        is_round: Whether the source keeps to a cylinder about the axis, as in circles, helices and
            laminography. If not, the axis is only z through the grid's middle.
    """

    point: Triple
    axis: Triple
    distance: float
    tilt: float
    is_round: bool

    @classmethod
    def of(cls, vectors: Array, rows: int, parallel: bool, middle: Triple) -> Self:
        """`middle` is the grid's."""
        source, detector, column, row = split(vectors)
        rays = unit(source if parallel else detector - source)
        turning = _turning(rays, detector if parallel else source, parallel)
        point, axis = turning or (middle, UP)
        tilt = abs(float(np.median(np.arcsin(np.clip(rays @ axis, -1, 1)))))
        distance, spread = math.inf, 0.0
        if not parallel:
            normal = unit(np.cross(column, row))
            target = point + np.outer(heights(point, axis, source, rays), axis) if turning else middle
            distance = float(np.median(np.abs(dot(target - source, normal))))
            distance = distance or float(np.median(np.abs(dot(detector - source, normal))))
            spread = math.atan(rows / 2 * np.median(length(row) / length(detector - source)))
        return cls(point, axis, distance, tilt if turning and tilt > spread + LEVEL else 0.0, bool(turning))

    def inwards(self, vectors: Array) -> Array:
        """[view, 3], square to the axis: from the source to the axis, or the part of parallel rays."""
        towards = vectors[:, :3] if math.isinf(self.distance) else self.point - vectors[:, :3]
        return towards - np.outer(towards @ self.axis, self.axis)

    def azimuths(self, vectors: Array) -> Array:
        """Within one turn. About z they are the angles of a circular scan."""
        x, y = _plane(self.axis) @ self.inwards(vectors).T
        return np.arctan2(-x, y) % math.tau

    def heights(self, vectors: Array, rows: float | Array = 0.0) -> Array:
        """Along the axis, where it is passed by the rays so many rows from the detector's middle."""
        source, detector, _, row = split(vectors)
        pixels = detector + np.asarray(rows)[..., None] * row
        return heights(
            self.point, self.axis, pixels, source if math.isinf(self.distance) else pixels - source
        )

    def angles(self, vectors: Array, rows: int) -> Array:
        """The azimuths, which gain a turn with each step along the axis."""
        low, heights, high = (self.heights(vectors, side * rows / 2) for side in (-1, 0, 1))
        storeys = (heights - heights.min()) // max(STOREY * np.median(np.abs(high - low)), 1e-300)
        angles = self.azimuths(vectors) + math.tau * np.unique(storeys, return_inverse=True)[1]
        angles.flags.writeable = False
        return angles

    def shift(self, vectors: Array) -> float:
        """The columns from the detector's middle to the axis's shadow, in a typical view."""
        source, middle, column, row = split(vectors)
        target = self.point + np.outer(self.heights(vectors), self.axis)
        across = np.cross(row, source if math.isinf(self.distance) else target - source)
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = np.median(np.nan_to_num(dot(target - middle, across) / dot(column, across)))
        return round(float(shift), 9) * self.is_round

    def scaled(self, factor: float) -> Self:
        return self._replace(point=_triple(np.multiply(self.point, factor)), distance=self.distance * factor)


def turning_vectors(
    angles: Array,
    distances: tuple[float, float] | None,
    pitch: tuple[float, float],
    shift: tuple[float, float] = (0.0, 0.0),
    roll: float = 0.0,
    tilt: float = 0.0,
    rise: float | Array = 0.0,
) -> Array:
    """[view, 12] of a source and a detector that turn about z.

    Args:
        angles: As in every geometry.
        distances: From the source to the axis, and from there to the detector. None is parallel rays.
        pitch: Of the detector's rows and columns.
        shift: Of its middle from the central ray, in rows and columns.
        roll: As `ConeBeam` defines it.
        tilt: By which the rays climb, in radians. The detector stays square to them.
        rise: The height at which the central ray passes the axis, for all views or for each.
    """
    cos, sin, zero, up = np.cos(angles), np.sin(angles), np.zeros(len(angles)), np.array(UP)
    across, level = np.stack([cos, sin, zero], 1), np.stack([-sin, cos, zero], 1)
    along, up = math.cos(tilt) * level + math.sin(tilt) * up, math.cos(tilt) * up - math.sin(tilt) * level
    row = (math.cos(roll) * up - math.sin(roll) * across) * pitch[0]
    column = (math.cos(roll) * across + math.sin(roll) * up) * pitch[1]
    target = np.outer(rise + zero, UP)
    source = target - distances[0] * along if distances else along
    middle = target + (distances[1] if distances else 0) * along + shift[0] * row + shift[1] * column
    return np.hstack([source, middle, column, row])


def split(vectors: Array) -> Array:
    """[4, view, 3]: the source or the rays' direction, the detector's middle, a column's step and a row's."""
    return vectors.reshape(-1, 4, 3).swapaxes(0, 1)


def dot(a: Any, b: Any) -> Array:
    return np.asarray((a * b).sum(-1))


def length(a: Any) -> Array:
    return np.sqrt(dot(a, a))


def unit(a: Any) -> Array:
    return np.asarray(a / np.maximum(length(a), 1e-300)[..., None])


def heights(point: Triple, axis: Triple, starts: Array, rays: Array) -> Array:
    """Along the axis from its point, where each ray comes nearest to it."""
    starts, climb = starts - point, rays @ axis
    level = rays - climb[..., None] * axis
    return starts @ axis - climb * dot(starts, level) / np.maximum(dot(level, level), 1e-300)


def _turning(rays: Array, points: Array, parallel: bool) -> tuple[Triple, Triple] | None:
    """The axis that the central rays keep their angle to, if the sources keep their distance from it."""
    spreads, directions = np.linalg.eigh((rays - rays.mean(0)).T @ (rays - rays.mean(0)) / len(rays))
    if spreads[1] < 1e-9:
        return None
    fitted = directions[:, 0] * math.copysign(1, directions[np.abs(directions[:, 0]).argmax(), 0])
    # A source that climbs past a fixed detector leans the fit, so the fit must do clearly better than z.
    is_z = fitted[2] > math.cos(SAME_AXIS) or rays[:, 2].var() < 2 * spreads[0]
    axis = UP if is_z else _triple(fitted)
    plane = _plane(axis)
    places = points @ plane.T
    if parallel:  # the detector's middle keeps its distance from the axis, across the rays
        across = unit((rays @ plane.T)[:, ::-1] * [1, -1])
        centre, strays = _fitted(across, dot(places, across)), np.ptp(rays @ axis) / 2
    else:
        near = places - places.mean(0)
        centre = places.mean(0) + _fitted(2 * near, dot(near, near))
        radii = length(places - centre)
        strays = np.ptp(radii) / 2 / max(radii.mean(), 1e-300)
    return (_triple(centre @ plane), axis) if strays < ROUND else None


def _fitted(factors: Array, values: Array) -> Array:
    """The c of the best fit of `factors @ c` and a constant."""
    return np.linalg.lstsq(np.column_stack([factors, np.ones(len(values))]), values)[0][:2]


def _plane(axis: Triple) -> Array:
    """[2, 3]: two directions that make a right-handed frame with it. For z they are x and y."""
    first = unit(np.cross([0, 1, 0] if abs(axis[1]) < 0.9 else [0, 0, 1], axis))
    return np.stack([first, np.cross(axis, first)])


def _triple(values: Any) -> Triple:
    x, y, z = map(float, values)
    return x, y, z
