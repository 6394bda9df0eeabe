"""The back ends whose cost is of a lower order, beside their peers and the direct kernels."""

import math
import os
import subprocess
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from benchmarks import cone
from benchmarks.harness import Setup, against, duration, table
from n2i import ConeBeam, ParallelBeam, RayTransform

DIRECT_SLICES, DIRECT_SHARE = 8, 16  # the direct kernels and RTK get so many slices, and one view in so many
# TomoPy is only on conda-forge, so it runs in a Python of its own. It pads nothing, and keeps that advantage.
GRIDREC = """
import sys, time, numpy, tomopy
slices, views, columns = map(int, sys.argv[1:])
y, angles = numpy.random.rand(slices, views, columns).astype("f4"), numpy.arange(views) * numpy.pi / views
for data in y[:2], y:
    start = time.perf_counter()
    tomopy.recon(data, angles, sinogram_order=True, algorithm="gridrec", filter_name="ramlak", ncore=1)
print(time.perf_counter() - start)
"""


def fourier(setup: Setup) -> str:
    slices, views, size = (8, 95, 64) if setup.quick else (32, 3001, 2048)
    angles, lengths = np.arange(views) * math.pi / views, {"detector_spacing": 1.0, "pixel_size": 1.0}
    geometry = ParallelBeam(angles=angles, detectors=size, image_size=size, **lengths)
    A, direct = RayTransform(geometry, "fourier"), RayTransform(geometry)
    torch.set_num_threads(1)
    x = torch.linspace(-1, 1, size)
    x = (torch.hypot(x - 0.1, x[:, None] + 0.15) < 0.7).float().expand(slices, -1, -1)
    y, tiny = A(x), A.replace(geometry=geometry.replace(image_size=8, detectors=8)[:8])
    for each in tiny, tiny.replace(backend="auto"):  # compiles the kernels
        each.fbp(each(x[:DIRECT_SLICES, :8, :8]))
    rows, gaps = [], []
    for work, name, given, blur in ("FBP", "fbp", y, 0.7), ("forward", "__call__", x, 0):
        ours, found = _timed(partial(getattr(A, name), given))
        theirs, expected = _timed(partial(getattr(direct, name), given[:DIRECT_SLICES]))
        peer = against(_gridrec(slices, views, size), ours) if work == "FBP" else ""
        rows.append([work, duration(ours), peer, against(theirs * slices / DIRECT_SLICES, ours)])
        gaps.append(_gap(found[0], expected[0], blur))
    note = (
        f"{slices} slices of {size}² from {views} views, on one thread. The direct kernels' time is "
        f"scaled from {DIRECT_SLICES} slices. A disc's FBP differs from theirs by {gaps[0]:.2%} under a "
        f"Gaussian of 0.7 pixel, and its projections by {gaps[1]:.2%}. TOMOPY_PYTHON names TomoPy's Python."
    )
    return table("Parallel beams in Fourier space", note, ["Work", "n2i", "gridrec", "n2i, direct"], rows)


def hierarchical(setup: Setup) -> str:
    geometry, rows = cone.scan(32, 47) if setup.quick else cone.scan(512, 751), []
    y = _sphere(geometry)
    for threads in setup.each_thread_count():
        _warm_up()
        ours, found = _timed(partial(RayTransform(geometry, "hierarchical").fbp, y))
        direct = _extrapolated(lambda some, data: partial(RayTransform(some).fbp, data), geometry, y)
        peer = _extrapolated(partial(_rtk_fdk, found, threads), geometry, y) if find_spec("itk") else None
        rate = found.numel() * geometry.views / ours / 1e9
        rows.append([threads, duration(ours), f"{rate:.1f}", against(peer, ours), against(direct, ours)])
    near_pole = range(geometry.rows * 13 // 16, geometry.rows)[:8]
    expected = RayTransform(geometry.replace(slices=near_pole)).fbp(y)
    note = (
        f"{geometry.image_size}³ from {geometry.views} views, with no symmetry. The times of RTK and of the "
        f"direct kernels are extrapolated from a few views. Near the top of a sphere, under a Gaussian of "
        f"0.7 voxel, it differs from the direct FDK by {_gap(found[near_pole], expected, 0.7):.2%}."
    )
    return table("FDK by tiles", note, ["Threads", "n2i", "10⁹ updates/s", "RTK", "n2i, direct"], rows)


def growth(setup: Setup) -> str:
    rows, last = [], None
    _warm_up()
    for size in (32, 64) if setup.quick else (256, 512, 1024):
        geometry, seconds = cone.scan(size, size * 375 // 256 + 1), 0.0
        for first in range(0, size, cone.SLAB):
            _, slab = geometry.slab(range(first, min(first + cone.SLAB, size)))
            seconds += _timed(
                partial(RayTransform(slab, "hierarchical").fbp, torch.ones(slab.sinogram_shape))
            )[0]
        rate = size**3 * geometry.views / seconds / 1e9
        rows.append([f"{size}³", geometry.views, duration(seconds), f"{rate:.1f}"])
        rows[-1].append(f"{seconds / last:.1f}" if last else "")
        last = seconds
    note = f"In slabs of {cone.SLAB} slices, on {setup.threads[0]} threads. A direct FDK grows 16-fold."
    return table("FDK by tiles: growth", note, ["Volume", "Views", "FDK", "10⁹ updates/s", "Growth"], rows)


def _extrapolated(make: Callable[..., Callable[[], Tensor]], geometry: ConeBeam, y: Tensor) -> float:
    """Seconds for all the views, on the line through those for one and for a few. The first run warms up."""
    few = geometry.views // DIRECT_SHARE
    _, one, some = (_timed(make(geometry[:count], y[:, :count].contiguous()))[0] for count in (1, 1, few))
    return one + (some - one) * (geometry.views - 1) / (few - 1)


def _rtk_fdk(like: Tensor, threads: int, geometry: ConeBeam, y: Tensor) -> Callable[[], Tensor]:
    return cone.rtk_operators(geometry, like, y, threads)["FDK"]


def _warm_up() -> None:
    geometry = cone.scan(16, 9)
    for backend in "hierarchical", "numba":
        RayTransform(geometry, backend).fbp(torch.ones(geometry.sinogram_shape))


def _sphere(geometry: ConeBeam) -> Tensor:
    """The projections of one about the middle, which are alike in all views."""
    misses = geometry.source_distance**2 * (1 - geometry.cosines**2)
    chords = 2 * np.sqrt(((0.4 * geometry.image_size) ** 2 - misses).clip(0))
    return torch.from_numpy(chords).float()[:, None].repeat(1, geometry.views, 1)


def _gridrec(*shape: int) -> float | None:
    if not (python := os.environ.get("TOMOPY_PYTHON")):
        return None
    command, one = [python, "-c", GRIDREC, *map(str, shape)], {"MKL_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return float(subprocess.check_output(command, env=os.environ | one, text=True).split()[-1])


def _timed(call: Callable[[], Tensor]) -> tuple[float, Tensor]:
    start, result = time.perf_counter(), call()
    return time.perf_counter() - start, result


def _gap(found: Tensor, expected: Tensor, blur: float) -> float:
    a, b = (gaussian_filter(x.numpy(), blur) for x in (found, expected))
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))
