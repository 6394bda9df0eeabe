"""Any trajectory: its projector beside a circle's and RTK's, and a helix at ten times the length."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import cone, rtk
from benchmarks.harness import Setup, against, duration, gap, table
from benchmarks.scaling import in_new_process
from n2i import Grid, RayTransform, VectorBeam, load
from n2i.baselines.tv_passes import total_variation
from n2i.passes import Engine, LazyScan
from n2i.passes.planning import Budget
from n2i.passes.progress import SilentProgress
from n2i.physics.geometry.orbit import turning_vectors
from n2i.volumes.methods.fbp import fbp

BUDGET = Budget(0.8e9)
METHODS = "FBP", "`general`", "TV, two iterations"


def projectors(setup: Setup) -> str:
    circle = cone.scan(24, 13) if setup.quick else cone.scan(256, 61)
    turning = partial(
        turning_vectors, circle.angles, (circle.source_distance, circle.detector_distance), (2, 2)
    )
    turns = Rotation.random(circle.views, random_state=0).as_matrix()
    upright = {
        "helix": turning(rise=np.linspace(-0.1, 0.1, circle.views) * circle.rows),
        "shaken": turning() + np.pad(np.tile(turns[:, 0], 2), ((0, 0), (0, 6))),
    }
    oblique = {
        "rolled by 6°": turning(roll=math.radians(6)),
        "laminography at 30°": turning(tilt=math.radians(30)),
        "from anywhere": np.einsum("vij,vkj->vki", turns, turning().reshape(-1, 4, 3)).reshape(-1, 12),
    }
    x, rows, gaps = cone.ball(circle), [], [0.0]
    y = RayTransform(circle)(x)
    for threads in setup.each_thread_count():
        plain = (
            setup.seconds(partial(RayTransform(circle), x)),
            setup.seconds(partial(RayTransform(circle).T, y)),
        )
        for name, views in (upright | oblique).items():
            A = RayTransform(geometry := circle.as_vectors().replace(vectors=views))
            ours, peer = (setup.seconds(partial(A, x)), setup.seconds(partial(A.T, y))), None
            if name in oblique and rtk.is_installed():
                peer, result = setup.timed(rtk.joseph(geometry, x))
                gaps.append(gap(A[:4](x), result[:, :4]))
            forward, back = (
                f"{duration(own)} ({own / its:.2f})" for own, its in zip(ours, plain, strict=True)
            )
            rows.append([name, threads, forward, against(peer, ours[0]) if name in oblique else "", back])
    note = (
        f"{circle.image_size}³ and {circle.views} views. In brackets, over a circle's time. RTK runs "
        f"its Joseph projector on the same rays, and differs by {max(gaps):.2%} at most."
    )
    return table("Trajectories", note, ["Views", "Threads", "Forward", "RTK", "Transpose"], rows)


def length(setup: Setup) -> str:
    (size, turns), rows = (16, 3) if setup.quick else (64, 32), []
    for method in METHODS:
        for geometry in _helix(size, turns), _helix(size, 10 * turns):
            calls = (partial(_reconstruct, method, each) for each in (_helix(16, 3), geometry))
            before, peak, seconds = in_new_process(setup, *calls)
            rows.append([method, len(geometry.slices), geometry.views, duration(seconds)])
            rows[-1].append(f"{(peak - before) / 1e6:.0f} MB")
    note = (
        f"Slices of {size}², as the engine plans them in {BUDGET.for_arrays / 1e6:.0f} MB for its arrays. "
        "The peak is what the work adds to the resident memory of a new process."
    )
    return table("Trajectories: a longer helix", note, ["Method", "Slices", "Views", "Time", "Peak"], rows)


def _reconstruct(name: str, geometry: VectorBeam) -> None:
    """Of an endless rod, whose views are all alike."""
    method: Any = fbp if name == "FBP" else partial(total_variation, alpha=1.0, max_iterations=2)
    method = load("general").passes if name == "`general`" else method
    chords = np.sqrt((1 - np.linspace(-1.2, 1.2, geometry.detectors, dtype="f4") ** 2).clip(0))
    scan = LazyScan.of(np.broadcast_to(chords, geometry.sinogram_shape), geometry)
    Engine(BUDGET, progress=SilentProgress()).write(
        method, scan, geometry.slices, _Discarding(geometry.slices)
    )


class _Discarding:
    layer = 1

    def __init__(self, slices: range) -> None:
        self.slices = slices

    def missing(self) -> set[int]:
        return set(self.slices)

    def write(self, slices: Any, slab: Any) -> None:
        pass


def _helix(size: int, turns: int) -> VectorBeam:
    rise, angles = size // 4, np.arange(turns * size) * math.tau / size
    heights = rise * (angles / math.tau - turns / 2)
    vectors = turning_vectors(angles, (2.5 * size, 0), (1, 1), rise=heights)
    return VectorBeam(
        vectors=vectors, rows=rise * 5 // 4, detectors=size, grid=Grid((turns * rise, size, size))
    )
