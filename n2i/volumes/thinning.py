"""A scan in which no thin slab stands for the whole, as in laminography, whose rays cross every slice.

Training and judging then hold all its voxels and rays. Past the budget they are left out, and a method's
settings are chosen on a thinned copy. That skips rays and averages none, so each keeps its noise.
"""

import math
from typing import Any

import numpy as np

from n2i.limits import GB
from n2i.passes.planning import PROGRAM_BYTES
from n2i.physics.angles import angle_order
from n2i.scans.frames import Array, Views
from n2i.scans.sinograms import Projections
from n2i.volumes.fitting import Task

VOXEL_BYTES, RAY_BYTES = 300, 80  # at the peak of choosing the learned method, as measured
FEWEST = 16  # rows, views and columns of a copy


def thinning(task: Task) -> int:
    """The step through the rays and the voxels at which they fit the budget. For most scans it is 1."""
    step = math.ceil((_whole_bytes(task) / task.engine.budget.for_arrays) ** (1 / 3))
    return max(1, min(step, min(task.geometry.sinogram_shape) // FEWEST))


def thinned(task: Task, step: int) -> Task:
    if step == 1:
        return task
    views = np.sort(angle_order(task.geometry)[::step])
    geometry, y = task.geometry.as_vectors()[views].thinned(step), task.sinograms
    y = _Thinned(y, views, step) if isinstance(y, Projections) else y[::step, :, ::step][:, views]
    return task._replace(sinograms=y, geometry=geometry, slices=geometry.slices)


def too_large(task: Task, left_out: str) -> str:
    """For the user."""
    needed = math.ceil((_whole_bytes(task) + PROGRAM_BYTES) / GB)
    return f"{left_out}: on this trajectory that holds the whole scan at once, and needs --memory {needed}."


def _whole_bytes(task: Task) -> float:
    """Zero if a slab will do."""
    geometry, every = task.geometry, task.geometry.all_slices
    if geometry.planar_rows or geometry.self_contained(every[:1]) != every:
        return 0
    voxels = len(every) * math.prod(geometry.image_shape[1:])
    return VOXEL_BYTES * voxels + RAY_BYTES * math.prod(geometry.sinogram_shape)


class _Thinned(Projections):
    def __init__(self, whole: Projections, views: Any, step: int) -> None:
        rows, _, columns = (-(-count // step) for count in whole.shape)
        self.whole, self.views, self.step = whole, views, step
        self.path, self.shape = whole.path, (rows, len(views), columns)

    @property
    def weights(self) -> Projections:
        return _Thinned(self.whole.weights, self.views, self.step)

    def _read(self, rows: range, views: Views) -> Array:
        return np.stack(
            [self.whole[row * self.step, self.views[views]][:, :: self.step].copy() for row in rows]
        )
