"""Any trajectory: a source and a flat detector that stand where they like in each view."""

from __future__ import annotations

import math
from dataclasses import asdict, astuple, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from n2i import limits
from n2i.errors import InputError
from n2i.physics.geometry import reach, tables
from n2i.physics.geometry.base import KINDS, Geometry
from n2i.physics.geometry.checks import checked_count, checked_slices, checked_vectors
from n2i.physics.geometry.grid import Grid
from n2i.physics.geometry.orbit import UP, Trajectory, dot, length, split, unit
from n2i.physics.geometry.volume import Rays, VolumeGeometry


@dataclass(frozen=True, init=False, eq=False, repr=False)
class VectorBeam(VolumeGeometry):
    """ASTRA's `cone_vec` or `parallel3d_vec`, with a grid that is placed apart from the detector.

    x runs along a slice's columns, y against its rows, and z along the slices, which count from 0.

    Args:
        vectors: [view, 12]: the source, the detector's middle, the step to the next column and that to the
            next row, each as (x, y, z).
        rows: Of the detector.
        detectors: Its number of columns.
        grid: The voxels.
        parallel: Whether the first three numbers are the rays' direction.

    Attributes:
        orbit: The axis that the views turn about. The members of a circular scan, such as `center` and
            `plane`, are the typical view's about that axis.
        angles: About the axis. They gain a turn with each step along it, so that in their order every
            other view still covers each height.
        window: Its rows among those of the `whole`.
    """

    parallel: bool
    orbit: Trajectory
    window: range
    _views: NDArray[np.float64]  # this and the next two are the whole's
    _height: int
    _grid: Grid
    _throw: float  # from the source to the detector

    beam, separable, level_row, planar_rows = "vector", False, None, range(0)
    per_view: ClassVar[tuple[str, ...]] = ("angles", "_views")

    def __init__(
        self, *, vectors: Any, rows: int, detectors: int, grid: Grid, parallel: bool = False
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"The grid is a {type(grid).__name__}. Give n2i.Grid(shape, voxel_size).")
        views, rows = checked_vectors(vectors, parallel), checked_count("rows", rows, limits.MAX_DETECTORS)
        vars(self).update(
            rows=rows,
            detectors=checked_count("detectors", detectors, limits.MAX_DETECTORS),
            slices=range(grid.shape[0]),
            parallel=bool(parallel),
            orbit=Trajectory.of(views, rows, parallel, grid.middle[::-1]),
            window=range(rows),
            _views=views,
            _height=rows,
            _grid=grid,
        )
        self._set("angles", self.orbit.angles(views, rows))
        self._describe_detector()
        if not tables.meeting(self).any():
            raise InputError(
                f"No ray meets the grid, whose middle is at (z, y, x) = {grid.middle}. Give the grid and the "
                "vectors in one unit and about one origin, and the vectors as (x, y, z)."
            )

    def _describe_detector(self) -> None:
        source, middle, column, row = split(self._views)
        vars(self).update(
            center=(self.detectors - 1) / 2 + self.orbit.shift(self._views),
            detector_spacing=float(np.median(length(column))),
            _throw=float(np.median(np.abs(dot(middle - source, unit(np.cross(column, row)))))),
        )

    @property
    def vectors(self) -> NDArray[np.float64]:
        shift = (self.window.start + self.window.stop - self._height) / 2
        return _moved(self._views, rows=shift)

    @property
    def grid(self) -> Grid:
        (count, *plane), sizes, (z, y, x) = self._grid.shape, self._grid.voxel_size, self._grid.middle
        z += (self.slices.start + self.slices.stop - count) / 2 * sizes[0]
        return Grid((len(self.slices), *plane), sizes, (z, y, x))

    @property
    def whole(self) -> Self:
        """These views with the rows and the slices that a `part` was cut from."""
        return self._unchecked(rows=self._height, window=range(self._height), slices=self.all_slices)

    @property
    def image_shape(self) -> tuple[int, ...]:
        return (len(self.slices), *self._grid.shape[1:])

    @property  # type: ignore[misc]
    def image_size(self) -> int:  # type: ignore[override]
        return max(self._grid.shape[1:])

    @property  # type: ignore[misc]
    def pixel_size(self) -> float:  # type: ignore[override]
        return self._grid.voxel_size[2]

    @property
    def slice_spacing(self) -> float:  # type: ignore[override]
        return self._grid.voxel_size[0]

    @property
    def all_slices(self) -> range:
        return range(self._grid.shape[0])

    @property
    def divergence(self) -> float:
        return 1 / self.orbit.distance

    @property
    def magnification(self) -> float:
        return 1.0 if self.parallel else self._throw / self.orbit.distance

    @property
    def missing_cone(self) -> float:
        return self.orbit.tilt

    @property
    def has_local_fbp(self) -> bool:
        return self.orbit.is_round

    @property
    def complete_slices(self) -> range:
        return reach.complete_slices(self)

    @property
    def swept(self) -> NDArray[np.bool_]:
        return reach.scanned(self)

    @property
    def scanned(self) -> NDArray[np.bool_]:
        return self.swept

    @property
    def turns_about_z(self) -> bool:
        return self.orbit.is_round and self.orbit.axis == UP

    @property
    def plane(self) -> Geometry:
        plane = object.__new__(KINDS["parallel" if self.parallel else "fan", False])
        shared = "detectors", "detector_spacing", "image_size", "pixel_size", "center"
        vars(plane).update({name: getattr(self, name) for name in shared}, angles=self.angles % math.tau)
        if not self.parallel:  # a fan's detector stands past its axis
            distance, throw = self.orbit.distance, max(self._throw, self.orbit.distance)
            spacing = self.detector_spacing * throw / self._throw
            vars(plane).update(source_distance=distance, detector_distance=throw - distance)
            vars(plane).update(detector_spacing=spacing)
        return plane

    def rays(self, slices: range) -> Rays:
        return reach.rays(self.part(slices, range(self.rows)))

    def rays_at(self, index: int) -> Rays:
        return reach.rays_at(self.part(range(index, index + 1), range(self.rows)))

    def crossed(self, rows: range) -> range:
        return reach.crossed(self, rows)

    def part(self, slices: range, rows: range) -> Self:
        """Just these slices and rows. The slices keep their numbers."""
        slices, rows, first = checked_slices(slices), checked_slices(rows, "rows"), self.window.start
        window = range(first + rows.start, first + rows.stop)
        return self._unchecked(slices=slices, rows=len(rows), window=window)

    def inner(self, margin: int) -> Self:
        count, rows, columns = self._grid.shape
        return self._on(shape=(count, rows - 2 * margin, columns - 2 * margin))

    def holding(self, width: float) -> Self:
        """The grid only grows, and towards the circle only if the axis runs along z."""
        (count, *shape), (_, *sizes), (z, *middle) = astuple(self._grid)
        size = self.image_size
        if width and self.turns_about_z:
            needed = (width + 2 * np.abs(np.subtract(middle, self.orbit.point[1::-1]))) / sizes
            size += 2 * max(0, round((needed.max() - size) / 2))
        odd = (size - np.array(shape)) % 2 * sizes * [-0.5, 0.5]  # such a margin is larger at the far side
        return self._on(shape=(count, size, size), middle=(z, *(middle + odd)))

    def squared(self) -> Self:
        return self.holding(0) if len(set(self.image_shape[1:])) > 1 else self

    def self_contained(self, slices: range) -> range:
        return reach.self_contained(self, slices)

    def overshoots(self) -> NDArray[np.float64]:
        return reach.overshoots(self)

    def subsampled(self, rows: range) -> Self:
        views = _moved(self.vectors, rows=(rows[0] + rows[-1] - self.rows + 1) / 2)
        views[:, 9:] *= rows.step
        (count, *plane), (thickness, *sizes), (z, *middle) = astuple(self.grid)
        kept = range(rows.start, count, rows.step) or range(1)
        z += (kept[0] + kept[-1] - count + 1) / 2 * thickness
        grid = Grid((len(kept), *plane), (thickness * rows.step, *sizes), (z, *middle))
        return self.with_views(views, len(rows)).with_grid(grid)

    def thinned(self, step: int) -> Self:
        """Every so many rows and columns, from the first, on a grid that is so many times as coarse."""
        rows, columns = -(-self.rows // step), -(-self.detectors // step)
        spare = (-((count - 1) % step) / 2 for count in (self.rows, self.detectors))
        views = _moved(self.vectors, *spare) * np.repeat([1, 1, step, step], 3)
        shape, sizes, middle = astuple(self.grid)
        grid = Grid([-(-count // step) for count in shape], np.multiply(sizes, step), middle)
        return self.with_views(views, rows, columns).with_grid(grid)

    def padded(self, before: int, after: int) -> Self:
        return (
            super().padded(before, after)._unchecked(_views=_moved(self._views, columns=(after - before) / 2))
        )

    def binned(self, columns: int, rows: int = 1) -> Self:
        """With every so many columns, and rows, joined into one. Those left over at the ends are dropped."""
        views = _moved(self.vectors, -(self.rows % rows) / 2, -(self.detectors % columns) / 2)
        views[:, 6:] *= np.repeat([columns, rows], 3)
        center, spacing = (self.axis_column - (columns - 1) / 2) / columns, self.detector_spacing * columns
        detectors = checked_count("detectors", self.detectors // columns, limits.MAX_DETECTORS)
        changed = self.with_views(views, checked_count("rows", self.rows // rows, limits.MAX_DETECTORS))
        return changed._unchecked(detectors=detectors, center=center, detector_spacing=spacing)

    def scaled(self, factor: float) -> Self:
        lengths = {name: getattr(self, name) * factor for name in ("_views", "_throw", "detector_spacing")}
        sizes, middle = (np.multiply(each, factor) for each in (self._grid.voxel_size, self._grid.middle))
        return self._on(voxel_size=sizes, middle=middle)._unchecked(
            orbit=self.orbit.scaled(factor), **lengths
        )

    def with_views(self, vectors: NDArray[np.float64], rows: int, detectors: int | None = None) -> Self:
        """Another detector on the same orbit, unchecked. Without `detectors`, only its rows differ."""
        changed = self._unchecked(_views=vectors, rows=rows, _height=rows, window=range(rows))
        if detectors:
            changed._set("detectors", detectors)
            changed._describe_detector()
        return changed

    def with_grid(self, grid: Grid) -> Self:
        """Unchecked: it may lie where no ray goes."""
        return self._unchecked(_grid=grid, slices=range(grid.shape[0]))

    def replace(self, **changes: Any) -> Self:
        """Beside its own arguments it takes those that code for any volume gives.

        `slices` moves along z. `image_size` and `pixel_size` give a square slice about the same middle.
        `center`, with or without `detectors`, slides the detector until the axis is on that column.
        """
        changed, (count, *plane) = self, self._grid.shape
        if "center" in changes:
            detectors, center = changes.pop("detectors", self.detectors), changes.pop("center")
            center = (detectors - 1) / 2 if center is None else float(center)
            views = _moved(self._views, columns=self.axis_column - center + (detectors - self.detectors) / 2)
            changed = changed._unchecked(_views=views, detectors=detectors, center=center)
        if "image_size" in changes or "pixel_size" in changes:
            size, pixel = changes.pop("image_size", None), changes.pop("pixel_size", None)
            sizes = (self.slice_spacing, pixel, pixel) if pixel else self._grid.voxel_size
            changed = changed._on(shape=(count, *([size] * 2 if size else plane)), voxel_size=sizes)
        if "slices" in changes:
            changed = changed.part(changes.pop("slices") or self.all_slices, range(self.rows))
        return type(self)(**changed._arguments() | changes) if changes else changed

    def as_vectors(self) -> Self:
        return self

    def to_dict(self) -> dict[str, Any]:
        """Each view is a line of text, which YAML reads many times faster than a list."""
        views = [" ".join(map(repr, view)) for view in self.vectors.tolist()]
        grid = {name: list(values) for name, values in asdict(self.grid).items()}
        return {"beam": self.beam, **self._arguments(), "vectors": views, "grid": grid}

    @classmethod
    def _from_plain(cls, values: dict[str, Any]) -> Self:
        views = [view.split() if isinstance(view, str) else view for view in values["vectors"]]
        values |= {"vectors": views, "grid": Grid(**values["grid"])}
        return cls(**values)

    def __repr__(self) -> str:
        values = self._arguments() | {"vectors": f"<{self.views} views>"}
        return f"VectorBeam({', '.join(f'{name}={value}' for name, value in values.items())})"

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("vectors", "rows", "detectors", "grid", "parallel")}

    def _on(self, **changes: Any) -> Self:
        return self._unchecked(_grid=Grid(**asdict(self._grid) | changes))

    def _key(self) -> tuple[object, ...]:
        detector = self._height, self.window, self.detectors
        return self.beam, self._views.tobytes(), *detector, self._grid, self.slices, self.orbit


def _moved(vectors: NDArray[np.float64], rows: float = 0.0, columns: float = 0.0) -> NDArray[np.float64]:
    """With the detector's middle so many steps further."""
    moved = vectors.copy()
    moved[:, 3:6] += columns * vectors[:, 6:9] + rows * vectors[:, 9:]
    return moved
