"""The back ends whose cost is of a lower order, beside their peers and the direct kernels."""

import ctypes
import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import cone, rtk
from benchmarks.harness import Setup, against, duration, gap, table
from n2i import ConeBeam, ParallelBeam, RayTransform

BLUR = 0.7  # voxels: the Gaussian under which images are compared
LANES = 8  # slices that the direct kernels trace together
# Each slow side runs on these two numbers of views, which are whole batches of its own.
PLANE_VIEWS, CONE_VIEWS, RTK_VIEWS = (64, 256), (96, 288), (2, 18)


def fourier(setup: Setup) -> str:
    slices, views, size = (8, 301, 64) if setup.quick else (32, 3001, 2048)
    angles, lengths = np.arange(views) * math.pi / views, {"detector_spacing": 1.0, "pixel_size": 1.0}
    geometry = ParallelBeam(angles=angles, detectors=size, image_size=size, **lengths)
    A, direct = RayTransform(geometry, "fourier"), RayTransform(geometry)
    torch.set_num_threads(1)
    for each in A, direct:  # compiles the kernels
        tiny = each.replace(geometry=geometry.replace(image_size=8, detectors=8)[::37])
        tiny.fbp(tiny(torch.ones(LANES, 8, 8)))
    x = torch.linspace(-1, 1, size)
    x = (
        (torch.hypot(x - 0.5, x[:, None] + 0.15) < 0.48).float().repeat(slices, 1, 1)
    )  # its edge is near the axis
    forward, y = setup.timed(partial(A, x))
    fbp, image = setup.timed(partial(A.fbp, y))
    peer = _gridrec(setup, y, angles)
    slow_fbp, slow_forward = (
        slices / LANES * _extrapolated(setup, make, views, PLANE_VIEWS)
        for make in (
            lambda some: partial(direct[some].fbp, y[:LANES, some]),
            lambda some: partial(direct[some], x[:LANES]),
        )
    )
    rows = [["FBP", duration(fbp), against(peer, fbp), against(slow_fbp, fbp)]]
    rows.append(["forward", duration(forward), "", against(slow_forward, forward)])

    middle, noise = RayTransform(geometry.replace(image_size=size // 8)), _noise(views, size)
    inner = (slice(size * 7 // 16, size * 9 // 16),) * 2
    note = (
        f"{slices} slices of {size}² from {views} views, on one thread. "
        f"{_scaling('the direct kernels', PLANE_VIEWS)} "
        f"Under a Gaussian of {BLUR} pixel, a disc's FBP differs from theirs by "
        f"{gap(image[0][inner], middle.fbp(y[0]), BLUR):.2%}, and that of white noise by "
        f"{gap(A.fbp(noise)[inner], middle.fbp(noise), BLUR):.0%}. Its projections differ by "
        f"{gap(y[0, ::100], direct[::100](x[0])):.2%}. GRIDREC names TomoPy's libtomo-gridrec.so."
    )
    return table("Parallel beams in Fourier space", note, ["Work", "n2i", "gridrec", "n2i, direct"], rows)


def hierarchical(setup: Setup) -> str:
    geometry, rows = cone.scan(32, 301) if setup.quick else cone.scan(512, 751), []
    y, A = _sphere(geometry), RayTransform(geometry, "hierarchical")

    def direct_fdk(some: slice) -> rtk.Call:
        return partial(RayTransform(geometry[some]).fbp, y[:, some])

    def rtk_fdk(some: slice) -> rtk.Call:
        return rtk.fdk(geometry[some], y[:, some])

    for threads in setup.each_thread_count():
        _warm_up()
        ours, found = setup.timed(partial(A.fbp, y))
        direct, peer = _extrapolated(setup, direct_fdk, geometry.views, CONE_VIEWS), None
        if rtk.is_installed():
            peer = _extrapolated(setup, rtk_fdk, geometry.views, RTK_VIEWS)
        rate = found.numel() * geometry.views / ours / 1e9
        rows.append([threads, duration(ours), f"{rate:.1f}", against(peer, ours), against(direct, ours)])

    size = geometry.image_size
    seen, top = geometry.replace(image_size=size // 2).slab(range(size * 13 // 16, size)[:8])
    clean, noisy = (
        gap(*(RayTransform(top, name).fbp(data) for name in ("hierarchical", "numba")), blur=BLUR)
        for data in (y[seen.start : seen.stop], _noise(*top.sinogram_shape))
    )
    note = (
        f"{size}³ from {geometry.views} views, with no symmetry. {_scaling('RTK', RTK_VIEWS)} "
        f"{_scaling('the direct kernels', CONE_VIEWS)} Under a Gaussian of {BLUR} voxel, it differs from the "
        f"direct FDK by {clean:.2%} near the top of a sphere, and by {noisy:.0%} for white noise."
    )
    return table("FDK by tiles", note, ["Threads", "n2i", "10⁹ updates/s", "RTK", "n2i, direct"], rows)


def growth(setup: Setup) -> str:
    rows, last = [], None
    _warm_up()
    for size in (32, 64) if setup.quick else (256, 512, 1024):
        geometry, seconds = cone.scan(size, size * 375 // 256 + 1), 0.0
        for first in range(0, size, cone.SLAB):
            _, slab = geometry.slab(range(first, min(first + cone.SLAB, size)))
            A = RayTransform(slab, "hierarchical")
            seconds += setup.timed(partial(A.fbp, torch.ones(slab.sinogram_shape)))[0]
        rate = size**3 * geometry.views / seconds / 1e9
        rows.append([f"{size}³", geometry.views, duration(seconds), f"{rate:.1f}"])
        rows[-1].append(f"{seconds / last:.1f}" if last else "")
        last = seconds
    note = f"In slabs of {cone.SLAB} slices, on {setup.threads[0]} threads. A direct FDK grows 16-fold."
    return table("FDK by tiles: growth", note, ["Volume", "Views", "FDK", "10⁹ updates/s", "Growth"], rows)


def _extrapolated(
    setup: Setup, make: Callable[[slice], rtk.Call], views: int, counts: tuple[int, int]
) -> float:
    """Seconds for all the views, on the line through those for two counts. So its set-up counts once."""
    few, more = (setup.timed(make(slice(count)))[0] for count in counts)
    return few + (more - few) * (views - counts[0]) / (counts[1] - counts[0])


def _scaling(name: str, counts: tuple[int, int]) -> str:
    return f"The time of {name} is extrapolated from {counts[0]} and {counts[1]} views."


def _warm_up() -> None:
    geometry = cone.scan(16, 9)
    for backend in "hierarchical", "numba":
        RayTransform(geometry, backend).fbp(torch.ones(geometry.sinogram_shape))
    if rtk.is_installed():
        rtk.fdk(geometry, torch.ones(geometry.sinogram_shape))()


def _sphere(geometry: ConeBeam) -> Tensor:
    """The projections of one about the middle, which are alike in all views."""
    misses = geometry.source_distance**2 * (1 - geometry.cosines**2)
    chords = 2 * np.sqrt(((0.4 * geometry.image_size) ** 2 - misses).clip(0))
    return torch.from_numpy(chords).float()[:, None].repeat(1, geometry.views, 1)


def _noise(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def _gridrec(setup: Setup, y: Tensor, angles: Any) -> float | None:
    """The C function that `tomopy.recon` calls, which has one thread. It pads nothing, to its advantage."""
    if not (path := os.environ.get("GRIDREC")):
        return None
    (slices, views, size), function = y.shape, ctypes.CDLL(path).gridrec
    centers, angles = torch.full([slices], (size - 1) / 2), torch.tensor(angles, dtype=torch.float32)

    def call(count: int) -> None:
        tensors = y, centers, angles, torch.empty(count, size, size), torch.zeros(2)
        data, center, theta, image, unused = (ctypes.c_void_p(each.data_ptr()) for each in tensors)
        function(data, count, views, size, center, theta, image, size, size, b"ramlak", unused)

    call(2)
    return setup.timed(partial(call, slices))[0]
