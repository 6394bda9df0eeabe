"""Any trajectory: its projector beside a circle's and RTK's, and a helix at ten times the length."""

import math
import time
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from benchmarks import cone
from benchmarks.harness import Setup, against, duration, table
from n2i import Grid, RayTransform, VectorBeam
from n2i.passes import Engine, LazyScan
from n2i.passes.planning import Budget
from n2i.physics.geometry.orbit import turning_vectors
from n2i.volumes.methods.fbp import fbp

BUDGET = Budget(1e9)


def projectors(setup: Setup) -> str:
    circle = cone.scan(24, 13) if setup.quick else cone.scan(256, 181)
    vectors, x = circle.vectors, torch.rand(circle.image_shape)
    climbing = vectors + np.outer(np.linspace(-0.1, 0.1, circle.views) * circle.rows, [0, 0, 1] * 2 + [0] * 6)
    turns = Rotation.random(circle.views, random_state=0).as_matrix()
    anywhere = np.einsum("vij,vkj->vki", turns, vectors.reshape(-1, 4, 3)).reshape(-1, 12)
    geometries = {"helix": climbing, "views from anywhere": anywhere}
    y, rows = RayTransform(circle)(x), []
    for threads in setup.each_thread_count():
        plain = setup.seconds(lambda: RayTransform(circle)(x))
        for name, views in geometries.items():
            A = RayTransform(geometry := circle.as_vectors().replace(vectors=views))
            forward, back = setup.seconds(lambda A=A: A(x)), setup.seconds(lambda A=A: A.T(y))  # type: ignore[misc]
            peer = against(_rtk_seconds(geometry, x, threads), forward)
            rows.append([name, threads, duration(forward), f"{forward / plain:.2f}", peer, duration(back)])
    note = f"{circle.image_size}³ and {circle.views} views. RTK runs its Joseph projector on the same rays."
    return table(
        "Trajectories", note, ["Views", "Threads", "Forward", "Over a circle's", "RTK", "Transpose"], rows
    )


def length(setup: Setup) -> str:
    size, rows = 32 if setup.quick else 256, []
    for turns in 6, 60:
        geometry, sink = _helix(size, turns), _Discarding()
        scan = LazyScan.of(np.broadcast_to(np.float32(1), geometry.sinogram_shape), geometry)
        sink.slices, engine, start = geometry.slices, Engine(BUDGET), time.perf_counter()
        engine.write(fbp, scan, geometry.slices, sink)
        seconds, peak = time.perf_counter() - start, engine.executor.declared / 1e6
        rows.append([len(geometry.slices), geometry.views, duration(seconds), f"{peak:.0f} MB"])
    note = f"FBP of slices of {size}², in a budget of {BUDGET.main / 1e9:g} GB."
    return table("Trajectories: a longer helix", note, ["Slices", "Views", "Time", "Planned peak"], rows)


class _Discarding:
    layer, slices = 1, range(0)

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


def _rtk_seconds(geometry: VectorBeam, x: Tensor, threads: int) -> float | None:
    """The volume is a cube about the origin, so RTK's axes can be ASTRA's."""
    if not find_spec("itk"):
        return None
    import itk

    rtk: Any = itk.RTK
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
    kind, orbit = itk.Image[itk.F, 3], rtk.ThreeDCircularProjectionGeometry.New()
    pitch, middle = geometry.detector_spacing, (geometry.image_size - 1) / 2
    for source, detector, column, row in geometry.vectors.reshape(-1, 4, 3):
        points = (itk.Point[itk.D, 3](each.tolist()) for each in (source, detector))
        orbit.AddProjection(
            *points, *(itk.Vector[itk.D, 3]((each / pitch).tolist()) for each in (column, row))
        )
    volume = itk.image_from_array(x.flip(1).contiguous().numpy())
    volume.SetOrigin([-middle] * 3)
    blank = itk.image_from_array(np.zeros((geometry.views, geometry.rows, geometry.detectors), np.float32))
    blank.SetSpacing([pitch] * 3)
    blank.SetOrigin([-pitch * middle] * 2 + [0])
    step = rtk.JosephForwardProjectionImageFilter[kind, kind].New()
    step.SetInput(0, blank)
    step.SetInput(1, volume)
    step.SetGeometry(orbit)
    start = time.perf_counter()
    step.Update()
    return time.perf_counter() - start
